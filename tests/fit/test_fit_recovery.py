"""The fit finds a cell that is known."""

from dataclasses import replace

import known_cell as known
import numpy as np
import pytest

from bms_core.estimator.config import Config
from bms_core.evaluation.comparison import evaluate
from bms_core.evaluation.tuning.search import tune
from bms_core.fitting.cell_fit import fit_cell
from bms_core.fitting.options import FitOptions
from bms_core.logs.trials import Trial
from bms_core.reference.estimator import Estimator
from bms_core.support.errors import BmsError
from bms_core.support.numeric import rms

SOC = np.linspace(0.2, 0.95, 16)
RATED = FitOptions(capacity_ah=known.CAPACITY_AH)


@pytest.fixture(scope="module")
def fit():
    cold = [known.run_cell(known.drive_a(seed), temperature_c=5.0) for seed in (2, 3)]
    return fit_cell([*known.campaign(), *map(Trial, cold)])


def ocv_error_v(cell, flat=False):
    return np.abs(cell.ocv.grid().at("voltage_v", SOC, 25) - known.ocv_v(SOC, flat)).max()


def test_finds_capacity_ocv_and_time_constants(fit):
    assert fit.cell.capacity_ah == pytest.approx(known.CAPACITY_AH, rel=1e-3)
    assert ocv_error_v(fit.cell) < 0.002
    taus_s = [pair.tau_s for pair in fit.cell.impedance.rc]
    assert taus_s == pytest.approx([tau_s for _, tau_s in known.PAIRS], rel=0.3)
    assert fit.cell.hysteresis is None


@pytest.mark.parametrize(("temperature_c", "tolerance"), [(25, 0.05), (5, 0.05), (15, 0.1)])
def test_finds_the_resistances_and_fills_the_untested_temperature(fit, temperature_c, tolerance):
    grid, factor = fit.cell.impedance.grid(), known.cold_factor(temperature_c)
    assert grid.at("r0_ohm", SOC, temperature_c) == pytest.approx(
        factor * known.R0_OHM, rel=tolerance
    )
    slow_ohm = sum(grid.at(f"rc[{n}].r_ohm", SOC, temperature_c) for n in (1, 2, 3))
    assert slow_ohm == pytest.approx(factor * sum(r for r, _ in known.PAIRS), rel=tolerance)
    assert any("no load near 15 °C" in warning for warning in fit.warnings)


def test_reports_each_log(fit):
    assert [log.kind for log in fit.logs] == ["slow", "pulse", "drive", "drive", "drive"]
    assert [log.held_out_cell is not None for log in fit.logs] == [False] * 3 + [True] * 2
    for log in fit.logs[1:]:
        assert 0.0009 < log.rmse_v < 0.002  # no model can beat the logs' 1 mV of noise
        assert np.std(log.measured_v - log.modelled_v) < 0.002


def test_the_filter_runs_the_model_that_was_fitted(fit):
    log = known.run_cell(known.drive_a(9), temperature_c=5.0)
    counter = Estimator(Config(cell=fit.cell, cells=1, dt_s=1.0, filter="cc"), 1.0)
    modelled_v = counter.run(log.current_a, log.voltage_v, log.temperature_c).predicted_voltage_v
    assert rms(modelled_v - log.voltage_v) < 0.002


def test_a_flat_cell_gets_hysteresis():
    cell = fit_cell(known.campaign(half_gap_v=0.02), RATED).cell
    assert cell.hysteresis.grid().at("voltage_v", SOC, 25) == pytest.approx(0.02, abs=0.002)
    assert cell.hysteresis.rate_per_soc == pytest.approx(100, rel=0.3)
    assert ocv_error_v(cell, flat=True) < 0.003


def test_pulses_alone_give_a_cell_and_warnings():
    alone = fit_cell(known.campaign()[1:2], RATED.replace(rc_pairs=2))
    assert len(alone.cell.impedance.rc) == 2
    assert ocv_error_v(alone.cell) < 0.01
    for missing in ("no slow test", "no drive cycle", "span only 25 °C"):
        assert any(missing in warning for warning in alone.warnings)


def test_tuning_mends_a_poor_tuning_on_another_log_and_is_seeded(fit):
    timid = {"soc_noise_per_sqrt_h": 0.003, "error_noise_gain": 25.0}
    config = Config(cell=fit.cell, dt_s=2.0, tuning=timid)
    seen, unseen = ([Trial(known.run_cell(known.drive_a(seed)))] for seed in (4, 5))
    tuned = tune(config, seen, tries=40, seed=1)
    before = evaluate(config, unseen).overall[0].figures
    after = evaluate(Config(cell=tuned.cell, dt_s=2.0), unseen).overall[0].figures
    assert after.rmse < 0.5 * before.rmse
    assert after.outside_3_sigma < 0.05
    assert tune(config, seen, tries=40, seed=1).cell == tuned.cell


def test_tuning_follows_temperature_and_leaves_absent_states_off(fit):
    config = Config(cell=fit.cell, dt_s=5.0, tuning={"resistance_sigma": 0.0})
    trials = [Trial(known.run_cell(known.drive_a(4), temperature_c=t)) for t in (5.0, 25.0)]
    tuning = tune(config, trials, tries=40).cell.tuning
    assert tuning.temperature_c == fit.cell.impedance.temperature_c
    assert len(tuning.error_noise_gain) == len(tuning.temperature_c)
    assert tuning.resistance_sigma == 0


DRIVE = known.run_cell(known.drive_a(1), source="drive.csv")


@pytest.mark.parametrize(
    ("logs", "options", "cause"),
    [
        ([], RATED, "no logs"),
        ([replace(DRIVE, current_a=-DRIVE.current_a)], RATED, "drive.csv: .*sign"),
        ([replace(DRIVE, current_a=0 * DRIVE.current_a)], RATED, "drive.csv: no current"),
        ([replace(DRIVE, time_s=DRIVE.time_s / 1000)], RATED, "drive.csv: spans"),
        ([DRIVE], FitOptions(capacity_ah=5000.0), "check the capacity"),
        ([known.run_cell(known.steps((0, 60), (-1, 2000)), 0.2)], RATED, "from full"),
    ],
)
def test_refuses_logs_that_cannot_give_a_cell(logs, options, cause):
    with pytest.raises(BmsError, match=cause):
        fit_cell([Trial(log) for log in logs], options)
