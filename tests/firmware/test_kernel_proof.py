"""Frama-C's Eva finds no run-time error in the arithmetic and the Kalman kernel."""

import re
from pathlib import Path

from bms_codegen import generate
from bms_core import load_config
from c_tools import run


def alarms(folder):
    options = "-eva", "-eva-min-loop-unroll=64", "-eva-no-show-progress", "-machdep=gcc_x86_32"
    driver = Path(__file__).with_name("kernel_proof.c")
    said = run("frama-c", *options, f"-cpp-extra-args=-DBMS_PORTABLE -I{folder}", driver)
    return int(re.search(r"(\d+) alarms? generated", said)[1])


def test_there_is_no_alarm_until_a_clip_is_taken_out(tmp_path, need):
    need("frama-c")
    generate(load_config(cells=1), tmp_path)
    assert alarms(tmp_path) == 0
    source, clip = tmp_path / "bms.c", "clip(decay, ZERO, ONE)"
    text = source.read_text()
    assert clip in text
    source.write_text(text.replace(clip, "decay * 2"))
    assert alarms(tmp_path) > 0
