import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from bms_core.logs.read import read_log
from bms_core.plant.description import load_simulation
from bms_core.plant.simulation import simulate

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("simulate-*.toml"))


def test_with_no_file_it_writes_the_log_that_python_returns(bms):
    assert bms("simulate", "-o", "out.csv").code == 0
    written, direct = read_log("out.csv"), simulate(load_simulation())
    assert written.cells == 6
    assert direct.true_soc[-1].max() < 0.2
    for name in ("time_s", "current_a", "voltage_v", "temperature_c", "true_soc"):
        assert np.array_equal(getattr(written, name), getattr(direct, name))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_examples_run_and_the_truth_is_not_read_as_a_measurement(bms, example):
    done = bms("simulate", example, "-o", "out.csv", "--duration-s", 600, "--all-truth", "--json")
    assert json.loads(done.out)["duration_s"] == 600
    direct = simulate(load_simulation(example, duration_s=600.0))
    written = read_log("out.csv")
    for name in ("current_a", "voltage_v", "temperature_c"):
        assert np.array_equal(getattr(written, name), getattr(direct, name))
    assert "true_current_a" in pl.read_csv("out.csv").columns


def test_flags_override_a_file_whose_paths_start_at_itself(bms):
    Path("case").mkdir()
    Path("case/amps.csv").write_text("time_s,current_a\n0,1\n2,3\n")
    Path("case/run.toml").write_text(
        "format_version = 1\nplant = {soc0 = 0.9, ambient_c = 10}\n"
        'load = [{kind = "profile", file = "amps.csv"}]\n'
    )
    assert (
        bms("simulate", "case/run.toml", "-o", "o.csv", "--cells", 2, "--soc0", ".5,.6").code == 0
    )
    log = read_log("o.csv")
    assert log.current_a.tolist() == [1, 1, 3, 3]
    assert log.true_soc[0] == pytest.approx([0.5, 0.6], abs=0.001)
    assert log.temperature_c[0, 0] == 10
    for source in ("case/run.toml", "case/amps.csv"):
        assert "is also an input" in bms("simulate", "case/run.toml", "-o", source).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--load rest", "would never end"),
        ("--load square", "would never end"),
        ("--load constant --at-limit reverse", "would never end"),
        ("--load constant --c-rate 1e-9", "limit of 50,000,000 steps"),
        ("--load cccv", "already at its limit"),
        ("--load speed", "needs a file"),
        ("--load-file x.csv", "--load: name the kind"),
        ("--load log --load-file x.csv", "x.csv: cannot read"),
        ("--load dst --column x", "takes no column"),
        ("--c-rate 1 --power-w 1", "not both"),
        ("--soc0 0.5,0.6", "one per cell (6)"),
        ("--soc0 85", "between 0 and 1"),
        ("--dt nan", "dt_s"),
        ("--dt 600", "too long for a cycle"),
    ],
)
def test_bad_flags_exit_2_and_write_nothing(bms, flags, message):
    done = bms("simulate", "-o", "out.csv", *flags.split())
    assert done.code == 2
    assert message in done.err
    assert not list(Path().iterdir())


def test_a_misspelt_key_is_named_with_its_file(bms):
    Path("run.toml").write_text("format_version = 1\n[sensors.voltage_v]\nnois = 0.1\n")
    done = bms("simulate", "run.toml", "-o", "out.csv")
    assert "run.toml: sensors.voltage_v.nois: unknown key; did you mean noise?" in done.err
