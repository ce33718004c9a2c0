"""The default filter in service, on measured logs that no fit has seen."""

from dataclasses import replace

import measured_life
import numpy as np
import pytest

from bms_codegen import Twin
from bms_core import Cell, Estimator, ReadOptions, load_cell, load_config
from bms_core.evaluation.comparison import evaluate
from bms_core.evaluation.disturbances import GOOD_SENSORS, USUAL_SENSORS, at_worst, drives_of
from bms_core.fitting.log_list import load_campaign
from bms_core.logs.read import read_log
from bms_core.logs.trials import Trial
from conftest import ROOT

NCA, LFP = "panasonic-18650pf", "a123-26650"
CLASSES = {"good": GOOD_SENSORS, "usual": USUAL_SENSORS}


@pytest.fixture(scope="module")
def runs(data):
    *new, first_1c, second_1c, worn = load_campaign([ROOT / "examples/panasonic-days.toml"]).trials
    slow = data / LFP / "score-slow/A002_OCV_P35.mat"
    down, up = (
        read_log(slow, ReadOptions(struct=f"OCVData.script{n}", temperature_c=35.0)) for n in (1, 3)
    )
    charge = read_log(data / LFP / "other/A002_CCCV_3C.mat")
    return {
        "new": (NCA, new),
        "1C": (NCA, [first_1c, second_1c]),
        "worn": (NCA, [worn]),
        "slow": (
            LFP,
            [Trial(down, True, 1.0, None, 1.0, 2.55), Trial(up, True, 0.0, None, 1.0, 2.55)],
        ),
        "charge": (LFP, [Trial(charge, capacity_ah=2.55)]),
    }


def in_service(cell, trials, sensors, estimator=Estimator, **keys):
    ends = [at_worst("end", sensors, sign) for sign in (1, -1)]
    config = load_config(cell=cell, **{"dt_s": 2.0} | keys)
    return evaluate(config, trials, disturbances=ends, estimator=estimator).overall[0].figures


@pytest.mark.parametrize(
    ("group", "sensors", "most"),
    [
        ("new", "good", 0.0045),
        ("new", "usual", 0.007),
        ("1C", "good", 0.012),
        ("1C", "usual", 0.012),
        ("worn", "good", 0.007),
        ("worn", "usual", 0.008),
        ("slow", "good", 0.018),
        ("slow", "usual", 0.06),
        ("charge", "good", 0.01),
        ("charge", "usual", 0.012),
    ],
)
def test_days_of_rest_drive_and_charge(runs, group, sensors, most):
    found = in_service(*runs[group], CLASSES[sensors], Twin if sensors == "usual" else Estimator)
    assert found.rmse <= most
    assert found.outside_3_sigma <= 0.05
    assert found.mean_3_sigma <= 5 * most


@pytest.mark.parametrize("group", ["new", "worn"])
def test_the_capacity_is_within_three_per_cent_after_a_day(runs, group):
    config = load_config(cells=1, dt_s=2.0)
    for trial in runs[group][1]:
        (day,) = drives_of([trial], config.cell, 2.0)
        out = Estimator(config).run(day.current_a, day.voltage_v, day.temperature_c)
        assert out["capacity_ah"][-1, 0] == pytest.approx(trial.capacity_ah or 2.9, rel=0.03)


@pytest.mark.parametrize(("scale", "most"), [(1.065, 0.01), (1.25, 0.016)])
@pytest.mark.parametrize("sensors", CLASSES)
def test_a_worn_cell_with_no_record_stays_within_its_bounds(runs, sensors, scale, most):
    """A cell file with too large a capacity stands in for the wear."""
    cell = load_cell(NCA)
    new = cell.replace(capacity_ah=scale * cell.capacity_ah)
    trials = [replace(trial, capacity_ah=cell.capacity_ah) for trial in runs["new"][1][:3]]
    found = in_service(new, trials, CLASSES[sensors])
    assert found.rmse <= most
    assert found.outside_3_sigma <= 0.05


def test_the_step_hardly_matters(runs):
    cold = runs["new"][1][4:5]
    fast, slow = (in_service(NCA, cold, USUAL_SENSORS, dt_s=dt_s).rmse for dt_s in (0.2, 1.0))
    assert fast == pytest.approx(slow, rel=0.1)


def by_hand(name, r0_ohm, r1_ohm, offset_v):
    """As from a datasheet: a coarse OCV that is a little off, and two numbers for the rest."""
    cell, soc = load_cell(name), [0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.98, 1]
    voltage_v = (cell.ocv.grid().at("voltage_v", soc, 25) + offset_v).tolist()
    return Cell.model_validate(
        {
            "capacity_ah": cell.capacity_ah,
            "limits": cell.limits,
            "ocv": {"soc": soc, "voltage_v": voltage_v},
            "impedance": {"r0_ohm": r0_ohm, "rc": [{"r_ohm": r1_ohm, "tau_s": 40.0}]},
        }
    )


@pytest.mark.parametrize("offset_v", [-0.015, 0.01])
@pytest.mark.parametrize("group", ["new", "1C", "worn", "slow", "charge"])
def test_a_hand_written_cell_has_bounds_that_hold(runs, group, offset_v):
    name, trials = runs[group]
    config = load_config(
        cell=by_hand(name, *{NCA: (0.03, 0.02), LFP: (0.01, 0.006)}[name], offset_v), dt_s=2.0
    )
    for drive in drives_of(trials, load_cell(name), 2.0):
        out = Estimator(config.replace(cells=1)).run(
            drive.current_a, drive.voltage_v, drive.temperature_c
        )
        error, bound = abs(out.soc[:, 0] - drive.true_soc), 3 * out.soc_sigma[:, 0]
        assert np.mean(error <= bound) >= 0.95, drive.name
        assert np.median(bound) < 0.15, drive.name


def test_a_whole_life_from_a_default_fit(data):
    measured = measured_life.life(data)
    for sensors, most in (GOOD_SENSORS, 0.01), (USUAL_SENSORS, 0.011):
        for sign in (1, -1):
            rmse, inside, width, capacity_error = measured_life.figures(*measured, sensors, sign)
            assert rmse <= most
            assert inside >= 0.95
            assert width <= 0.04
            assert capacity_error <= 0.03
