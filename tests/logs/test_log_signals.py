"""Headings, time, sign, counters and channels."""

import numpy as np
import pytest
from log_reading import read

from bms_core.logs.headings import Role, meaning_of
from bms_core.support.errors import BmsError


def csv(**columns):
    return table(list(columns), *columns.values())


def table(headings, *columns):
    rows = np.broadcast_arrays(*(np.asarray(column, object) for column in columns))
    return "\n".join("\t".join(map(str, row)) for row in [headings, *zip(*rows, strict=True)])


def said(log):
    return "\n".join(log.notes)


TIME_S = np.arange(120) * 10.0
CURRENT_A = np.tile(np.repeat([0.0, 3.6, 0.0, -1.8], 15), 2)
VOLTAGE_V = 3.7 - 0.03 * CURRENT_A
DRAWN_AH = np.r_[0, np.cumsum(CURRENT_A[1:])] / 360


@pytest.mark.parametrize(
    ("heading", "role", "unit"),
    [
        ("Test Time / s", Role.TIME, "s"),
        ("test_time_millisecond", Role.TIME, "ms"),
        ("Test (Min)", Role.TIME, "min"),
        ("~Time[h]", Role.TIME, "h"),
        ("Relative Time(h:min:s.ms)", Role.TIME, "s"),
        ("Total Time, (h:m:s)", Role.TIME, "s"),
        ("Unix Time / s", Role.CLOCK, "s"),
        ("<I>/mA", Role.CURRENT, "mA"),
        ("Cur(mA)", Role.CURRENT, "mA"),
        ("Current, A", Role.CURRENT, "A"),
        ("CURRENT (µA)", Role.CURRENT, "uA"),
        ("CurrentmA", Role.CURRENT, "mA"),
        ("mAmps", Role.CURRENT, "mA"),
        ("Ewe/V", Role.VOLTAGE, "V"),
        ("Cell 12 Voltage (mV)", Role.CELL_VOLTAGE, "mV"),
        ("Aux_Voltage_3(V)", Role.CELL_VOLTAGE, "V"),
        ("Aux_Temperature(¡æ)_1", Role.TEMPERATURE, "C"),
        ("Temperature (Â°C)", Role.TEMPERATURE, "C"),
        ("T1(℃)", Role.TEMPERATURE, "C"),
        ("Surface Temperature T2 / degC", Role.TEMPERATURE, "C"),
        ("T [K]", Role.TEMPERATURE, "K"),
        ("Q discharge/mA.h", Role.DISCHARGED, "mAh"),
        ("Amp-hr", Role.NET, "Ah"),
    ],
)
def test_headings(heading, role, unit):
    meaning = meaning_of(heading)
    assert (meaning.role, meaning.unit.name) == (role, unit)


@pytest.mark.parametrize(
    "heading", ["Step Time (s)", "dV/dt(V/s)", "I Range", "control/mA", "End Voltage(V)", "Power"]
)
def test_lookalikes_are_not_signals(heading):
    assert meaning_of(heading) is None


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        (["0d 23:59:59.5", "1d 00:00:01"], [86399.5, 86401]),
        (["99:00:00", "100:00:00:250"], [356400, 360000.25]),
        (['="0:59.5"', "1:02:00:00"], [59.5, 93600]),
        (["23:59:58", "00:00:02"], [86398, 86402]),
        (["2031-02-28T23:59:59.5Z", "2031-03-01T01:00:01+01:00"], [0, 1.5]),
        (["5/13/2031 11:59:59 AM", "5/13/2031 12:00:01 PM"], [0, 2]),
        (["31.01.2031 23:59:59", "01.02.2031 00:00:01"], [0, 2]),
        (["30-Nov-31 11:59:59 PM", "01-Dec-31 12:00:01 AM"], [0, 2]),
        (["Mar 4, 2031 10:00:00", "Mar 5, 2031 10:00:00"], [0, 86400]),
    ],
)
def test_spellings_of_time(times, seconds):
    assert read(csv(Time=times, Current=0, Voltage=3.7)).time_s.tolist() == seconds


def test_dates_that_read_both_ways_are_reported_and_can_be_settled():
    text = csv(Date=["01/02/2031 23:59:59", "02/02/2031 00:00:01"], Current=0, Voltage=3.7)
    assert read(text).time_s[1] == 2
    assert "took day first" in said(read(text))
    assert read(text, date_order="mdy").time_s[1] == 30 * 86400 + 2


def test_date_and_time_in_two_columns():
    text = csv(Date=["2031-01-05", "2031-01-07"], Time=["17:00:00", "09:00:00"], I=0, U=3.7)
    assert read(text).time_s.tolist() == [0, 40 * 3600]


def test_the_wall_clock_gives_the_unit_of_time_and_stands_in_for_step_time():
    clock = [f"2031-01-05 10:0{minute}:00" for minute in range(6)]
    minutes = read(csv(TestTime=range(6), Date=clock, Current=0, Voltage=3.7))
    steps = read(csv(Time=[0, 60, 120, 0, 60, 120], Date=clock, Current=0, Voltage=3.7))
    assert minutes.time_s.tolist() == steps.time_s.tolist() == [0, 60, 120, 180, 240, 300]


def test_time_running_backwards():
    stray = read(csv(time_s=[5, 6, 0, 7], current_a=1, voltage_v=3.7))
    assert stray.time_s.tolist() == [5, 6, 6, 7]
    assert "backwards for a moment at line 4" in said(stray)
    text = csv(time_s=[4, 5, 6, 1, 2, 3], current_a=range(6), voltage_v=3.7)
    with pytest.raises(BmsError, match=r"line 5: .* runs backwards, from 6 to 1 s"):
        read(text)
    assert read(text, backwards="join").time_s.tolist() == [4, 5, 6, 7, 8, 9]
    assert read(text, backwards="sort").current_a.tolist() == [3, 4, 5, 0, 1, 2]


def test_a_gap_is_reported_but_a_change_of_rate_is_not():
    gap = read(csv(time_s=[0, 1, 2, 500, 501], current_a=1, voltage_v=3.7))
    assert "a gap in time of 498 s after 2 s" in said(gap)
    assert read(csv(time_s=[0, 1, 2, 62, 122, 123], current_a=1, voltage_v=3.7)).notes == ()


@pytest.mark.parametrize("factor", [1, -1])
def test_the_voltage_settles_the_sign_even_a_sample_late(factor):
    log = read(csv(Time=TIME_S, Current=factor * CURRENT_A, Voltage=np.roll(VOLTAGE_V, 1)))
    assert log.current_a.tolist() == CURRENT_A.tolist()


def test_a_plain_log_is_flipped_only_on_request():
    text = csv(time_s=TIME_S, current_a=-CURRENT_A, voltage_v=VOLTAGE_V)
    assert read(text).current_a.tolist() == (-CURRENT_A).tolist()
    assert "give --sign charge-positive" in said(read(text))
    assert read(text, sign="charge-positive").current_a.tolist() == CURRENT_A.tolist()


def test_a_steady_current_needs_a_drift_a_format_or_the_flag():
    flat = {"Current": 2.0, "Voltage": 3.7}
    with pytest.raises(BmsError, match="--sign"):
        read(csv(Time=TIME_S, **flat))
    assert read(csv(Time=TIME_S, **flat), sign="discharge-positive").current_a[0] == 2
    assert read(csv(test_time_second=TIME_S, **flat)).current_a[0] == -2
    assert read(csv(Time=TIME_S, Current=2.0, Voltage=3.7 - TIME_S / 1e4)).current_a[0] == 2


def test_an_unsigned_current_takes_its_direction_or_is_refused():
    signals = {"Time": TIME_S, "Current": abs(CURRENT_A), "Voltage": VOLTAGE_V}
    states = np.array(["Rest", "CC_DChg", "CC_Chg"])[np.sign(CURRENT_A).astype(int)]
    counters = {
        "disAh": np.cumsum(CURRENT_A.clip(0)) / 360,
        "chgAh": np.cumsum((-CURRENT_A).clip(0)) / 360,
    }
    for log in (
        read(csv(**signals, Status=states)),
        read(csv(**signals, Phase=states), state_column="Phase"),
        read(csv(**signals, **counters)),
    ):
        assert log.current_a.tolist() == CURRENT_A.tolist()
    with pytest.raises(BmsError, match="--state-column"):
        read(csv(**signals))


PER_STEP_AH = np.cumsum(CURRENT_A.reshape(-1, 15), axis=1).ravel() / 360


@pytest.mark.parametrize("counter_ah", [5 - DRAWN_AH, DRAWN_AH, -PER_STEP_AH, abs(PER_STEP_AH)])
def test_counters_become_net_and_cumulative(counter_ah):
    log = read(csv(Time=TIME_S, Current=-CURRENT_A, Voltage=VOLTAGE_V, Capacity=counter_ah))
    assert log.drawn_ah == pytest.approx(DRAWN_AH)


def test_a_counter_that_disagrees_is_left_out_and_can_expose_a_unit():
    signals = {"Current": -CURRENT_A, "Voltage": VOLTAGE_V}
    assert read(csv(Time=TIME_S, **signals, Ah=-1.5 * DRAWN_AH)).drawn_ah is None
    mislabelled = csv(Time_s=TIME_S / 60, **signals, Ah=-DRAWN_AH)
    assert "a unit is wrong" in said(read(mislabelled))


def test_cell_voltages_are_taken_only_if_they_add_up_to_the_pack():
    base = {"Time": [0, 1], "Current": 0}
    cells = {"Cell_10": 3.3, "Cell_8": 3.1, "Cell_9": 3.2, "Cell_11": 0}
    assert read(csv(**base, Voltage=9.6, **cells)).voltage_v[0].tolist() == [3.1, 3.2, 3.3]
    assert read(csv(**base, Voltage=12.8, **cells)).voltage_v[0].tolist() == [3.1, 3.2, 3.3, 0]
    electrodes = read(csv(**base, Voltage=3.7, V1=3.0, V2=2.5))
    assert electrodes.voltage_v[0].tolist() == [3.7]
    assert "do not add up" in said(electrodes)


def test_temperatures():
    base = {"Time": [0, 1], "Current": 0, "V1": 3.5, "V2": 3.5, "V3": 3.5, "V4": 3.5}
    assert read(csv(**base, T1=20, T2=30)).temperature_c[0].tolist() == [20, 20, 30, 30]
    assert read(csv(**base, Ambient_Temp=5, Cell_Temp=9)).temperature_c[0].tolist() == [9] * 4
    placed = read(csv(**base, T1=20, T2=30), temperature_columns=["T2", "T1", "T1", "T1"])
    assert placed.temperature_c[0].tolist() == [30, 20, 20, 20]
    with pytest.raises(BmsError, match="one column is given for two signals"):
        read(csv(**base), time_column="1", temperature_columns=["1"])
    assert read(csv(**base, T1=0)).temperature_c is None
    assert read(csv(**base), temperature_c=-5).temperature_c.tolist() == [[-5] * 4] * 2
    assert read(csv(**base, T1=20), temperature_c=-5).temperature_c[0, 0] == 20
    at_freezing = csv(time_s=[0, 1], current_a=0, voltage_v=3.5, temperature_c=0)
    assert read(at_freezing).temperature_c.tolist() == [[0], [0]]
