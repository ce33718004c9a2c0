"""The accuracy that docs/accuracy.md reports, on measured logs that no fit has seen."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bms_core.cell.scale import scale_cell
from bms_core.estimator.config import load_config
from bms_core.estimator.discrete import discretise
from bms_core.evaluation.comparison import evaluate
from bms_core.evaluation.disturbances import Disturbance
from bms_core.fitting.cell_fit import fit_cell
from bms_core.fitting.log_list import load_campaign
from bms_core.fitting.options import FitOptions
from bms_core.logs.read import read_log
from bms_core.logs.resample import resample
from bms_core.reference.estimator import Estimator

EXAMPLES = Path(__file__).parents[2] / "examples"
PANASONIC = "panasonic-18650pf"


def trials(folder, pattern):
    paths = [path for path in sorted(folder.iterdir()) if re.search(pattern, path.name)]
    assert paths
    return list(load_campaign(paths).trials)


def overall(cell, logs):
    return evaluate(load_config(cell=cell, dt_s=1.0), logs).overall[0].figures


def check(cell, logs, target):
    figures = overall(cell, logs)
    assert figures.rmse <= target
    assert figures.outside_3_sigma <= 0.05
    assert figures.mean_3_sigma <= 5 * target


@pytest.mark.parametrize(
    ("chamber", "target"),
    [("25", 0.0055), ("10", 0.006), ("0", 0.0095), ("n10", 0.014), ("n20", 0.02)],
)
def test_the_built_in_nca_cell(data, chamber, target):
    check(PANASONIC, trials(data / PANASONIC / "score", f" {chamber}degC"), target)


def test_the_built_in_lfp_cell(data):
    check("a123-26650", trials(data / "a123-26650" / "score", "mat"), 0.025)


@pytest.mark.parametrize("counter", [True, False])
def test_a_default_fit_from_five_logs(data, counter):
    few = trials(data / PANASONIC / "fit", " (25|0)degC_(5|Cycle_1)")
    few += load_campaign([], (data / PANASONIC / "fit").glob("*C20*")).trials
    if not counter:
        few = [replace(trial, log=replace(trial.log, drawn_ah=None)) for trial in few]
    cell = fit_cell(few, FitOptions(capacity_ah=2.9)).cell
    check(cell, trials(data / PANASONIC / "score", " 25degC"), 0.01)
    check(cell, trials(data / PANASONIC / "score", " 0degC"), 0.02)


def test_wrong_starts_at_200_ms(data):
    starts = [Disturbance(str(soc0), soc0=soc0) for soc0 in (0.75, 0.8, 0.85, 0.9, 0.95, 1.0)]
    us06 = trials(data / PANASONIC / "score", " 25degC_US06")
    result = evaluate(load_config(dt_s=0.2), us06, disturbances=starts)
    assert max(row.figures.rmse for row in result.by_scenario) < 0.015


def test_a_charge_ends_full_from_a_wrong_start(data):
    log = resample(read_log(next((data / PANASONIC / "other").glob("*3349_Charge2*"))), 1.0)
    estimator = Estimator(load_config(cells=1, dt_s=1.0), 0.5)
    assert estimator.run(log.current_a, log.voltage_v, log.temperature_c).soc[-1, 0] > 0.99


def test_the_leaf_cell_that_reaches_cut_off_comes_out_lowest(data):
    campaign = load_campaign([EXAMPLES / "leaf-logs.toml"])
    cell = scale_cell(fit_cell(campaign.trials, campaign.options).cell, 60.0)
    for path in (data / "nissan-leaf" / "pack_6s").iterdir():
        log = resample(read_log(path), 1.0)
        estimator = Estimator(load_config(cell=cell, dt_s=1.0))
        soc = estimator.run(log.current_a, log.voltage_v, log.temperature_c).soc[-1]
        assert np.argmin(soc) == np.argmin(log.voltage_v[-1]) == 0
        assert soc[0] < 0.05


def at_rest(name, soc, seconds):
    config = load_config(cell=name, cells=1, dt_s=1.0)
    voltage_v = config.cell.ocv.grid().at("voltage_v", soc, 25)
    out = Estimator(config, 0.5).run(np.zeros(seconds), voltage_v)
    return out.soc[-1, 0], out.soc_sigma[-1, 0]


@pytest.mark.parametrize("soc", [0.05, 0.2, 0.7, 0.98])
def test_the_nca_cell_converges_at_rest(soc):
    assert at_rest(PANASONIC, soc, 1800)[0] == pytest.approx(soc, abs=0.01)


def test_sigma_stays_wide_on_the_lfp_plateau():
    assert at_rest("a123-26650", 0.55, 7200)[1] > 0.05
    assert at_rest("a123-26650", 1.0, 7200)[1] < 0.021


@pytest.mark.parametrize(("name", "states"), [(PANASONIC, 8), ("a123-26650", 9)])
def test_built_in_cells_fit_a_microcontroller(name, states):
    config = load_config(cell=name)
    cell = config.cell
    tables = [cell.ocv, cell.ocv, cell.impedance, cell.hysteresis, cell.model_error]
    columns = [item for table in tables if table for item in table.grid().columns.items()]
    assert sum(values.size for key, values in columns if "tau_s" not in key) <= 1300
    assert len(discretise(config).states) <= states
