"""Logs land on the right SOC, however they were recorded."""

from dataclasses import replace

import known_cell as known
import numpy as np
import pytest

from bms_core.logs.resample import resample
from bms_core.logs.trials import Trial, record
from bms_core.logs.true_soc import RestCurve, place

AXIS = np.linspace(0, 1, 101)
CURVE = RestCurve(AXIS, known.ocv_v(AXIS))


def placed(log, **given):
    return place(record(Trial(log, **given)), known.CAPACITY_AH, CURVE)


def counted(log, soc0=1.0):
    return soc0 - np.cumsum(log.current_a)[:-1] / 3600 / known.CAPACITY_AH


def keeping(log, rows, counter):
    drawn_ah = (np.cumsum(log.current_a) - log.current_a) / 3600
    columns = {name: getattr(log, name)[rows] for name in ("time_s", "current_a", "voltage_v")}
    return replace(log, **columns, temperature_c=None, drawn_ah=drawn_ah[rows] if counter else None)


@pytest.mark.parametrize(("counter", "tolerance"), [(True, 1e-4), (False, 0.01)])
def test_discharges_left_out_of_a_pulse_test_are_restored(counter, tolerance):
    whole = known.run_cell(known.pulses_a())
    logged = np.flatnonzero(whole.time_s % 1950 < 470)
    result = placed(keeping(whole, logged, counter))
    logged = logged[logged % 1950 < 469]
    assert result.soc[logged[:-1]] == pytest.approx(counted(whole)[logged[:-1]], abs=tolerance)
    assert not result.record.measured[600:1900].any()


def test_a_test_that_opens_with_a_charge_is_full_where_the_charge_ends():
    current_a = np.append(known.steps((0, 60), (-0.5, 4680), (-0.05, 3600)), known.pulses_a())
    log = known.run_cell(current_a, soc0=0.3)
    result = placed(log)
    assert result.soc == pytest.approx(counted(log, 0.3), abs=1e-3)
    assert result.how.startswith("full at 83")


def test_a_cold_drive_that_opens_under_load_is_full():
    log = known.run_cell(known.drive_a(1)[10:], temperature_c=-15.0)
    assert placed(log).soc == pytest.approx(counted(log), abs=1e-6)


def test_a_drive_from_part_charge_is_placed_by_its_voltage_unless_told():
    log = known.run_cell(known.drive_a(1, depth=0.5), soc0=0.7)
    assert placed(log).soc == pytest.approx(counted(log, 0.7), abs=0.005)
    told = placed(log, soc0=0.8, soc_end=0.25).soc
    assert (told[0], told[-1]) == pytest.approx((0.8, 0.25))


def test_a_sparse_step_takes_the_current_of_the_sample_that_closes_it():
    whole = known.run_cell(known.steps((0, 61), (0.5, 3600), (0, 600)))
    result = placed(keeping(whole, np.arange(0, len(whole.time_s), 60), counter=False))
    assert result.record.current_a[[59, 60, 3659, 3660]] == pytest.approx([0, 2.5, 2.5, 0])
    assert result.soc[-1] == pytest.approx(0.5)


def test_a_dense_log_is_recorded_as_it_is_resampled_and_a_constant_stays_exact():
    even = known.run_cell(known.drive_a(1, depth=0.1))
    log = replace(even, time_s=np.cumsum(np.random.default_rng(0).uniform(0, 2, len(even.time_s))))
    steps, resampled = record(Trial(log)), resample(log, 1.0)
    assert steps.current_a == pytest.approx(resampled.current_a[:-1])
    assert steps.voltage_v == pytest.approx(resampled.voltage_v[:-1, 0])
    assert set(steps.temperature_c) == {25}


def test_a_slow_charge_whose_count_falls_short_is_stretched_to_full():
    log = known.run_cell(known.slow_a())
    short = replace(log, current_a=np.where(log.current_a < 0, 0.9, 1) * log.current_a)
    assert placed(short, ocv=True).soc == pytest.approx(counted(log), abs=0.005)
