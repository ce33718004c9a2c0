"""Exports that were once refused or misread, against the values that go with them."""

import csv
import json
import shlex

import pytest

from bms_core import read_log
from conftest import DATA


def rows_of(name):
    table = DATA.parent / name / "expected.tsv"
    lines = table.read_text().splitlines() if table.exists() else []
    return [row | {"folder": table.parent} for row in csv.DictReader(lines, delimiter="\t")]


LOGS, TRACES = rows_of("odd-logs"), rows_of("odd-traces")
MESSAGES = {
    "bms_dead_cells.csv": "cells 13, 14, 15, 16 read about 0 V",
    "clock_springs_forward.csv": "clock change",
    "biologic_no_current.mpt": "no column for current",
    "biologic_no_current_spaces.mpt": "--current-column",
    "home_assistant_long.csv": "one signal to a row",
    "ardupilot_two_batteries.csv": "2 batteries are interleaved",
    "candump.log": "raw CAN trace, which must be decoded first",
    "sna_all_ones.log": "3 values are marked as not available",
    "sna_value_table.log": "4 values are marked as not available",
    "j1939_not_available.log": "4 values are marked as not available",
    "two_buses.log": "--where bus=can0 or --where bus=can1",
    "candump_no_time.txt": "candump trace without times; record it with -L or -ta",
}


def test_the_exports_are_there(data):
    assert len(LOGS) >= 30
    assert len(TRACES) >= 25


@pytest.mark.parametrize("row", LOGS + TRACES, ids=lambda row: row["file"])
def test_each_gives_its_values_or_its_message(row, bms):
    folder = row["folder"]
    flags = [folder / flag if flag.endswith(".dbc") else flag for flag in shlex.split(row["flags"])]
    done = bms("convert", folder / row["file"], "-o", "out.csv", *flags, "--json")
    # "or:" offers a message in place of the values.
    if row["message_expected"] and not row["message_expected"].startswith("or:"):
        assert MESSAGES[row["file"]] in done.out + done.err
    if not row["span_s"] or row["file"] == "home_assistant_long.csv":
        assert done.code == 2
        return
    assert done.code == 0, done.err
    log, notes = read_log("out.csv"), json.loads(done.out)["notes"]
    found = log.time_s[-1] - log.time_s[0], log.voltage_v[0, 0], log.current_a[-1], log.cells
    wanted = [float(row[key]) for key in ("span_s", "first_voltage_v", "last_current_a", "cells")]
    assert list(found) == pytest.approx(wanted, rel=1e-4), notes
    if row["temperature_c"]:
        assert log.temperature_c[0, 0] == pytest.approx(float(row["temperature_c"])), notes
