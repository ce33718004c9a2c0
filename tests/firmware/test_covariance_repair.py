import pytest

from bms_codegen import Twin, generate
from bms_core import Status
from bms_sil import run_sil
from c_tools import run_c
from cells import config_for, drive, rich_cell, samples
from records import packing, state_of, state_words, with_state

ARITHMETICS = ["fixed", "float32", "float64"]


@pytest.mark.parametrize("arith", ARITHMETICS)
@pytest.mark.parametrize("name", ["ekf", "dual-ukf"])
def test_an_indefinite_covariance_is_repaired_and_flagged_in_c(name, arith, tmp_path):
    config = config_for(arith=arith, filter=name)
    log, twin = drive(config), Twin(config)
    twin.run(*samples(log, slice(500)))
    words = state_words(config)
    state = state_of(twin.save(), packing(words))
    damaged = [word.name for word in words].index("filter.model.kalman.P[1]")
    state[damaged] = words[damaged].high
    assert twin.restore(with_state(twin.save(), packing(words), state))

    generate(config, tmp_path)
    current_a, voltage_v = log.current_a[500].round(3), log.voltage_v[500, 0].round(3)
    main = f"""
        static uint8_t record[] = {{{",".join(map(str, twin.save()))}}};
        static bms_state_t state; static bms_input_t in; static bms_output_t out;
        in.current_uA = {current_a * 1e6:.0f}; in.voltage_uV[0] = {voltage_v * 1e6:.0f};
        in.temperature_mdegC[0] = 25000;
        if (bms_restore(&state, record)) bms_step(&state, &in, &out);
        printf("%u", out.status[0]);"""
    status = twin.step(current_a, voltage_v).status[0]
    assert int(run_c(tmp_path, main, "-fsanitize=undefined", "-fno-sanitize-recover=all")) == status
    assert status & Status.COVARIANCE_REPAIRED
    after = twin.run(*samples(log, slice(501, None)))
    assert not (after.status & Status.COVARIANCE_REPAIRED).any()
    assert after.soc[-1] == pytest.approx(log.true_soc[-1], abs=0.005)


@pytest.mark.parametrize("arith", ["fixed"])
@pytest.mark.parametrize("name", ["joint-ukf", "dual-sr-spkf"])
def test_frozen_states_and_a_negative_centre_weight_pass_sil(name, arith):
    frozen = {
        "capacity_sigma": 1e-3,
        "capacity_noise_per_sqrt_h": 0,
        "impedance_noise_per_sqrt_h": 0,
    }
    cell = rich_cell(rc_noise_v=1e-5, soc_noise_per_sqrt_h=1e-5, **frozen)
    config = config_for(cell, arith=arith, filter=name, ukf={"alpha": 0.4})
    log = drive(
        config, [{"kind": "dst", "c_rate": 3.0, "duration_s": 20_000, "at_limit": "reverse"}]
    )
    result = run_sil(config, *samples(log), soc0=0.8)
    assert (result.failure, result.saturated_steps) == (None, 0)
