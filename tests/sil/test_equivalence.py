from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_codegen import Twin
from bms_core import Estimator, load_config
from bms_core.estimator.filters import Filter
from bms_sil import run_sil
from c_tools import EVERYTHING
from cells import QUIET, config_for, drive, plain_cell, rich_cell, samples

ARITHMETICS = ["fixed", "float32", "float64"]
TOOLS = {
    "host": ["cc"],
    "ppc": ["powerpc-linux-gnu-gcc", "qemu-ppc"],
    "cortex-m": ["arm-none-eabi-gcc", "qemu-arm"],
    "cortex-m0": ["arm-none-eabi-gcc", "qemu-arm"],
    "riscv32": ["riscv64-unknown-elf-gcc", "qemu-riscv32"],
}
# The twin holds every target to the same bits, so each arithmetic needs only one of them.
BUILDS = [("fixed", "ppc"), ("float32", "ppc"), ("float64", "host")]
STARTS = [0.85, 0.8, 0.9, 1.0, 0.95, 0.75]
OFFSETS_V = np.array([-40, 60, 0, -80, 50, -25]) / 1000


def passes(*arguments, **keys):
    result = run_sil(*arguments, **keys)
    assert result.passed, result.failure
    assert (result.steps, result.saturated_steps) == (len(arguments[1]), 0)
    return result


@pytest.fixture(scope="module")
def us06(realistic_drive):
    return realistic_drive("panasonic-18650pf", "*25degC_US06*")


@pytest.mark.parametrize(("arith", "target"), BUILDS)
@pytest.mark.parametrize("name", ["life-ekf", "ekf", "ukf"])
def test_six_cells_on_a_drive(name, arith, target, us06, need):
    need(*TOOLS[target])
    config = load_config(filter=name, arith=arith)
    current_a, voltage_v, temperature_c = samples(us06, slice(6000 if arith == "float32" else None))
    starts = np.where(np.arange(6) % 2, STARTS, 0.5)
    passes(config, current_a, voltage_v + OFFSETS_V, temperature_c, soc0=starts, target=target)


@pytest.mark.parametrize(
    ("arith", "target"),
    [
        ("fixed", "cortex-m0"),
        ("fixed", "riscv32"),
        ("float32", "cortex-m0"),
        ("float32", "riscv32"),
    ],
)
def test_the_small_targets(arith, target, need):
    need(*TOOLS[target])
    config = load_config(cells=2, arith=arith)
    passes(config, *samples(drive(config)), target=target)


@pytest.mark.parametrize("arith", ARITHMETICS)
@pytest.mark.parametrize("name", ["life-ekf", "ekf", "ukf"])
def test_six_wrong_starts_converge(name, arith, us06):
    found = Twin(load_config(filter=name, arith=arith), STARTS).run(*samples(us06))
    error = (found.soc - (1 - us06.drawn_ah[:, None] / 2.9))[3000:]
    assert np.sqrt(np.mean(error**2, axis=0)).max() < 0.015


@pytest.mark.parametrize(("arith", "target"), BUILDS[::2])
@pytest.mark.parametrize("name", sorted(set(get_args(Filter)) - {"life-ekf", "ekf", "ukf"}))
def test_the_rest_of_the_family_on_a_drive(name, arith, target, us06, need):
    need(*TOOLS[target])
    config = load_config(filter=name, arith=arith, cells=1, firmware=QUIET)
    shown = samples(us06, slice(None if arith == "fixed" else 4000))
    passes(config, *shown, soc0=0.8, target=target)


@pytest.mark.parametrize(
    ("name", "arith", "target", "bar_delta"),
    [
        ("life-ekf", "fixed", "ppc", False),
        ("life-ekf", "fixed", "cortex-m", True),
        ("dual-ekf", "fixed", "ppc", False),
        ("dual-ukf", "float32", "cortex-m", False),
        ("joint-ukf", "float64", "cortex-m", False),
        ("ukf", "float32", "ppc", True),
        ("sr-spkf", "float64", "host", True),
    ],
)
def test_every_option_at_once_with_faults_and_sleep(name, arith, target, bar_delta, need):
    need(*TOOLS[target])
    keys = EVERYTHING | {"pack": EVERYTHING["pack"] | {"bar_delta": bar_delta}}
    if name == "life-ekf":
        keys |= {"bias": {}}
    if name.startswith("dual"):
        keys["adapt"] = keys["adapt"] | {"every_steps": 3}
    dt_s = 0.3 if name == "life-ekf" else 1.0  # at which it takes turns
    config = config_for(rich_cell(uneven=True), 3, dt_s, filter=name, arith=arith, **keys)
    log = drive(config, soc0=[0.9, 0.85, 0.8], ambient_c=[25, 10, -5], capacity_scale=0.9)
    rng, (current_a, voltage_v, temperature_c) = np.random.default_rng(1), samples(log)
    voltage_v[200:230, 0], voltage_v[400:500, 1], temperature_c[600:620, 2] = (
        0,
        voltage_v[400, 1],
        np.nan,
    )
    voltage_v[700, 2] += 0.6
    voltage_v[1000:] -= 0.3
    sleep_s = np.zeros(len(current_a))
    sleep_s[[300, 1000]] = 5, 80_000
    elapsed_s = np.where(
        rng.random(len(current_a)) < 0.1, dt_s * rng.uniform(0.2, 3, len(current_a)), 0
    )
    bleeding, request_a = rng.random(voltage_v.shape) < 0.3, rng.normal(0, 6, len(current_a))
    optional = {
        "elapsed_s": elapsed_s,
        "sleep_s": sleep_s,
        "bleeding": bleeding,
        "request_a": request_a,
    }
    passes(config, current_a, voltage_v, temperature_c, target=target, **optional)


@pytest.mark.parametrize(("dt_s", "arith"), [(0.01, "fixed"), (10.0, "fixed")])
@pytest.mark.parametrize("capacity_ah", [0.04, 300.0])
@pytest.mark.parametrize("plain", [True, False])
def test_scalings_follow_the_cell_and_the_step(plain, capacity_ah, dt_s, arith):
    name = ("ukf" if dt_s > 1 else "ekf") if plain else "life-ekf"
    config = config_for(rich_cell(capacity_ah), dt_s=dt_s, arith=arith, filter=name)
    log = drive(config, [{"kind": "dst", "c_rate": 2.0, "duration_s": min(60_000 * dt_s, 9000)}])
    passes(config, *samples(log), soc0=0.6)


@pytest.mark.parametrize("name", ["life-ekf", "ekf", "ukf", "dual-ekf"])
def test_a_flat_cell_on_a_drive(name, realistic_drive):
    log = realistic_drive("a123-26650", "A002_UDDS_P25.mat")
    passes(load_config(cell="a123-26650", filter=name, cells=1), *samples(log), soc0=0.5)


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@settings(max_examples=12)
@given(
    cell=st.builds(
        rich_cell,
        capacity_ah=decades(-1.4, 2.47),
        resistance=decades(-1, 0.2),
        top_v=st.sampled_from([1.5, 2.7, 4.2, 13.0]),
        tau_s=decades(0, 3.3),
        uneven=st.booleans(),
        soc_noise_per_sqrt_h=decades(-3.5, -1),
        rc_noise_v=decades(-4, -1.5),
        voltage_noise_v=decades(-2.7, -1),
        error_state_gain=st.sampled_from([0.0, 1.0]),
        resistance_sigma=st.sampled_from([0.0, 0.05, 0.8]),
        slope_error=st.sampled_from([0.0, 2.0]),
        initial_soc_sigma=decades(-1.5, -0.31),
    )
    | st.builds(plain_cell, capacity_ah=decades(-1.4, 2.47)),
    name=st.sampled_from(get_args(Filter)),
    arith=st.sampled_from(ARITHMETICS),
    dt_s=st.sampled_from([0.01, 0.1, 1.0, 5.0]),
    soc0=st.floats(0.3, 0.95),
    ambient_c=st.floats(-25, 50),
    c_rate=st.floats(0.05, 3),
)
def test_any_cell_tuning_and_load(cell, name, arith, dt_s, soc0, ambient_c, c_rate):
    config = config_for(cell, dt_s=dt_s, filter=name, arith=arith, firmware={"self_test": False})
    load = [
        {
            "kind": "square",
            "c_rate": c_rate,
            "period_s": 50 * dt_s,
            "duration_s": 2000 * dt_s,
            "at_limit": "hold",
        }
    ]
    log = drive(config, load, soc0, ambient_c=ambient_c, resistance_scale=1.1)
    passes(config, *samples(log), soc0=soc0 - 0.05)


def test_the_twin_gives_the_references_outputs():
    config = config_for(rich_cell(), 2, filter="dual-ekf", **EVERYTHING)
    log = drive(config, soc0=[0.9, 0.6])
    twin, reference = (kind(config).run(*samples(log)) for kind in (Twin, Estimator))
    assert list(twin) == list(reference)
    for name in twin:
        assert twin[name] == pytest.approx(reference[name], rel=2e-3, abs=1e-4), name
