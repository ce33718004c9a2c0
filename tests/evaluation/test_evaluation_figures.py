"""The figures, from an estimator whose errors are known."""

import math
from dataclasses import astuple, replace
from types import SimpleNamespace

import numpy as np
import pytest

from bms_core.estimator.config import load_config
from bms_core.evaluation.comparison import evaluate
from bms_core.evaluation.disturbances import (
    CLEAN,
    DISTURBED,
    Disturbance,
    disturbance_named,
    drives_of,
)
from bms_core.evaluation.metrics import Figures
from bms_core.evaluation.soc_errors import SocErrors
from bms_core.logs.log import Log
from bms_core.logs.trials import Trial
from cells import drive as simulated

STEPS = 2000
TIME_S = np.arange(STEPS + 1.0)
TRUE_SOC = 0.9 - TIME_S / 3600
LOG = Log(TIME_S, np.full(STEPS + 1, 2.9), np.full((STEPS + 1, 1), 3.7), true_soc=TRUE_SOC[:, None])


@pytest.fixture(scope="module")
def config():
    return load_config(dt_s=1.0)


def figures(config, error):
    out = SimpleNamespace(
        soc=(TRUE_SOC[:-1] + error)[:, None],
        soc_sigma=np.full((STEPS, 1), 0.005),
        predicted_voltage_v=np.full((STEPS, 1), 3.69),
    )
    scripted = SimpleNamespace(run=lambda *signals: out)
    result = evaluate(config, [Trial(LOG)], disturbances=[CLEAN], estimator=lambda *_: scripted)
    return result.overall[0].figures


def test_each_figure(config):
    # A dip through the truth at 100 s is not convergence.
    error = np.repeat([0.4, 0.0, -0.3, 0.01, -0.03], [100, 10, 140, 1400, 350])
    found = figures(config, error)
    assert found.rmse == pytest.approx(math.sqrt(0.75 * 0.01**2 + 0.25 * 0.03**2))
    assert found.max_error == pytest.approx(0.03)
    assert found.mean_error == pytest.approx(0)
    assert found.error_variance == pytest.approx(found.rmse**2)
    assert found.voltage_rmse_v == pytest.approx(0.01)
    assert found.converge_s == 250
    assert found.outside_3_sigma == 0.25
    assert found.mean_3_sigma == pytest.approx(0.015)


@pytest.mark.parametrize(("error", "time_s"), [(0.01, 0), (0.03, math.inf)])
def test_converged_from_the_start_or_never(config, error, time_s):
    assert figures(config, np.full(STEPS, error)).converge_s == time_s


def test_runs_combine_by_the_mean_but_for_the_largest_error_and_the_median_time():
    runs = [SimpleNamespace(figures=Figures(*[value] * 9)) for value in (1.0, 2.0, 9.0)]
    assert astuple(Figures.over(runs)) == (4, 9, 4, 4, 4, 2, 4, 4, 4)


@pytest.mark.parametrize("cuts", [[], [1], [2, 3]])
def test_errors_in_blocks_give_the_figures_of_the_whole_run(cuts):
    soc = 0.5 + np.array([[0.01, 0.5], [-0.01, 0.0], [0.07, 0.0], [0.07, 0.0]])
    errors = SocErrors(cells=2)
    for block in np.split(soc, cuts):
        errors.add(block, np.full(block.shape, 0.02), np.full(block.shape, 0.5))
    assert errors.rmse == pytest.approx([0.05, 0.25])
    assert errors.within_3_sigma.tolist() == [0.5, 0.75]
    assert (errors.counts.sum(), errors.counts[-1]) == (8, 1)


def test_scenarios_mislead_the_estimator_and_leave_the_truth(config):
    (drive,) = drives_of([Trial(LOG)], config.cell, 1.0)
    shown = [disturbance.apply(drive) for disturbance in DISTURBED]
    assert [soc0 for _, soc0 in shown] == [0.5, 0.5, 0.9, 0.9]
    assert [each.time_s[0] for each, _ in shown] == [0, 600, 0, 0]
    assert [each.current_a[0] for each, _ in shown] == pytest.approx([2.9, 2.9, 3.045, 3.045])
    assert {each.true_soc[-1] for each, _ in shown} == {drive.true_soc[-1]}
    resting = replace(drive, current_a=drive.current_a * (drive.time_s >= 500))
    assert Disturbance("late", skip_rest=True).apply(resting)[0].time_s[0] == 490


def test_a_sparsely_logged_soak_is_dropped_except_in_service(config):
    time_s = np.append(np.arange(-600.0, 0, 60), TIME_S)
    soaked = Log(time_s, 2.9 * (time_s > 5), np.full((len(time_s), 1), 3.7))
    (drive,) = drives_of([Trial(soaked, soc0=0.9)], config.cell, 1.0)
    shown, soc0 = CLEAN.apply(drive)
    assert (shown.time_s[0], soc0) == (0, 0.9)
    shown, soc0 = disturbance_named("sensors-low", config).apply(drive)
    assert (shown.time_s[0], soc0) == (-600, None)
    assert (shown.current_a[0], shown.voltage_v[0]) == pytest.approx((-0.029, 3.695))


def test_the_counter_knows_the_start_and_is_reset_by_a_full_charge(config):
    load = [{"kind": "constant", "c_rate": 1, "until_soc": 0.5}, {"kind": "cccv"}]
    load += [{"kind": "rest", "duration_s": 3600}]
    log = simulated(config.replace(cells=1), load, 1.0)
    (each,) = evaluate(config, [Trial(log)], ["cc"], [Disturbance("low", offset_c=0.02)]).runs
    (full,) = each.drive.full_steps
    assert full == np.flatnonzero(log.current_a < 0)[-1]
    error = each.counted_soc - each.drive.true_soc
    assert error[[0, full - 1]] == pytest.approx([0, -0.02 * full / 3600], abs=1e-3)
    assert each.counted_soc[[full, -1]] == pytest.approx([1, 0.98], abs=1e-4)
    assert each.figures.counter_rmse == pytest.approx(np.sqrt(np.mean(error[600:] ** 2)))


def test_for_wear_the_estimator_is_given_a_newer_cell(config):
    newer = disturbance_named("worn", config).misinformed(config).cell
    assert config.cell.capacity_ah / newer.capacity_ah == pytest.approx(0.95)
    r0_ohm = [np.array(cell.impedance.r0_ohm) for cell in (config.cell, newer)]
    assert r0_ohm[0] / r0_ohm[1] == pytest.approx(1.25, rel=1e-4)


def test_a_simulated_pack_is_scored_cell_by_cell(config):
    pack = replace(
        LOG, voltage_v=np.tile(LOG.voltage_v, 2), true_soc=np.c_[TRUE_SOC, TRUE_SOC - 0.1]
    )
    result = evaluate(config, [Trial(pack)], ["cc"], [Disturbance("told", soc0=0.9)])
    assert [row.figures.mean_error for row in result.by_log] == pytest.approx([0, 0.1], abs=1e-3)


def test_a_truth_read_off_a_rested_voltage_is_flagged(config):
    unknown = replace(LOG, true_soc=None)
    rested = replace(unknown, current_a=2.9 * (TIME_S > 5))
    (warning,) = evaluate(config, [Trial(rested)], ["cc"], [CLEAN]).warnings
    assert "never full" in warning
    assert not evaluate(config, [Trial(unknown, soc0=0.9)], disturbances=[CLEAN]).warnings


def test_a_log_with_no_truth_counts_only_for_the_voltage(config):
    trials = [Trial(LOG), Trial(replace(LOG, true_soc=None, source="loaded"))]
    found = evaluate(config, trials, disturbances=[CLEAN])
    assert "loaded: gives no true SOC" in found.warnings[0]
    known, unknown, both = (row.figures for row in found.by_log + found.overall)
    assert np.isnan(astuple(unknown)).sum() == 8
    assert unknown.voltage_rmse_v > 0
    assert both.voltage_rmse_v == pytest.approx((known.voltage_rmse_v + unknown.voltage_rmse_v) / 2)
    assert (both.rmse, both.outside_3_sigma) == (known.rmse, known.outside_3_sigma)
