import numpy as np
import pytest
from pulses import pulse_errors_v

from bms_codegen import Twin
from bms_core import load_cell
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
def test_the_limit_is_safe_and_leaves_under_five_percent(soc, ambient_c):
    config = config_for(rich_cell(resistance=1.5), cells=2, power=POWER)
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


@pytest.mark.parametrize(
    ("chamber", "limit_mv"), [("25", 19), ("10", 40), ("0", 74), ("n10", 85), ("n20", 91)]
)
def test_the_end_voltage_of_measured_pulses(chamber, limit_mv, data):
    (path,) = (data / "panasonic-18650pf/fit").glob(f"* {chamber}degC_5?ulse*")
    errors_v = pulse_errors_v(path)
    assert len(errors_v) > 20
    assert 1000 * np.sqrt(np.mean(errors_v**2)) <= limit_mv
