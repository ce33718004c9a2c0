"""Workbooks, MATLAB files and Parquet."""

import gzip
import io
import zipfile
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from log_reading import read
from scipy.io import savemat

from bms_core.logs.formats import stream
from bms_core.logs.read import log_parts
from bms_core.support.errors import BmsError

SIGNALS = {"time": [0.0, 1, 2, 3], "current": [0, -2e-9, -2e-9, 0], "voltage": [3.7, 3.6, 3.6, 3.7]}
HEADINGS = ["Test_Time(s)", "Current(A)", "Voltage(V)", "Remark"]
ROWS = [list(row) for row in zip(*SIGNALS.values(), strict=True)]
SCHEMAS = "http://schemas.openxmlformats.org"


def mat(**variables):
    file = io.BytesIO()
    savemat(file, variables, do_compression=True)
    return file.getvalue()


def xlsx(dimension="A1:D9", **sheets):
    def cell(value, place):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
        return f'<c r="{place}"><v>{value}</v></c>'

    def relations(kind, targets):
        prefix = f'Type="{SCHEMAS}/officeDocument/2006/relationships/{kind}"'
        links = "".join(f'<Relationship Id="{n}" {prefix} Target="{n}.xml"/>' for n in targets)
        return f"<Relationships>{links}</Relationships>"

    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("_rels/.rels", relations("officeDocument", ["xl/workbook"]))
        archive.writestr("xl/_rels/workbook.xml.rels", relations("worksheet", sheets))
        names = "".join(f'<sheet name="{name}" r:id="{name}"/>' for name in sheets)
        space = f'xmlns:r="{SCHEMAS}/officeDocument/2006/relationships"'
        archive.writestr(
            "xl/workbook.xml", f"<workbook {space}><sheets>{names}</sheets></workbook>"
        )
        for name, rows in sheets.items():
            body = "".join(
                f'<row r="{n}">{"".join(map(cell, row, (f"{c}{n}" for c in "ABCD")))}</row>'
                for n, row in enumerate(rows, 1)
            )
            top = f'<worksheet><dimension ref="{dimension}"/>'
            archive.writestr(f"xl/{name}.xml", f"{top}<sheetData>{body}</sheetData></worksheet>")
    return file.getvalue()


def parquet(**columns):
    file = io.BytesIO()
    pl.DataFrame(SIGNALS | columns, strict=False).write_parquet(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        mat(**SIGNALS),
        mat(test={"run": SIGNALS, "operator": "someone"}),
        gzip.compress(mat(test=SIGNALS)),
        xlsx(Info=[["Report"]], Data=[[], ["Title"], [], HEADINGS, *ROWS]),
        xlsx(Data=[HEADINGS, *ROWS, ["End of", "the", "test"]]),
        xlsx(Channel_2_1=[HEADINGS, *ROWS[:2]], Channel_2_2=[HEADINGS, *ROWS[2:]]),
        parquet(),
        parquet(time=[timedelta(seconds=n) for n in range(4)]),
        parquet(time=[datetime(2031, 1, 2, 3, 4, n) for n in range(4)]),
    ],
    ids=lambda _: "",
)
def test_formats_are_known_by_content_and_keep_small_numbers(content):
    log = read(content)
    assert log.time_s.tolist() == SIGNALS["time"]
    assert log.current_a.tolist() == [0, 2e-9, 2e-9, 0]
    assert log.voltage_v[:, 0].tolist() == SIGNALS["voltage"]


def test_structs_are_listed_and_chosen(tmp_path):
    content = mat(Data={"script1": SIGNALS, "script2": SIGNALS | {"time": [5, 6, 7, 8]}})
    assert any(note.startswith("part: read Data.script1 alone") for note in read(content).notes)
    (tmp_path / "log.dat").write_bytes(content)
    assert log_parts(tmp_path / "log.dat") == ["Data.script1", "Data.script2"]
    assert read(content, struct="Data.script2").time_s[0] == 5
    with pytest.raises(BmsError, match=r"it has Data\.script1, Data\.script2"):
        read(content, struct="Data.script3")


def test_of_several_structs_the_main_discharge_is_read_whatever_else_it_holds():
    def script(amperes, first_v, last_v, rows=4, prefix=""):
        columns = np.arange(rows), np.full(rows, amperes), np.linspace(first_v, last_v, rows)
        return {prefix + name: column for name, column in zip(SIGNALS, columns, strict=True)}

    drive = script(-2, 4.1, 3.4, 7, "raw") | script(-2, 4.1, 3.4)
    tests = {"charge": script(3, 3.0, 4.1), "rest": script(-0.1, 3.4, 2.5), "drive": drive}
    log = read(mat(Data=tests), sign="charge-positive")
    assert log.current_a.tolist() == [2] * 4
    assert any("read Data.drive alone, as the discharge that" in note for note in log.notes)
    raw = {
        "time_column": "rawtime",
        "current_column": "rawcurrent",
        "voltage_columns": "rawvoltage",
    }
    assert len(read(mat(Data=tests), sign="charge-positive", **raw).time_s) == 7


def test_a_matrix_holds_a_voltage_per_cell():
    voltage_v = np.add.outer(SIGNALS["voltage"], [0, 0.1])
    assert read(mat(**SIGNALS | {"voltage": voltage_v})).voltage_v.tolist() == voltage_v.tolist()


def test_sheets_are_chosen_and_rows_are_numbered_as_in_the_sheet():
    content = xlsx(One=[HEADINGS, *ROWS], Two=[[], HEADINGS, ROWS[0], [1, "oops", 3.6], ROWS[2]])
    assert "part: read sheet One; --sheet chooses among Two" in read(content).notes
    with pytest.raises(BmsError, match="row 4: 'oops'"):
        read(content, sheet="Two")
    with pytest.raises(BmsError, match="it has One, Two"):
        read(content, sheet="Three")


def test_files_that_would_fill_the_memory_are_refused(monkeypatch):
    with pytest.raises(BmsError, match="spans more than"):
        read(xlsx("A1:XFD1048576", Data=[HEADINGS, *ROWS]))
    monkeypatch.setattr(stream, "_FREELY_UNPACKED_BYTES", 10**5)
    for content in (mat(time=np.zeros(10**6)), xlsx(Data=[["x" * 10**6]])):
        with pytest.raises(BmsError, match="times its size"):
            read(content)
