"""`bms fit`, `tune` and `evaluate` pass on each of the reader's warnings that applies to them."""

import known_cell as known
import numpy as np
import polars as pl
import pytest

from bms_core import load_cell, read_log, save_cell
from bms_core.cell.scale import scale_cell
from bms_core.logs.notes import NoteKind

COMMANDS = {
    "fit": "fit log.csv --capacity-ah 5 --rc-pairs 1 -o out.toml",
    "tune": "tune log.csv --cell cell.toml --dt 5 --tries 1 -o out.toml",
    "evaluate": "evaluate log.csv --cell cell.toml --dt 5 --scenario clean",
}
DRIVE = known.run_cell(known.drive_a(1))
TABLE = pl.DataFrame(
    {"time_s": DRIVE.time_s, "current_a": DRIVE.current_a, "voltage_v": DRIVE.voltage_v[:, 0]}
)
TIME_S = pl.col("time_s")


@pytest.fixture(params=COMMANDS)
def warnings_for(request, bms):
    save_cell(scale_cell(load_cell("panasonic-18650pf"), known.CAPACITY_AH), "cell.toml")

    def run(table):
        table.write_csv("log.csv")
        done = bms(*COMMANDS[request.param].split())
        assert done.code == 0, done.err
        return done.err

    return run


def test_empty_voltages_are_reported(warnings_for):
    voltage_v = pl.when(~TIME_S.is_between(1000, 3999)).then("voltage_v")
    said = warnings_for(TABLE.with_columns(voltage_v))
    assert "log.csv: warning: 'voltage_v' is empty in 3,000 rows" in said


def test_a_coarse_time_is_reported(warnings_for):
    said = warnings_for(TABLE.with_columns(TIME_S // 2 * 2))
    assert "log.csv: warning: 'time_s' is too coarse" in said


def test_a_gap_that_no_counter_bridges_is_reported(warnings_for):
    said = warnings_for(TABLE.filter(~TIME_S.is_between(2000, 2058)))
    assert "log.csv: warning: a gap in time of 60 s" in said


def test_gaps_and_sparse_rows_that_the_counter_bridges_are_not(warnings_for):
    drawn_ah = (np.cumsum(DRIVE.current_a) - DRIVE.current_a) / 3600
    logged = ~TIME_S.is_between(2000, 3500)
    # The last row before the gap is at rest, so holding it misses all that the gap draws.
    current_a = pl.col("current_a") * (TIME_S != 1999)
    said = warnings_for(TABLE.with_columns(current_a, Ah=drawn_ah).filter(logged))
    assert {note.kind for note in read_log("log.csv").notes} == {NoteKind.GAP, NoteKind.SPARSE_ROWS}
    assert "log.csv: warning:" not in said
