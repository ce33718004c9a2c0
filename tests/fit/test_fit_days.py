"""Files that follow one another, logs with their own capacity, and tables that can be believed."""

from dataclasses import replace

import known_cell as known
import numpy as np
import pytest

from bms_core import BmsError, load_cell
from bms_core.fitting.cell_fit import fit_cell
from bms_core.fitting.log_list import load_campaign
from bms_core.fitting.options import FitOptions
from bms_core.logs.trials import Trial, record
from bms_core.logs.true_soc import RestCurve, place

AXIS = np.linspace(0, 1, 101)
DAY_A = known.steps((0, 60), (1, 1800), (0, 600), (-0.5, 3240), (-0.05, 3600), (0, 600))


def listed(folder, *entries):
    """The day in three files that each start at time zero."""
    day, text = known.run_cell(DAY_A), "format_version = 1\n"
    for number, (rows, keys) in enumerate(
        zip(np.split(np.arange(len(DAY_A)), [1000, 2460]), entries, strict=False)
    ):
        names = "current_a", "voltage_v", "temperature_c"
        part = replace(day, time_s=rows - rows[0], **{n: getattr(day, n)[rows] for n in names})
        known.write_csv(part, folder / f"{number}.csv")
        text += f'[[log]]\npath = "{number}.csv"\n{keys}\n'
    (folder / "list.toml").write_text(text)
    return folder / "list.toml"


def test_files_that_follow_one_another_are_one_log(tmp_path):
    path = listed(tmp_path, "weight = 2", "follows = true", "follows = true")
    (trial,), whole = load_campaign([path]).trials, known.run_cell(DAY_A)
    assert (trial.weight, trial.log.time_s.tolist()) == (2, whole.time_s.tolist())
    assert trial.log.voltage_v == pytest.approx(whole.voltage_v, abs=1e-5)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (["follows = true"], r"log\[1\]: follows: there is no log before"),
        (["", "follows = true\nsoc0 = 0.5"], "soc0 belongs to the first"),
        (["soc_end = 0.5", "follows = true"], "soc_end belongs to the last"),
        (['capacity_ah = "own"'], "capacity_ah"),
    ],
)
def test_a_list_that_contradicts_itself_is_refused(tmp_path, entries, message):
    with pytest.raises(BmsError, match=message):
        load_campaign([listed(tmp_path, *entries)])


@pytest.mark.parametrize("counted", [0.97, 1.06])
def test_each_full_charge_ends_at_100_per_cent_whatever_it_counts(counted):
    true_a = np.tile(DAY_A, 3)
    log = replace(known.run_cell(true_a), current_a=np.where(true_a < 0, counted, 1) * true_a)
    placed = place(
        record(Trial(log, soc0=1.0)), known.CAPACITY_AH, RestCurve(AXIS, known.ocv_v(AXIS))
    )
    assert placed.soc == pytest.approx(
        1 - np.cumsum(true_a)[:-1] / 3600 / known.CAPACITY_AH, abs=1e-6
    )
    assert placed.record.current_a == pytest.approx(true_a[:-1])
    assert len(placed.full_steps) == 3


def test_a_worn_log_gets_its_own_capacity_and_leaves_the_ocv_alone(monkeypatch):
    trials = known.campaign()
    with monkeypatch.context() as worn:
        worn.setattr(known, "CAPACITY_AH", 4.6)
        trials.append(Trial(known.run_cell(known.drive_a(2)), capacity_ah="fit"))
    fit = fit_cell(trials, FitOptions(capacity_ah=5.0))
    assert [log.capacity_ah for log in fit.logs] == pytest.approx([5, 5, 5, 4.6], rel=0.005)
    soc = np.linspace(0.2, 0.95, 16)
    assert fit.cell.ocv.grid().at("voltage_v", soc, 25) == pytest.approx(
        known.ocv_v(soc), abs=0.003
    )


def largest_ratio(table):
    """Between neighbours, along either axis."""
    return np.exp(max(np.abs(np.diff(np.log(table), axis=axis)).max() for axis in (0, 1)))


@pytest.mark.parametrize("name", ["panasonic-18650pf", "a123-26650"])
def test_the_built_in_tables_are_smooth(name):
    cell = load_cell(name)
    assert np.diff(cell.ocv.grid().columns["voltage_v"]).min() > 0
    grid = cell.impedance.grid()
    for key, table in grid.columns.items():
        assert largest_ratio(table[:, grid.soc > 0.3]) < 4, key
        assert largest_ratio(table) < 15, key  # near empty in the cold, the voltage collapses


def test_the_full_nca_cell_reads_as_it_rests_at_any_temperature():
    full_v = load_cell("panasonic-18650pf").ocv.grid().at("voltage_v", 1.0, [-20, 25])
    assert full_v == pytest.approx([4.17, 4.182], abs=0.008)
