"""`bms fit`, `tune`, `evaluate` and `scale`, and the log list."""

import json
from pathlib import Path

import known_cell as known
import numpy as np
import pytest

from bms_core.cell.scale import scale_cell
from bms_core.cell.store import load_cell
from bms_core.estimator.config import Config
from bms_core.fitting.log_list import load_campaign
from bms_core.reference.estimator import Estimator
from bms_core.support.errors import BmsError


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    for trial in known.campaign():
        known.write_csv(trial.log, folder / f"{trial.log.source}.csv")
    return folder


def test_from_logs_to_a_tuned_and_scored_cell(bms, folder):
    drive = folder / "drive.csv"
    done = bms("fit", folder / "pulses.csv", drive, "--ocv", folder / "slow.csv", "-o", "mine.toml")
    assert done.code == 0
    assert [line.split()[1] for line in done.out.splitlines()[1:4]] == ["pulse", "drive", "slow"]
    assert "Choosing time constants" in done.err
    cell = load_cell("mine.toml")
    assert (cell.name, cell.capacity_ah) == ("mine", pytest.approx(5, rel=1e-3))

    search = "tune", drive, "--cell", "mine.toml", "--tries", 40, "--json"
    figures = json.loads(bms(*search, "-o", "for-life.toml").out)
    assert figures["after"]["rmse"] < figures["before"]["rmse"]
    assert load_cell("for-life.toml").replace(life_tuning=None) == cell

    done = bms(*search, "--filter", "ekf", "-o", "tuned.toml")
    assert json.loads(done.out)["after"]["rmse"] < 0.005
    tuned = load_cell("tuned.toml")
    assert tuned.tuning != cell.tuning
    assert tuned.replace(tuning=cell.tuning) == cell

    flags = drive, "--cell", "tuned.toml", "--dt", 1, "--filter", "cc,ekf"
    rows = json.loads(bms("evaluate", *flags, "--json").out)["scenarios"]
    rmse = {(row["group"], row["filter"]): row["figures"]["rmse"] for row in rows}
    assert rmse["wrong-start", "ekf"] < 0.005 < 0.2 < rmse["wrong-start", "cc"]
    assert "never" in bms("evaluate", *flags, "--scenario", "wrong-start").out


def test_a_list_says_what_the_files_do_not(folder):
    (folder / "bare.csv").write_text("t,i,v\n" + "".join(f"{t},-1,3.7\n" for t in range(99)))
    listing = folder / "list.toml"
    listing.write_text(
        "format_version = 1\n[cell]\ncapacity_ah = 5\n"
        '[[log]]\npath = "slow.csv"\nocv = true\n'
        "[[log]]\npath = '.\\bare.csv'\ntemperature_c = -5\nsoc0 = 0.6\nweight = 2\n"
        'sign = "charge-positive"\n'
        'time_column = "t"\ncurrent_column = "i"\nvoltage_columns = ["v"]\n',
        encoding="utf-16",
    )
    campaign = load_campaign([listing])
    slow, bare = campaign.trials
    assert campaign.options.capacity_ah == 5
    assert (slow.ocv, bare.ocv, bare.soc0, bare.weight) == (True, False, 0.6, 2)
    assert (bare.log.current_a[0], bare.log.temperature_c[0, 0]) == (1, -5)
    assert campaign.files == (listing, folder / "slow.csv", folder / "bare.csv")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[[log]]\npath = "a.csv"', "format_version is missing"),
        ("format_version = 2", "needs a newer release"),
        ("format_version = 1", "log: this key is required"),
        ('format_version = 1\n[[log]]\npath = "a.csv"\nsoc0 = 85', r"log\[1\].soc0"),
        ('format_version = 1\n[[log]]\npath = "a.csv"\ntemperature = 5', "mean temperature_c"),
        ('format_version = 1\n[[log]]\npath = "a.csv"', r"log\[1\]: .*a.csv: cannot read"),
        ('format_version = 1\n[[log]]\npath = "a\\u0000"', r"log\[1\].path"),
    ],
)
def test_a_bad_list_is_refused_by_key(tmp_path, text, cause):
    (tmp_path / "list.toml").write_text(text)
    with pytest.raises(BmsError, match=rf"list.toml: .*{cause}"):
        load_campaign([tmp_path / "list.toml"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit -o out.toml", "no logs"),
        ("fit drive.csv -o drive.csv", "also an input"),
        ("fit list.toml -o drive.csv", "also an input"),
        ("fit drive.csv --capacity-ah nan -o out.toml", "capacity_ah"),
        ("fit drive.csv --rc-pairs 4 -o out.toml", "rc_pairs"),
        ("tune -o out.toml", "no logs"),
        ("tune drive.csv --filter cc -o out.toml", "nothing to tune"),
        ("evaluate drive.csv --scenario ofset", "did you mean offset"),
        ("evaluate drive.csv --filter ekf,xkf", "xkf"),
        ("evaluate drive.csv --cell panasonic-18650pf", "check the cell"),
        ("scale a123-26650 --capacity-ah -1 -o out.toml", "positive"),
        ("scale a123-26650 --capacity-ah 1e9 -o out.toml", "capacity_ah"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(bms, folder, arguments, cause):
    original = (folder / "drive.csv").read_bytes()
    Path("drive.csv").write_bytes(original)
    Path("list.toml").write_text('format_version = 1\n[[log]]\npath = "drive.csv"')
    done = bms(*arguments.split())
    assert done.code == 2
    assert cause in done.err
    assert not Path("out.toml").exists()
    assert Path("drive.csv").read_bytes() == original


def test_a_scaled_cell_gives_the_same_estimate_at_the_same_c_rate(bms):
    assert bms("scale", "panasonic-18650pf", "--capacity-ah", 58, "-o", "big.toml").code == 0
    small, big = load_cell("panasonic-18650pf"), load_cell("big.toml")
    log = known.run_cell(known.drive_a(1, depth=0.3))

    def estimate(cell):
        estimator = Estimator(Config(cell=cell, cells=1, dt_s=1.0), 0.8)
        return estimator.run(log.current_a / 5 * cell.capacity_ah, log.voltage_v).soc

    assert estimate(big) == pytest.approx(estimate(small), abs=1e-5)
    assert big.limits.max_charge_a == pytest.approx(20 * small.limits.max_charge_a)
    worn = scale_cell(small, small.capacity_ah, resistance_factor=1.5)
    assert worn.impedance.r0_ohm == pytest.approx(1.5 * np.array(small.impedance.r0_ohm))
