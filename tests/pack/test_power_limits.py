import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pulses import limit_over_current

from bms_codegen import Twin
from bms_core import Estimator, load_cell, load_config
from bms_core.plant.plant import Plant
from cells import config_for, rich_cell, simulation_for

POWER = {"limits": True, "horizons_s": [5.0, 10.0, 30.0]}


def closed_loop(config, soc0, ambient_c):
    """A plant and its estimator, after ten minutes of a light load."""
    plant, twin = Plant(simulation_for(config, soc0=soc0, ambient_c=ambient_c)), Twin(config)
    for second in range(600):
        read = plant.step(0.5 * config.cell.capacity_ah * np.sin(second / 20))
        found = twin.step(read.current_a, read.voltage_v, read.temperature_c)
    return plant, twin, found


def holds(plant, current_a, horizon_s):
    """Whether a current stays within every limit of the plant, and the string's last voltage."""
    trial, limits = plant.copy(), plant.simulation.cell.limits
    rows = [trial.step(current_a) for _ in range(round(horizon_s))]
    volts, soc = np.array([row.true_voltage_v for row in rows]), rows[-1].true_soc
    safe = limits.min_voltage_v <= volts.min() and volts.max() <= limits.max_voltage_v
    safe = safe and -limits.max_charge_a <= current_a <= limits.max_discharge_a
    return safe and soc.min() >= 0 and soc.max() <= 1, volts[-1].sum()


@pytest.mark.parametrize(("soc", "ambient_c"), [(0.5, 25), (0.3, 0), (0.6, -15), (0.75, 10)])
def test_with_a_small_margin_the_limit_is_safe_and_leaves_under_five_percent(soc, ambient_c):
    config = config_for(rich_cell(resistance=1.5), cells=2, power=POWER | {"margin_sigmas": 0.1})
    plant, _, found = closed_loop(config, [soc, soc - 0.03], ambient_c)
    for slot, horizon_s in enumerate(POWER["horizons_s"]):
        for side, sign in (("discharge", 1), ("charge", -1)):
            limit_a = found[f"{side}_limit_a"][slot]
            safe, string_v = holds(plant, sign * limit_a, horizon_s)
            assert safe, (side, horizon_s)
            assert not holds(plant, sign * limit_a / 0.95, horizon_s)[0], (side, horizon_s)
            assert found[f"{side}_power_w"][slot] == pytest.approx(limit_a * string_v, rel=0.02)


@pytest.mark.parametrize("cell", [rich_cell(), load_cell("panasonic-18650pf")])
@pytest.mark.parametrize("request_a", [500.0, -500.0])
def test_drawing_the_limit_to_the_end_never_crosses_a_voltage_limit(request_a, cell):
    config = config_for(cell, cells=2, power=POWER)
    plant, twin, _ = closed_loop(config, [0.5, 0.45], 10)
    current_a, volts = 0.0, []
    for _ in range(3000):
        read = plant.step(current_a)
        volts.append(read.true_voltage_v)
        found = twin.step(read.current_a, read.voltage_v, read.temperature_c, request_a=request_a)
        current_a = found["allowed_current_a"][0]
    assert cell.limits.min_voltage_v <= np.min(volts) < np.max(volts) <= cell.limits.max_voltage_v
    assert plant.true_soc.min() < 0.12 if request_a > 0 else plant.true_soc.max() > 0.85


def test_the_soc_window_caps_the_limit_and_a_small_request_passes():
    config = config_for(power={"limits": True, "horizons_s": [600.0], "min_soc": 0.45})
    _, twin, found = closed_loop(config, 0.5, 25)
    room = found.soc[0] - found.soc_sigma[0] / 2 - 0.45
    assert found["discharge_limit_a"][0] == pytest.approx(room * 3 * 6, rel=1e-3)
    assert twin.step(0, 3.675, request_a=0.25)["allowed_current_a"][0] == 0.25


@pytest.mark.parametrize("chamber", ["25", "10", "0", "n10", "n20"])
def test_the_default_margin_covers_measured_pulses(chamber, data):
    (path,) = (data / "panasonic-18650pf/fit").glob(f"* {chamber}degC_5?ulse*")
    shares = limit_over_current(load_cell("panasonic-18650pf"), path)
    assert len(shares) > 20
    assert np.mean(shares <= 1) >= 0.95
    assert np.median(shares) > 0.6


def limits_a(name, soc, temperature_c, /, margin_sigmas=0.5, kind=Estimator, cells=1, **last):
    """Discharge and charge, by horizon, after a rest. `last` replaces the last step's inputs."""
    config = load_config(
        cell=name, cells=cells, dt_s=1.0, power=POWER | {"margin_sigmas": margin_sigmas}
    )
    rest_v = float(config.cell.ocv.grid().at("voltage_v", soc, temperature_c))
    estimator, sample = kind(config, soc), {"voltage_v": rest_v, "temperature_c": temperature_c}
    estimator.run(np.zeros(200), **sample)
    found = estimator.step(**{"current_a": 0.0} | sample | last)
    return np.array([found["discharge_limit_a"], found["charge_limit_a"]])


CELLS = ["panasonic-18650pf", "a123-26650"]
ANY_STATE = {
    "name": st.sampled_from(CELLS),
    "soc": st.floats(0.01, 0.99),
    "temperature_c": st.floats(-25, 45),
}


@given(**ANY_STATE, margins=st.lists(st.floats(0, 4), min_size=4, max_size=4))
def test_more_margin_never_raises_a_limit(name, soc, temperature_c, margins):
    limits = [limits_a(name, soc, temperature_c, margin) for margin in sorted(margins)]
    assert np.diff(limits, axis=0).max() <= 1e-9


@given(**ANY_STATE)
def test_no_fault_and_no_long_sleep_raises_a_limit(name, soc, temperature_c):
    sound = limits_a(name, soc, temperature_c)
    for key in ("current_a", "voltage_v", "temperature_c"):
        assert np.all(limits_a(name, soc, temperature_c, **{key: np.nan}) <= 0.51 * sound), key
    unsure = limits_a(name, soc, temperature_c, sleep_s=1e7)
    assert np.all(unsure <= 1.01 * sound)


@pytest.mark.parametrize("name", CELLS)
def test_a_voltage_at_a_limit_closes_that_direction_at_once(name):
    limits = load_cell(name).limits
    for side, voltage_v in enumerate([(limits.min_voltage_v, 0.0), (limits.max_voltage_v, 4.9)]):
        for read_v in voltage_v:
            found = limits_a(name, 0.5, 25, kind=Twin, cells=2, voltage_v=[3.3, read_v])
            assert not found[side].any()
            assert found[1 - side].all()


@pytest.mark.parametrize("name", CELLS)
def test_a_frozen_cell_is_not_charged_and_nor_is_one_with_no_thermistor(name):
    frozen = limits_a(name, 0.5, -2)
    assert frozen[0].all()
    assert not frozen[1].any()
    config = load_config(cell=name, cells=1, dt_s=1.0, power=POWER)
    rest_v = config.cell.ocv.grid().at("voltage_v", 0.5, 25)
    blind = Twin(config, 0.5).run(np.zeros(200), rest_v, np.nan)
    assert not blind["charge_limit_a"].any()
    assert np.all(blind["discharge_limit_a"][-1] <= limits_a(name, 0.5, -20)[0])


def test_the_limits_follow_the_learnt_resistance():
    config = load_config(cells=1, dt_s=1.0, power=POWER)
    simulation = simulation_for(config, soc0=0.6, ambient_c=0, resistance_scale=1.8)
    plant, twin = Plant(simulation), Twin(config)
    for second in range(3000):
        read = plant.step(1.5 * np.sin(second / 5))
        found = twin.step(read.current_a, read.voltage_v, read.temperature_c)
    limit_a = found["discharge_limit_a"][1]
    assert holds(plant, limit_a, 10)[0]
    assert not holds(plant, limit_a / 0.6, 10)[0]


def test_an_lfp_charger_that_obeys_the_limit_fills_the_cell():
    config = load_config(cell="a123-26650", cells=1, dt_s=1.0, power=POWER)
    plant, twin, found = closed_loop(config, 0.6, 25)
    for _ in range(3600):
        read = plant.step(-min(found["charge_limit_a"][1], config.cell.capacity_ah))
        found = twin.step(read.current_a, read.voltage_v, read.temperature_c)
        assert read.true_voltage_v <= config.cell.limits.max_voltage_v
    assert plant.true_soc[0] > 0.98
