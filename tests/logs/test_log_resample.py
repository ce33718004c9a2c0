"""Resampling, and checking a log against a cell."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_core.cell.schema import Limits
from bms_core.logs import resample as resampling
from bms_core.logs.log import Log
from bms_core.logs.plausible import check_against
from bms_core.logs.resample import resample
from bms_core.support.errors import BmsError


def log_of(time_s, current_a, **more):
    current_a = np.asarray(current_a, float)
    return Log(np.asarray(time_s, float), current_a, np.c_[3 - current_a, 4 - current_a], **more)


def test_mean_and_hold_by_hand():
    log = log_of([10, 10.5, 10.5, 12, 13.25], [2, 99, 4, 6, 10])
    assert resample(log, 1).time_s.tolist() == [10, 11, 12, 13]
    assert resample(log, 1).current_a.tolist() == [3, 4, 6, 9]
    assert resample(log, 1).voltage_v[:, 1].tolist() == [1, 0, -2, -5]
    assert resample(log, 1, "hold").current_a.tolist() == [2, 4, 6, 6]


def test_states_are_interpolated():
    log = log_of([0, 4], [1, 1], drawn_ah=np.array([0, 8.0]), true_soc=np.array([[1, 1], [0, 0.5]]))
    assert resample(log, 2).drawn_ah.tolist() == [0, 4, 8]
    assert resample(log, 2).true_soc[1].tolist() == [0.5, 0.75]


@given(
    st.lists(st.tuples(st.integers(0, 30), st.floats(-50, 50)), min_size=1, max_size=40),
    st.integers(1, 25),
    st.sampled_from([0, -3.3, 1.9e9]),
    st.sampled_from([1, 3, 1000]),
)
def test_against_a_fine_grid(rows, step_ticks, start_s, block_rows):
    lengths, current_a = map(np.array, zip(*rows, strict=True))
    ticks = np.r_[0, np.cumsum(lengths[:-1])]
    steps = ticks[-1] // step_ticks + 1
    fine_a = np.repeat(current_a, np.diff(ticks, append=steps * step_ticks)).reshape(steps, -1)
    log = log_of(start_s + ticks / 10, current_a)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resampling, "_BLOCK_ROWS", block_rows)
        mean, hold = (resample(log, step_ticks / 10, method) for method in ("mean", "hold"))
    assert mean.current_a == pytest.approx(fine_a.mean(axis=1), abs=1e-3 if start_s > 0 else 1e-9)
    assert hold.current_a.tolist() == fine_a[:, 0].tolist()


@pytest.mark.parametrize("start_s", [0, 0.1, 1.9e9])
@pytest.mark.parametrize("dt_s", [0.01, 0.2, 1 / 3])
def test_a_log_on_the_grid_is_unchanged(start_s, dt_s):
    log = log_of(np.round(start_s + dt_s * np.arange(1000), 6), np.sin(np.arange(1000)))
    again = resample(log, dt_s)
    assert again.time_s.tolist() == log.time_s.tolist()
    assert again.current_a.tolist() == log.current_a.tolist()


def test_a_gap_is_noted_once():
    log = resample(log_of([0, 1, 2, 300, 301], [1] * 5), 0.5)
    assert len(log.notes) == 1
    assert "298 s after 2 s" in log.notes[0]


@pytest.mark.parametrize(
    ("time_s", "dt_s", "message"),
    [
        ([0, 1e9], 0.2, "50,000,000 steps"),
        ([0, 1], 0, "positive"),
        ([0, 1], np.nan, "positive"),
        ([1, 0], 1, "backwards"),
    ],
)
def test_refusals(time_s, dt_s, message):
    with pytest.raises(BmsError, match=message):
        resample(log_of(time_s, [1, 1]), dt_s)


CELL = SimpleNamespace(
    capacity_ah=3,
    limits=Limits(min_voltage_v=2.5, max_voltage_v=4.2, max_discharge_a=20, max_charge_a=6),
)


def steady(current_a=3.0, voltage_v=(3.7,), temperature_c=25.0):
    ones = np.ones((3600, len(voltage_v)))
    return Log(np.arange(3600.0), current_a * ones[:, 0], ones * voltage_v, ones * temperature_c)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (steady(voltage_v=[3700]), "millivolts"),
        (steady(voltage_v=[22.2]), "pack of about 6"),
        (steady(voltage_v=[0.0037]), "check --voltage-columns"),
        (steady(current_a=3000), "milliamperes"),
        (steady(current_a=150), "milliamperes"),
        (steady(temperature_c=298), "--temperature-unit"),
    ],
)
def test_wrong_units_are_refused(log, message):
    with pytest.raises(BmsError, match=message):
        check_against(log, CELL)


def test_faulty_samples_and_a_dead_channel_pass():
    log = steady(voltage_v=[3.7, 0])
    log.current_a[::50] = log.voltage_v[::50] = log.temperature_c[::50] = 1e6
    assert check_against(log, CELL) is None
