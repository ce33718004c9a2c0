"""LiFePO4 from thin data. Each cell gets the typical OCV and hysteresis of the other alone."""

from dataclasses import replace

import known_cell as known
import numpy as np
import pytest
from scipy.io import loadmat

from bms_core import Config, Log, ReadOptions, fit, read_log
from bms_core.evaluation.comparison import evaluate
from bms_core.fitting import typical
from bms_core.logs.trials import Trial
from bms_core.logs.true_soc import RestCurve

SOC = np.linspace(0, 1, 401)


def slow_log(voltage_v, current_a):
    columns = np.linspace(0, 72_000, len(SOC)), np.full(len(SOC), current_a)
    return Log(*columns, voltage_v[:: -1 if current_a > 0 else 1, None])


@pytest.fixture(scope="module")
def cells(data):
    """For each: its slow discharge and charge, capacity, resistance, other tests and drives."""
    a123, berkeley = data / "a123-26650", data / "berkeley-lfp"
    branches = []
    for script in (1, 3):
        log = read_log(a123 / "fit/A002_OCV_P25.mat", ReadOptions(struct=f"OCVData.script{script}"))
        loaded_v = log.voltage_v[log.current_a != 0, 0][:: script - 2]
        branches.append(np.interp(SOC, np.linspace(0, 1, len(loaded_v)), loaded_v))
    drives = [Trial(read_log(path)) for path in sorted((a123 / "score").iterdir())]
    found = {"a123": (branches, 2.578, 0.015, [a123 / "other/A002_CCCV_1C.mat"], drives)}

    ocv = loadmat(berkeley / "fit/Real_SOC_OCV_Curve.mat", simplify_cells=True)
    branches = [np.interp(100 * SOC, ocv["SOC_OCV"], ocv[f"OCV_{w}charge"]) for w in ("dis", "")]
    test = loadmat(*(berkeley / "score").iterdir(), simplify_cells=True)["battery_tests"]
    soc = test["SOC"][0] - np.cumsum(test["Current"]) / 3600 / 1.2
    log = Log(np.arange(len(soc), dtype=float), test["Current"], test["VT"][:, None])
    log = replace(log, true_soc=soc[:, None])
    discharges = (9800, 19_600), (29_000, 36_600), (44_000, 62_000)
    drives = [Trial(log.at_rows(slice(*rows))) for rows in discharges]
    return found | {"berkeley": (branches, 1.2, 0.034, [], drives)}


@pytest.mark.parametrize(("tests", "most"), [("datasheet", 0.1), ("constant currents", 0.05)])
@pytest.mark.parametrize(("name", "other"), [("a123", "berkeley"), ("berkeley", "a123")])
def test_a_measured_cell(name, other, tests, most, cells, monkeypatch):
    down_v, up_v = cells[other][0]
    prior = replace(
        typical.IRON_PHOSPHATE,
        curve=RestCurve(SOC, (down_v + up_v) / 2),
        half_gap=np.median((up_v - down_v) / (up_v + down_v)),
    )
    monkeypatch.setattr(typical, "IRON_PHOSPHATE", prior)
    (down_v, up_v), capacity_ah, ohm, loaded, drives = cells[name]
    if tests == "datasheet":
        points = np.linspace(0, 1, 30)
        curve = {"Ah": capacity_ah * points, "Voltage (V)": np.interp(1 - points, SOC, down_v)}
        cell = fit(ocv=curve, resistance_ohm=ohm).cell
    else:
        slow = slow_log(down_v, capacity_ah / 20), slow_log(up_v, -capacity_ah / 20)
        cell = fit(loaded, slow, resistance_ohm=None if loaded else ohm).cell
    figures = evaluate(Config(cell=cell, dt_s=1.0), drives).overall[0].figures
    assert figures.rmse < most
    assert figures.outside_3_sigma < 0.03


def test_one_discharge_is_lifted_to_the_chemistrys_plateau():
    log = known.run_cell(known.steps((0, 10), (1, 3550)), half_gap_v=0.02)
    sagged_v = 0.05 * -np.expm1(-log.time_s[:, None] / 100)  # which no step of the load shows
    cell = fit(replace(log, voltage_v=log.voltage_v - sagged_v)).cell
    assert cell.ocv.grid().at("voltage_v", [0.5, 1], 25) == pytest.approx([3.3, 3.58], abs=0.012)
