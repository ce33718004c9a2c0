"""Where output goes, and what it may replace."""

import subprocess
import sys
from pathlib import Path

import pytest

LOG = "time_s,current_a,voltage_v\n" + "".join(f"{t}.0,1.0,3.7\n" for t in range(50_000))


def shell(command):
    command = command.replace("bms", str(Path(sys.executable).with_name("bms")))
    return subprocess.run(["bash", "-o", "pipefail", "-c", command], capture_output=True, text=True)


@pytest.fixture(autouse=True)
def _log(bms):
    Path("log.csv").write_text(LOG)


def test_a_dash_is_standard_output_and_the_summary_keeps_out_of_it(bms):
    done = bms("convert", "log.csv", "-o", "-")
    assert (done.out, "Wrote" in done.err, Path("-").exists()) == (LOG, True, False)
    assert bms("scale", "a123-26650", "--capacity-ah", 5, "-o", "-").out.startswith("# A bms cell")
    assert "Wrote" in bms("convert", "log.csv", "-o", "out.csv").out
    assert "name a folder" in bms("generate", "-o", "-").err


def test_a_file_that_the_shell_appends_to_keeps_what_it_had():
    Path("all.csv").write_text("first\n")
    assert shell("bms convert log.csv -o /dev/stdout >> all.csv").returncode == 0
    assert Path("all.csv").read_text() == "first\n" + LOG


@pytest.mark.parametrize(
    ("command", "code", "said"),
    [
        ("bms convert log.csv -o - | head -1", 0, ""),
        ("bms convert log.csv -o - > /dev/full", 2, "error: -: cannot write it: No space"),
        ("bms --version > /dev/full", 2, "error: standard output: cannot write it: No space"),
        ("bms convert log.csv -o - >&-", 2, "error: -: cannot write it: standard output is closed"),
    ],
)
def test_a_closed_or_full_output_ends_cleanly(command, code, said):
    done = shell(command)
    assert (done.returncode, done.stderr[: len(said)]) == (code, said)
    assert len(done.stderr.splitlines()) == bool(said)


def test_a_write_protected_file_is_kept(bms):
    Path("out.csv").write_text("mine")
    Path("out.csv").chmod(0o444)
    done = bms("convert", "log.csv", "-o", "out.csv")
    assert (done.code, "write-protected" in done.err) == (2, True)
    assert Path("out.csv").read_text() == "mine"


def test_generate_replaces_a_folders_config_only_as_far_as_it_is_told(bms):
    small = "generate", "--filter", "cc", "-o", "fw"
    assert bms(*small, "--cells", 2).code == 0
    before = Path("fw/bms_config.toml").read_text()
    done = bms(*small)
    assert (done.code, "values for cells" in done.err, "--force" in done.err) == (2, True, True)
    assert Path("fw/bms_config.toml").read_text() == before
    assert bms(*small, "--cells", 3).code == bms(*small, "--force").code == 0
    assert "cells = 6" in Path("fw/bms_config.toml").read_text()


@pytest.mark.parametrize("flags", [(), ("--config", "mine.toml")])
def test_a_forgotten_cell_does_not_swap_the_folders(flags, bms, tmp_path):
    (tmp_path / "mine.toml").write_text("format_version = 1\n")
    command = "generate", "--filter", "cc", "-o", "fw", *flags
    assert bms(*command, "--cell", "a123-26650").code == 0
    done = bms(*command)
    assert (done.code, "is for the cell 'a123-26650'" in done.err) == (2, True)
    assert "without --check" not in bms(*command, "--check").out
    assert bms(*command, "--cell", "panasonic-18650pf").code == 0


def test_a_terminated_command_leaves_no_temporary_file():
    script = """
import os, signal, sys
from bms_cli.main import main
sys.addaudithook(lambda event, _: event == "os.rename" and os.kill(os.getpid(), signal.SIGTERM))
main()"""
    command = sys.executable, "-B", "-c", script, "convert", "log.csv", "-o", "out.csv"
    assert subprocess.run(command).returncode == 143
    assert [path.name for path in Path().iterdir()] == ["log.csv"]
