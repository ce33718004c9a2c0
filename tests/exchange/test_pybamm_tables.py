from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from bms_core import load_cell, save_cell
from cells import plain_cell, rich_cell

IMPORT = "import-pybamm", "tables", "--capacity-ah", 10, "-o", "cell.toml"


def table(heading, value, temperatures_c=(0, 40)):
    points = product(temperatures_c, (-20, 0, 20), (0.0, 0.5, 1.0))
    rows = "".join(f"{t},{i},{soc},{value(t, i, soc)}\n" for t, i, soc in points)
    return f"Temperature [degC],Current [A],SoC,{heading}\n{rows}"


@pytest.fixture
def tables(tmp_path):
    texts = {
        "ocv": "# SoC,OCV [V]\n-0.1,2.8\n0.1,3.4\n0.5,3.7\n1.0,4.2\n",
        "r0": table("R0 [Ohm]", lambda t, i, soc: 0.02 - 2e-4 * t + 1e-4 * i - 0.004 * soc),
        "r1": table("R1 [Ohm]", lambda t, i, soc: 0.01 + 0.01 * soc),
        "c1": table("C1 [F]", lambda t, i, soc: 30 / (0.01 + 0.01 * soc)),
    }
    (tmp_path / "tables").mkdir()
    for name, text in texts.items():
        (tmp_path / "tables" / f"my_{name}.csv").write_text(text)
    return tmp_path / "tables"


def by_position(path):
    """As PyBaMM reads a table: past one line of headings, with the last axis the fastest."""
    *points, values = np.loadtxt(path, delimiter=",", skiprows=1).T
    axes = [np.unique(column) for column in points]
    return RegularGridInterpolator(axes, values.reshape([len(axis) for axis in axes]))


def test_an_import_reads_the_tables_at_one_c_each_way(bms, tables):
    done = bms(*IMPORT)
    cell = load_cell("cell.toml")
    grid = cell.impedance.grid()
    assert cell.ocv.grid().at("voltage_v", [0, 0.3, 1], 25) == pytest.approx([3.1, 3.55, 4.2])
    assert grid.at("r0_ohm", 0.25, 10) == pytest.approx(0.018)
    assert grid.at("r0_charge_ohm", 0.25, 10) == pytest.approx(0.016)
    assert cell.impedance.rc[0].tau_s == 30
    assert "R0 is read at ±10 A" in done.err
    assert "beyond 0 to 1 is dropped" in done.err


@pytest.mark.parametrize(
    "resave",
    [
        lambda lines: "\r\n".join(lines).replace(",", ";").replace(".", ",").encode("utf-16"),
        lambda lines: "\n".join(["At 25 °C", "", lines[0], *lines[:0:-1], ",,,"]).encode("cp1252"),
        lambda lines: "\n".join("\t".join(line.split(",")[::-1]) for line in lines).encode(),
    ],
)
def test_a_table_from_a_spreadsheet_is_the_same_cell(resave, bms, tables):
    bms(*IMPORT)
    clean = load_cell("cell.toml")
    for path in tables.iterdir():
        path.write_bytes(resave(path.read_text().splitlines()))
    assert bms(*IMPORT).code == 0
    assert load_cell("cell.toml") == clean


def test_a_dense_axis_is_thinned_and_the_error_stated(bms, tables):
    curved = table("R0 [Ohm]", lambda t, i, soc: 0.02 * np.exp(-t / 20), np.arange(0, 40, 0.25))
    (tables / "my_r0.csv").write_text(curved)
    assert "temperature axis is thinned to 32 points" in bms(*IMPORT).err
    found = load_cell("cell.toml").impedance.grid().at("r0_ohm", 0.5, np.arange(40))
    assert found == pytest.approx(0.02 * np.exp(-np.arange(40) / 20), rel=0.003)


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("r1", "0,-20,0.5,", "0,-20,0.0,", "my_r1.csv: its 18 rows are not each point"),
        ("r1", "0,0,0.0,0.01", "0,0,0.0,n/a", "line 5: R1 [Ohm]: expected a number"),
        ("r1", "0,0,0.0,0.01", "0,0,0.0,0,01", "line 5: 5 cells"),
        ("r1", "0,0,0.0,0.01", "0,0,0.0,-1", "negative"),
        ("r1", "[Ohm]", "[mOhm]", "expected one column 'R1 [Ohm]'"),
        ("r1", "[degC]", "[K]", "expected one column 'Temperature [degC]'"),
        ("r1", "R1", "R0", "holds R0 too"),
        ("r1", "R1", "R4", "4 RC pairs"),
        ("c1", "C1", "tau", "no table of C1"),
        ("ocv", "1.0,4.2", "100,4.2", "expected a fraction"),
        ("ocv", "3.7", "3.3", "the voltage falls"),
    ],
)
def test_a_bad_table_is_refused(name, old, new, words, bms, tables):
    path = tables / f"my_{name}.csv"
    path.write_text(path.read_text().replace(old, new, 1))
    done = bms(*IMPORT)
    assert (done.code, words in done.err, Path("cell.toml").exists()) == (2, True, False)


def test_a_thousands_point_among_decimal_commas_is_refused(bms, tables):
    path = tables / "my_r1.csv"
    text = path.read_text().replace(",", ";").replace(".", ",")
    path.write_text(text.replace("20;", "1.200;"))
    assert "line 2: Current [A]: '-1.200' has a point" in bms(*IMPORT).err


def test_no_file_is_lost(bms, tables):
    before = {path: path.read_bytes() for path in tables.iterdir()}
    assert "--capacity-ah" in bms("import-pybamm", "tables", "-o", "cell.toml").err
    assert "also an input" in bms(*IMPORT[:-1], "tables/my_r0.csv").err
    assert "not empty" in bms("export-pybamm", "a123-26650", "-o", "tables").err
    assert bms("export-pybamm", "a123-26650", "-o", "tables/my_r0.csv").code == 2
    assert {path: path.read_bytes() for path in tables.iterdir()} == before


def test_an_export_gives_the_cell_between_and_beyond_its_points(bms):
    cell = rich_cell(uneven=True)
    save_cell(cell, "rich.toml")
    done = bms("export-pybamm", "rich.toml", "-o", "out")
    for dropped in ("hysteresis", "coulombic efficiency", "change with temperature"):
        assert dropped in done.err
    points = np.random.default_rng(0).uniform([-40, -6, 0], [60, 9, 1], (500, 3))
    (temperature_c, current_a, soc), grid = points.T, cell.impedance.grid()
    ours = {name: grid.at(name, soc, temperature_c) for name in grid.columns}
    theirs = {name: by_position(f"out/{name}.csv")(points) for name in ("r0", "r2", "c2")}
    ohm = np.where(current_a > 0, ours["r0_ohm"], ours["r0_charge_ohm"])
    ohm += ours["r_kinetic_ohm"] / np.hypot(1, current_a / 3.0)
    assert theirs["r0"] == pytest.approx(ohm, rel=0.002)
    assert theirs["r2"] == pytest.approx(ours["rc[2].r_ohm"])
    assert theirs["r2"] * theirs["c2"] == pytest.approx(ours["rc[2].tau_s"], rel=0.02)
    assert by_position("out/ocv.csv")(soc) == pytest.approx(
        cell.ocv.grid().at("voltage_v", soc, 25)
    )


def test_a_plain_cell_comes_back_whole(bms):
    cell = plain_cell(ocv={"soc": [0.0, 0.3, 1.0], "voltage_v": [3.0, 3.6, 4.2]})
    save_cell(cell, "plain.toml")
    bms("export-pybamm", "plain.toml", "-o", "out")
    assert bms("import-pybamm", "out", "-o", "back.toml").code == 0
    back = load_cell("back.toml")
    assert (back.capacity_ah, back.limits, back.ocv) == (cell.capacity_ah, cell.limits, cell.ocv)
    for name, values in cell.impedance.grid().columns.items():
        assert back.impedance.grid().columns[name] == pytest.approx(values)
