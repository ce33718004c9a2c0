"""What the samples show, where the headings mislead or say nothing."""

import numpy as np
import pytest
from log_reading import read
from test_log_signals import CURRENT_A, DRAWN_AH, TIME_S, VOLTAGE_V, csv, said, table

from bms_core import BmsError, Log, read_log, resample


@pytest.mark.parametrize("factor", [1, -1])
def test_capitalised_plain_headings_follow_the_voltage(factor):
    log = read(csv(Time_s=TIME_S, Current_A=factor * CURRENT_A, Voltage_V=VOLTAGE_V))
    assert log.current_a.tolist() == CURRENT_A.tolist()
    assert bool(log.notes) == (factor < 0)


def test_capitalised_plain_headings_are_plain_if_nothing_says_otherwise():
    assert read(csv(Time_s=TIME_S, Current_A=2.0, Voltage_V=3.7)).current_a[0] == 2


def test_a_state_column_counts_beside_plain_headings():
    states = np.array(["R", "D", "C"])[np.sign(CURRENT_A).astype(int)]
    for current_a in (abs(CURRENT_A), -CURRENT_A):
        text = csv(time_s=TIME_S, current_a=current_a, voltage_v=VOLTAGE_V, phase=states)
        assert read(text, state_column="phase").current_a.tolist() == CURRENT_A.tolist()


def test_a_plain_discharge_with_the_wrong_sign_is_warned_of():
    log = read(csv(time_s=TIME_S, current_a=-2.0, voltage_v=4.1 - TIME_S / 1000))
    assert "give --sign charge-positive" in said(log)


def test_a_step_across_a_gap_has_no_vote():
    time_s = np.arange(60) + 7200 * (np.arange(60) // 20)
    falling_v = 4.0 - 0.01 * (np.arange(60) % 20)
    current_a = np.where(np.arange(60) % 20 < 17, 3.0, 0.0)
    log = read(csv(Time=time_s, Current=-current_a, Voltage=falling_v - 0.03 * current_a))
    assert log.current_a.tolist() == current_a.tolist()


def test_headings_split_on_spaces_must_line_up():
    rows = "".join(f"{t} {3.7 - 0.03 * i} {i}\n" for t, i in zip(TIME_S, CURRENT_A, strict=True))
    log = read("Time (s) Voltage (V) Current (A)\n" + rows)
    assert log.current_a.tolist() == CURRENT_A.tolist()
    with pytest.raises(BmsError, match="another count of words"):
        read("Time Loaded Volts Drawn Amps\n" + rows)
    with pytest.raises(BmsError, match="no column for current or voltage"):
        read("Time\tLoaded Volts\tDrawn Amps\n" + rows.replace(" ", "\t"))


@pytest.mark.parametrize("per_s", [1 / 3600, 1 / 60, 1, 1e3, 1e6])
@pytest.mark.parametrize("per_a", [1, 1000])
def test_bare_units_follow_the_counter(per_s, per_a):
    columns = TIME_S * per_s, CURRENT_A * per_a, VOLTAGE_V, DRAWN_AH
    log = read(table(["Time", "Current", "Voltage", "Capacity (Ah)"], *columns))
    assert log.time_s == pytest.approx(TIME_S)
    assert log.current_a == pytest.approx(CURRENT_A)
    assert ("warning: took" in said(log)) == (per_s != 1 or per_a != 1)


def full_discharge(per_s):
    time_s = np.arange(0, 3600, 2.0)
    current_a = 3.0 * (time_s > 10)
    return csv(
        Time=time_s * per_s, Current=current_a, Voltage=4.2 - time_s / 3e3 - 0.04 * current_a
    )


def test_bare_time_follows_what_a_cell_can_hold():
    for per_s in (1, 1e3, 1e6):
        assert read(full_discharge(per_s)).time_s[-1] == pytest.approx(3598)
    assert "warning" not in said(read(full_discharge(1)))
    assert "empties too fast" in said(read(full_discharge(1 / 3600)))
    assert read(full_discharge(1e3), time_unit="s").time_s[-1] == 3598e3


def test_amperes_beside_millivolts_stay_amperes():
    log = read(csv(Time=TIME_S, Current=10 * CURRENT_A, V1=1000 * VOLTAGE_V, V2=1000 * VOLTAGE_V))
    assert log.current_a.max() == 36


@pytest.mark.parametrize(
    ("second_v", "warning"), [(0, "about 0 V"), (-1.0, "below 0 V"), (7.4, "a sum of cells")]
)
def test_a_channel_that_is_no_cell_is_named(second_v, warning):
    log = read(csv(Time=TIME_S, Current=CURRENT_A, V1=VOLTAGE_V, V2=second_v, V3=VOLTAGE_V))
    assert any("cell 2 reads" in note and warning in note for note in log.notes)


def test_interleaved_batteries():
    which = np.arange(120) % 2
    signals = {"Time": TIME_S, "Current": CURRENT_A, "Voltage": VOLTAGE_V + 0.3 * which}
    assert "as if 2 batteries were interleaved" in said(
        read(csv(**signals), sign="charge-positive")
    )
    text = csv(**signals, Channel=which)
    with pytest.raises(BmsError, match="--where 'Channel=0'"):
        read(text)
    assert read(text, where="Channel=1").voltage_v[:, 0] == pytest.approx(VOLTAGE_V[1::2] + 0.3)
    with pytest.raises(BmsError, match="no row has '7' there, but 0, 1"):
        read(text, where="Channel=7")


@pytest.mark.parametrize(
    ("day", "minutes", "span_min"),
    [
        ("2031-03-30", [100, 110, 180, 190, 200], 40),
        ("2031-10-26", [160, 170, 120, 130, 140], 40),
        ("2031-06-15", [100, 110, 180, 190, 200], 100),  # a pause, as no clock changes in June
    ],
)
def test_a_clock_change_takes_no_time(day, minutes, span_min):
    clock = [f"{day} {minute // 60:02}:{minute % 60:02}:00" for minute in minutes]
    assert read(csv(Timestamp=clock, Current=0, Voltage=3.7)).time_s[-1] == 60 * span_min


def test_an_odd_unit_matters_only_on_a_column_that_is_needed():
    columns = TIME_S, CURRENT_A, VOLTAGE_V, 250
    log = read(table(["Time", "Current", "Voltage", "Temp (dC)"], *columns))
    assert log.temperature_c is None
    assert "in a unit that is not known" in said(log)
    for headings in (["Time (ticks)", "I", "U"], ["Time", "I (cA)", "U"]):
        with pytest.raises(BmsError, match="the unit of"):
            read(table(headings, *columns[:3]))


def test_too_many_columns_and_too_little_memory_are_said_so(monkeypatch):
    wide = table(["Time", "Current", "Voltage", *map("x{}".format, range(4998))], *[[1, 2]] * 5001)
    with pytest.raises(BmsError, match="5,001 columns are more than the limit"):
        read(wide)

    def exhausted(*arguments, **keys):
        raise MemoryError

    monkeypatch.setattr("bms_core.logs.formats.matlab.loadmat", exhausted)
    with pytest.raises(BmsError, match="not enough memory"):
        read(b"MATLAB 5.0 MAT-file".ljust(128))


def parked(before_a, after_a, rise_v, **keys):
    time_s = np.r_[0:10, 7210:7220].astype(float)
    current_a, voltage_v = np.repeat([before_a, after_a], 10), np.repeat([3.7, 3.7 + rise_v], 10)
    return Log(time_s, current_a, voltage_v[:, None], **keys)


@pytest.mark.parametrize(
    ("log", "sleeps"),
    [
        (parked(1.0, 0.2, 0.02), True),
        (parked(1.0, 1.0, 0.02), True),
        (parked(1.0, 1.0, -0.0005), True),  # standby, read by a sensor with an offset
        (parked(1.0, 1.0, -0.3), False),  # a steady discharge that is logged on change
        (parked(1.0, 0.2, 0.02, gaps="hold"), False),
        (parked(1.0, 1.0, -0.3, gaps="sleep"), True),
        (parked(1.0, 0.2, -0.3, drawn_ah=np.repeat([0.0, 2.0], 10)), False),
        (parked(1.0, 1.0, -0.3, drawn_ah=np.zeros(20)), True),
    ],
)
def test_a_long_gap_is_sleep_unless_the_load_went_on(log, sleeps):
    assert resample(log, 1.0).current_a[3600] == (0 if sleeps else 1)
    awake = resample(log, 1.0, skip_sleep=True)
    assert len(awake.time_s) == (20 if sleeps else 7220)
    assert awake.sleep_s.tolist() == [0] * 10 + [7200] + [0] * 9 if sleeps else not awake.sleep_s


def test_an_offset_is_no_load_though_the_voltage_relaxes_overnight():
    log = parked(1.5, 1.5, -0.15)
    log.current_a[:5] = -80
    assert resample(log, 1.0).current_a[3600] == 0


def test_a_taper_that_is_logged_on_change_is_no_sleep():
    log = parked(-1.0, -0.5, 0.0, drawn_ah=np.repeat([0.0, -1.3], 10))
    assert resample(log, 1.0, skip_sleep=True).sleep_s is None


def test_a_vehicle_that_wakes_for_one_sample_sleeps_on_both_sides():
    time_s = np.r_[0:10, 1000, 2000:2010].astype(float)
    log = Log(time_s, np.linspace(1, 9, 21), np.full((21, 1), 3.7))
    assert np.count_nonzero(resample(log, 1.0, skip_sleep=True).sleep_s) == 2


def test_data_frames_read_as_files_do():
    import pandas as pd
    import polars as pl

    columns = {"Current (mA)": -1000 * CURRENT_A, "Voltage (V)": VOLTAGE_V}
    timed = columns | {"Time (s)": TIME_S}
    for frame in (
        timed,
        pl.DataFrame(timed),
        pd.DataFrame(timed).set_index("Time (s)"),
        pd.DataFrame(columns, pd.to_datetime(TIME_S + 1e9, unit="s")),
        pd.DataFrame(columns | {"Time": pd.to_timedelta(TIME_S, unit="s"), "Note": "x"}),
    ):
        log = read_log(frame)
        assert (log.time_s.tolist(), log.current_a.tolist()) == (
            TIME_S.tolist(),
            CURRENT_A.tolist(),
        )
    with pytest.raises(BmsError, match="expected a path or a data frame"):
        read_log(7)
