"""The default filter on simulated cells that differ from their file. SIL checks the C as well."""

import numpy as np
import pytest

from bms_codegen import Twin
from bms_core import BmsError, Estimator, load_cell, load_config, simulate
from bms_sil import run_sil
from cells import drive, samples, simulation_for

NCA, LFP = "panasonic-18650pf", "a123-26650"
DIFFERS = {
    "capacity_scale": 0.97,
    "resistance_scale": 1.15,
    "diffusion": {"soc_lag": 0.02, "tau_s": 600},
}


def rest(seconds):
    return {"kind": "rest", "duration_s": seconds}


def steady(c_rate, **end):
    return {"kind": "constant", "c_rate": c_rate, **end}


def default(cell=NCA, cells=1, dt_s=5.0, **keys):
    return load_config(cell=cell, cells=cells, dt_s=dt_s, **keys)


def in_c_too(config, *inputs, soc0=None, **optional):
    result = run_sil(config, *inputs, soc0=soc0, **optional)
    assert result.passed, result.failure
    return Twin(config, soc0).run(*inputs, **optional)


def outside(found, log):
    return np.abs(found.soc - log.true_soc) > 3 * found.soc_sigma


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("cell", [NCA, LFP])
def test_a_year_of_partial_cycles_that_never_reach_full(cell, sign):
    config, random, week = default(cell, dt_s=30.0), np.random.default_rng(3), []
    for low, high, ambient_c in random.uniform([0.3, 0.6, 5], [0.5, 0.75, 28], (7, 3)).tolist():
        week += [{"kind": "dst", "c_rate": 2.0, "until_soc": low, "ambient_c": ambient_c}]
        week += [rest(9 * 3600), steady(-0.3, until_soc=high), rest(14 * 3600)]
    offset_a = sign * config.cell.capacity_ah / 100
    sensors = {
        "current_a": {"bias": offset_a, "gain_error": 0.02, "noise": 0.005},
        "voltage_v": {"bias": sign * 0.005, "noise": 0.001},
    }
    ageing = {"capacity_loss_per_cycle": 6e-4, "resistance_rise_per_cycle": 0.002}
    simulation = simulation_for(config, week, 0.75, sensors, ageing=ageing, **DIFFERS)
    log = simulate(simulation.replace(repeat=52))
    found = (Twin if sign > 0 else Estimator)(config).run(*samples(log))
    assert log.time_s[-1] > 360 * 86400
    assert not outside(found, log).any()
    assert not found.status.any()
    most = {NCA: 0.03, LFP: 0.16 if sign > 0 else 0.15}[cell]
    assert np.median(3 * found.soc_sigma) < most
    assert found["current_offset_a"][-1] == pytest.approx(offset_a, abs=0.002)


def test_the_string_has_one_offset_and_learns_it_at_rest():
    config = default(cells=3)
    sensors = {"current_a": {"bias": 0.025, "noise": 0.005}, "voltage_v": {"noise": 0.001}}
    log = drive(config, [rest(12 * 3600)], [0.5, 0.7, 0.9], sensors)
    voltage_v = log.voltage_v.copy()
    voltage_v[100:, 0] = 0.0  # a blind cell, which a count alone would take 10 % down
    found = in_c_too(config, log.current_a, voltage_v, log.temperature_c)
    assert found["current_offset_a"][-1] == pytest.approx(0.025, abs=0.002)
    hours = found.soc[::720, 0]
    assert abs(hours[-1] - hours[-2]) < 0.001
    assert not outside(found, log).any()


def test_identical_cells_give_what_one_cell_gives():
    log = drive(default(), sensors={"current_a": {"bias": 0.02}, "voltage_v": {"noise": 0.001}})
    one, six = (Estimator(default(cells=cells)).run(*samples(log)) for cells in (1, 6))
    assert six.soc == pytest.approx(one.soc.repeat(6, axis=1), abs=1e-12)
    assert six["current_offset_a"] == pytest.approx(one["current_offset_a"], abs=1e-12)


CYCLE = [
    {"kind": "dst", "c_rate": 2.0, "until_soc": 0.15},
    rest(1800),
    {"kind": "cccv"},
    rest(1800),
]


@pytest.mark.parametrize(("capacity", "resistance"), [(1.0, 1.0), (0.92, 1.3), (0.8, 1.6)])
def test_capacity_and_resistance_are_learnt_and_survive_an_update(capacity, resistance):
    config, worn = default(), {"capacity_scale": capacity, "resistance_scale": resistance}
    log, twin = simulate(simulation_for(config, CYCLE, 1.0, **worn).replace(repeat=8)), Twin(config)
    found = twin.run(*samples(log))
    assert found["capacity_ah"][-1, 0] == pytest.approx(2.9 * capacity, rel=0.015)
    assert found["soh_resistance"][-1, 0] == pytest.approx(1 / resistance, rel=0.05)
    updated = Twin(config.replace(dt_s=1.0, arith="float32"))
    assert updated.restore(twin.save())
    first = updated.step(0, np.nan)
    for name in "capacity_ah", "soh_resistance":
        assert first[name] == pytest.approx(found[name][-1], rel=1e-5)


def charged(config, taper_c_rate=0.02, **limits):
    """A charge to its end, and the step at which the current stops."""
    load = [{"kind": "cccv", "c_rate": 0.5, "taper_c_rate": taper_c_rate, **limits}, rest(300)]
    log = drive(config, load, 0.5, {"current_a": {"noise": 0.002}, "voltage_v": {"noise": 0.001}})
    return log, len(log.time_s) - round(300 / config.dt_s)


# With so much noise the voltage tells the filter next to nothing, so only the anchor can.
DEAF = {
    "life_tuning": {"error_noise_gain": 100.0, "lasting_error_gain": 10.0, "misfit_limit": 100.0}
}


def steps_anchored(found):
    return np.flatnonzero(found.soc_sigma[1:, 0] < 0.5 * found.soc_sigma[:-1, 0]) + 1


@pytest.mark.parametrize("arith", ["fixed", "float32", "float64"])
def test_the_end_of_a_charge_is_an_anchor(arith):
    config = default(arith=arith, **DEAF)
    log, end = charged(config)
    found = in_c_too(config, *samples(log), soc0=0.4)
    (anchored,) = steps_anchored(found)
    assert anchored == pytest.approx(end, abs=30)
    assert found.soc[-1] == pytest.approx(log.true_soc[-1], abs=0.01)
    assert found.soc_sigma[-1] < 0.02


def test_a_charge_that_is_cut_short_or_slept_through_is_no_anchor():
    config = default(**DEAF)
    log, end = charged(config)
    sleep_s = 1000.0 * (np.arange(len(log.time_s)) >= end - 30)
    assert not steps_anchored(in_c_too(config, *samples(log), soc0=0.4, sleep_s=sleep_s)).size
    log, _ = charged(config, taper_c_rate=0.2)
    assert not steps_anchored(in_c_too(config, *samples(log), soc0=0.4)).size
    settable = config.replace(charger={"taper_current_a": 0.8})
    assert steps_anchored(in_c_too(settable, *samples(log), soc0=0.4)).size == 1


def test_a_charger_that_stops_lower_anchors_at_its_own_soc():
    config = default(**DEAF)
    log, _ = charged(config, max_voltage_v=4.05)
    assert not steps_anchored(in_c_too(config, *samples(log), soc0=0.4)).size
    found = in_c_too(config.replace(charger={"voltage_v": 4.05}), *samples(log), soc0=0.4)
    assert steps_anchored(found).size == 1
    assert log.true_soc[-1] < 0.9
    assert found.soc[-1] == pytest.approx(log.true_soc[-1], abs=0.02)


def test_the_charger_can_say_which_cell_is_full():
    config = default(cells=2, charger={"signals_complete": True}, **DEAF)
    told = np.zeros((40, 2))
    told[20:, 0] = 1
    rest_v = float(config.cell.ocv.grid().at("voltage_v", 0.8, 25))
    found = in_c_too(config, np.zeros(40), rest_v, soc0=0.8, charge_complete=told)
    assert steps_anchored(found).tolist() == [20]
    assert found.soc[-1] == pytest.approx([1.0, 0.8], abs=0.02)
    with pytest.raises(BmsError, match="signals_complete"):
        Estimator(default(cells=2)).run(np.zeros(40), 4.0, charge_complete=told)


@pytest.mark.parametrize("name", ["life-ekf", "ekf"])
def test_sensor_noise_at_rest_leaves_the_hysteresis_alone(name):
    config = default(LFP, dt_s=10.0, filter=name)
    load = [rest(60), steady(0.2, until_soc=0.5), rest(3 * 86400)]
    log = drive(config, load, 1.0, {"current_a": {"noise": 0.005}, "voltage_v": {"noise": 0.001}})
    voltage_v = np.where(log.time_s[:, None] < 4 * 3600, log.voltage_v, np.nan)
    blind = Estimator(config).run(log.current_a, voltage_v, 25)
    assert blind.predicted_voltage_v[-1] == pytest.approx(log.voltage_v[-100:].mean(), abs=0.004)


def test_on_the_plateau_the_count_is_trusted():
    config = default(LFP, dt_s=10.0)
    load = [rest(60), steady(0.2, until_soc=0.5), rest(3 * 86400)]
    sensors = {"current_a": {"noise": 0.002}, "voltage_v": {"noise": 0.001}}
    log = drive(config, load, 1.0, sensors, **DIFFERS)
    found = in_c_too(config, *samples(log))
    assert np.abs(found.soc - log.true_soc)[-1] < 0.05
    assert not outside(found, log).any()


def test_a_soc_that_is_wrong_beyond_its_bounds_is_mended_and_the_capacity_is_kept():
    """A record from before a discharge is restored, and no flag or sleep tells of it."""
    config = default(firmware={"sensor_faults": False})
    twin = Twin(config)
    twin.run(*samples(drive(config, CYCLE, 1.0)))
    log = drive(config, [{"kind": "dst", "c_rate": 1.0, "duration_s": 3600}], 0.6)
    found = twin.run(*samples(log))
    assert not outside(found, log)[120:].any()
    assert found.soc[-1] == pytest.approx(log.true_soc[-1], abs=0.02)
    assert found["capacity_ah"][-1] == pytest.approx(2.9, rel=0.02)


def test_a_voltage_above_the_full_cells_does_not_wind_up_the_other_states():
    config = default()
    full_v = load_cell(NCA).ocv.grid().at("voltage_v", 1.0, 25)
    found = in_c_too(config, np.zeros(5000), full_v + 0.01)
    assert found.soc[-1] == pytest.approx(1, abs=1e-3)
    assert found["capacity_ah"][-1] == pytest.approx(2.9, rel=0.005)
    assert abs(found["current_offset_a"][-1]) < 0.01


def test_better_sensors_give_narrower_bounds():
    log = drive(default(LFP), [rest(60), steady(0.1, until_soc=0.5)], 1.0)
    good = {"current_offset_a": 0.002, "current_gain_error": 0.002}
    sigmas = [
        Estimator(default(LFP, sensors=s)).run(*samples(log)).soc_sigma[-1] for s in (good, {})
    ]
    assert sigmas[0] < 0.7 * sigmas[1]
