"""Cyclers' habits: several times, pauses, auxiliary sensors, and charge in place of current."""

import struct
import zipfile

import numpy as np
import pytest
from log_reading import read
from test_log_signals import CURRENT_A, TIME_S, VOLTAGE_V, csv, said, table

from bms_core import BmsError, read_log, resample
from bms_core.logs.headings import meaning_of

ROWS = np.arange(len(TIME_S))
STEPS = {
    "even": np.full(len(ROWS), 10**7),
    "none before the first": np.sign(ROWS) * 10**7,
    "jitter": 10**7 + ROWS * 37 % 11,
    "a change of rate": np.where(ROWS < 50, 10**6, 10**7),
    "one long": np.where(ROWS == 50, 10**9, 10**7),
}


@pytest.mark.parametrize("options", [{}, {"backwards": "sort"}])
@pytest.mark.parametrize("clock", ["time_s", "t", "unix_time"])
@pytest.mark.parametrize("steps", STEPS)
def test_the_length_of_each_step_is_no_clock(steps, clock, options):
    times = {"elapsed_us": STEPS[steps], clock: TIME_S + 1.7e9 * (clock == "unix_time")}
    log = read(csv(**times, current_a=CURRENT_A, voltage_v=VOLTAGE_V), **options)
    assert list(log.time_s - log.time_s[0]) == list(TIME_S)
    assert list(log.current_a) == list(CURRENT_A)


@pytest.mark.parametrize("steps", ["even", "none before the first", "jitter"])
def test_lengths_of_steps_alone_are_refused(steps):
    with pytest.raises(BmsError, match=r"'elapsed_us'.*length of each step"):
        read(csv(elapsed_us=STEPS[steps], current_a=CURRENT_A, voltage_v=VOLTAGE_V))


def test_damage_to_the_true_clock_is_mended_or_named():
    signals = {"elapsed_us": STEPS["jitter"], "current_a": CURRENT_A, "voltage_v": VOLTAGE_V}
    text = csv(**signals, time_s=TIME_S)
    assert read(text.replace("\t500.0", "\t470.0")).time_s[-1] == TIME_S[-1]
    with pytest.raises(BmsError, match="line 52: 'oops' under 'time_s' is not a time"):
        read(text.replace("\t500.0", "\toops"))


@pytest.mark.parametrize("other", [{"T": 25 + ROWS / 100}, {"duration": ROWS // 40}])
def test_a_time_that_starts_again_is_not_swapped_for_a_mere_rise(other):
    with pytest.raises(BmsError, match="'time_s' runs backwards"):
        read(csv(time_s=TIME_S % 600, current_a=CURRENT_A, voltage_v=VOLTAGE_V, **other))


def neware(lead_s, start="2024-05-14T09:00", unit="s", **options):
    """An export whose wall clock is ahead of its test time by `lead_s`."""
    dates = np.datetime64(start, "s") + (TIME_S + lead_s).astype(int)
    headings = ["DataPoint", "Total Time(s)", "Current(A)", "Voltage(V)", "Date"]
    dates = np.datetime_as_string(dates, unit)
    return read(table(headings, ROWS, TIME_S, -CURRENT_A, VOLTAGE_V, dates), **options)


def test_pauses_are_put_back_and_a_clock_set_back_takes_no_time_off():
    paused_s = 500 * (ROWS > 5) + 90000 * (ROWS > 65)
    log = neware(paused_s - 175 * (ROWS > 20))
    assert list(log.time_s) == list(TIME_S + paused_s)
    assert "2 pauses of 90500 s in all that only the wall clock shows, first after 50" in said(log)
    assert list(neware(paused_s, time_column="Total Time(s)").time_s) == list(TIME_S)


@pytest.mark.parametrize(
    ("heading", "start", "unit_s"), [("Date", 45426, 86400), ("Unix Time", 1.7e12, 1e-3)]
)
def test_a_pause_by_dates_that_are_numbers(heading, start, unit_s):
    time_s = TIME_S + 500 * (ROWS > 5)
    headings = ["Test Time (s)", "Current(A)", "Voltage(V)", heading]
    log = read(table(headings, TIME_S, -CURRENT_A, VOLTAGE_V, start + time_s / unit_s))
    assert log.time_s == pytest.approx(time_s)


@pytest.mark.parametrize("pause_s", [60, 5000])
def test_no_charge_flows_in_a_pause_under_load(pause_s):
    log = neware(pause_s * (ROWS > 20))
    assert log.time_s[-1] == TIME_S[-1] + pause_s
    assert resample(log, 1.0).current_a[:-1].sum() == pytest.approx(10 * CURRENT_A[:-1].sum())


@pytest.mark.parametrize(
    "clock",
    [
        {"lead_s": 0, "unit": "m"},
        {"lead_s": 0, "unit": "D", "start": "2024-05-14T23:50"},
        {"lead_s": 4000 * (ROWS == 30) - 4000 * (ROWS == 70)},
        {"lead_s": ROWS * 7 % 3},
        {"lead_s": 3600 * (TIME_S >= 600), "start": "2024-03-31T01:50"},
    ],
    ids=["whole minutes", "whole days", "stray dates", "jitter", "summer time"],
)
def test_a_poor_wall_clock_shows_no_pause(clock):
    assert list(neware(**clock).time_s) == list(TIME_S)


@pytest.mark.parametrize(
    "heading",
    ["aux1_temperature_degC", "aux_temperature_degC", "aux-1_temperature_degC", "Aux_CH T1(℃)"],
)
def test_an_auxiliary_sensor(heading):
    headings = ["total_time_s", "current_mA", "voltage_V", "aux1_voltage_V", heading]
    log = read(table(headings, TIME_S, -1000 * CURRENT_A, VOLTAGE_V, -7e-5, 26.5))
    assert (log.cells, log.temperature_c[0, 0]) == (1, 26.5)


@pytest.mark.parametrize(
    "heading", ["Aux. ?T(?)", "aux1_temperature_setpoint_degC", "dQ/dV(mAh/V)"]
)
def test_a_derived_column_is_no_signal(heading):
    assert meaning_of(heading) is None


def workbook(path, **sheets):
    """The least that makes an .xlsx."""
    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    text, number = '<c t="inlineStr"><is><t>{}</t></is></c>', "<c><v>{}</v></c>"
    listed = links = ""
    with zipfile.ZipFile(path, "w") as book:
        for n, (name, rows) in enumerate(sheets.items(), 1):
            cells = (
                "".join((text if isinstance(c, str) else number).format(c) for c in row)
                for row in rows
            )
            body = "".join(f"<row>{row}</row>" for row in cells)
            book.writestr(
                f"xl/worksheets/{n}.xml", f"<worksheet><sheetData>{body}</sheetData></worksheet>"
            )
            listed += f'<sheet name="{name}" sheetId="{n}" r:id="r{n}"/>'
            links += (
                f'<Relationship Id="r{n}" Type="{office}/worksheet" Target="worksheets/{n}.xml"/>'
            )
        book.writestr(
            "xl/workbook.xml", f'<workbook xmlns:r="{office}"><sheets>{listed}</sheets></workbook>'
        )
        book.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        root = f'<Relationship Id="r" Type="{office}/officeDocument" Target="xl/workbook.xml"/>'
        book.writestr("_rels/.rels", f"<Relationships>{root}</Relationships>")
    return path


def test_temperatures_on_sheets_of_their_own(tmp_path):
    record = [["DataPoint", "Total Time(s)", "Current(A)", "Voltage(V)"]]
    record += zip(ROWS, TIME_S, -CURRENT_A, VOLTAGE_V, strict=True)
    top, sensed = (
        [["Single temperature"], ["DataPoint", "T1(℃)"]],
        list(zip(ROWS, 20 + ROWS / 8, strict=True)),
    )
    sheets = {"record": record, "auxTemp": top + sensed[:70], "auxTemp_1": top + sensed[:69:-1]}
    log = read_log(workbook(tmp_path / "test.xlsx", **sheets))
    assert list(log.temperature_c[:, 0]) == list(20 + ROWS / 8)


STEP_MAH = -CURRENT_A * 10 / 3.6


@pytest.mark.parametrize(("heading", "scale"), [("dq/mA.h", 1), ("dQ/C", 3.6)])
def test_the_current_from_the_charge_of_each_step(heading, scale):
    rows = np.sort(np.r_[ROWS, 20])  # a time that repeats
    step = scale * STEP_MAH[rows] * (np.diff(rows, prepend=-1) > 0)
    log = read(table(["time/s", heading, "Ewe/V"], TIME_S[rows], step, VOLTAGE_V[rows]))
    assert log.current_a == pytest.approx(CURRENT_A[rows])
    assert "over the time since the row before" in said(log)


def test_a_measured_current_comes_before_the_charge():
    log = read(
        table(["time/s", "dq/mA.h", "Ewe/V", "I/mA"], TIME_S, "", VOLTAGE_V, -1000 * CURRENT_A)
    )
    assert log.current_a == pytest.approx(CURRENT_A)


FLAGS, TIME, DQ, EWE, TEMPERATURE = 1, 4, 7, 6, 462
MPR_COLUMNS = {
    FLAGS: ("u1", 3),
    TIME: ("<f8", TIME_S),
    DQ: ("<f8", STEP_MAH),
    EWE: ("<f4", VOLTAGE_V),
    TEMPERATURE: ("<f4", 31),
    # No release of EC-Lab has these. The low byte of the first is that of the voltage.
    0x7006: ("<f8", 9),
    0x7101: ("<f8", 9),
    0x7102: ("<u2", 9),
}


def mpr(*identifiers, version=0):
    records = np.zeros(len(ROWS), [(str(n), MPR_COLUMNS[n][0]) for n in identifiers])
    for n in identifiers:
        records[str(n)] = MPR_COLUMNS[n][1]
    count = len(identifiers)
    data = struct.pack(f"<I{'B' if version else 'H'}{count}H", len(ROWS), count, *identifiers)
    data = data.ljust(403 + version if version else 1007, b"\0") + records.tobytes()
    sizes = (len(data), version) if version else (0xFFFF_FFFF, len(data), 0, 11)
    module = b"MODULE" + b"VMP data".ljust(35) + struct.pack(f"<{len(sizes)}I", *sizes)
    return b"BIO-LOGIC MODULAR FILE\x1a".ljust(48) + bytes(4) + module + b"05/14/24" + data


@pytest.mark.parametrize("version", [0, 2, 3])
@pytest.mark.parametrize(
    "identifiers",
    [
        (FLAGS, TIME, DQ, EWE, TEMPERATURE),
        (FLAGS, 0x7006, TIME, DQ, EWE, TEMPERATURE),
        (FLAGS, TIME, 0x7006, DQ, EWE, 0x7101, TEMPERATURE),
        (FLAGS, TIME, DQ, EWE, 0x7006, 0x7102, TEMPERATURE),
    ],
)
def test_an_mpr_with_columns_that_are_not_known(identifiers, version):
    log = read(mpr(*identifiers, version=version))
    assert list(log.time_s) == list(TIME_S)
    assert log.current_a == pytest.approx(CURRENT_A)
    assert log.voltage_v[:, 0] == pytest.approx(VOLTAGE_V)
    assert np.all(log.temperature_c == 31)


def test_an_mpr_column_whose_place_is_in_doubt_is_not_guessed():
    log = read(mpr(TIME, DQ, EWE, 0x7006, TEMPERATURE, 0x7102))
    assert log.temperature_c is None
    assert "warning: Temperature/°C cannot be found" in said(log)
    with pytest.raises(BmsError, match=r"Ewe/V cannot be found.*export the file from EC-Lab"):
        read(mpr(TIME, DQ, 0x7006, EWE, 0x7102))
    with pytest.raises(BmsError, match=r"version 9 .*export it from EC-Lab"):
        read(mpr(TIME, DQ, EWE, version=9))
