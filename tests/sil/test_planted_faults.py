"""SIL must be able to fail."""

import json
import re
from xml.etree import ElementTree

import pytest

from bms_codegen import generate
from bms_codegen.firmware import Firmware
from bms_core.logs.write import write_log
from bms_sil import run_sil
from cells import config_for, drive, rich_cell, samples

CONFIG = config_for(rich_cell(), cells=2)


@pytest.fixture
def bench(tmp_path):
    generate(CONFIG, tmp_path / "fw")
    write_log(drive(CONFIG, soc0=[0.9, 0.7]), tmp_path / "log.csv")
    return tmp_path


def plant(folder, pattern, replacement):
    source = folder / "fw/bms.c"
    text, count = re.subn(pattern, replacement, source.read_text(), count=1, flags=re.S)
    assert count == 1
    source.write_text(text)


FAULTS = {
    "a table entry": (r"(ocv_v_entries\[\d*\] = \{(?:\s*\d+u?,){31}\s*)", r"\g<1>64 + "),
    "a sign": (r"product\(quarter, gain->w", r"product(-quarter, gain->w"),
    "a shift": (r"(product\(quarter, gain->w\[i\]\)) \* 4", r"\1 * 2"),
    "one bit of state": (r"(\*sum = clip_hot\([^;]*);", r"\1 ^ 1;"),
    "one bit of output": (r"(out->soc_ppm\[index\] = [^;]*);", r"\1 ^ 1;"),
    "the saved record": (r"0xEDB88320u", "0xEDB88321u"),
}


@pytest.mark.parametrize(("fault", "target"), list(zip(FAULTS, 3 * ["host", "ppc"], strict=True)))
def test_a_planted_fault_is_named(fault, target, bench, bms, need):
    need(*{"host": ["cc"], "ppc": ["powerpc-linux-gnu-gcc", "qemu-ppc"]}[target])
    plant(bench, *FAULTS[fault])
    done = bms("sil", "log.csv", "--code", "fw", "--target", target, "--junit", "sil.xml")
    assert done.code == 1
    assert re.search(r"step \d+, (cell \d|pack), .+: C has \S+, the twin has \S+", done.out)
    assert ElementTree.parse(bench / "sil.xml").find(".//failure").get("message").startswith("step")


def test_the_first_step_and_cell_are_the_right_ones(bench, bms):
    strike = r"static int calls; \1 + (++calls == 2 * 700 + 2);"
    plant(bench, r"(out->predicted_voltage_uV\[index\] = [^;]*);", strike)
    found = json.loads(bms("sil", "log.csv", "--code", "fw", "--json").out)["twin_mismatch"]
    assert (found["step"], found["cell"], found["signal"]) == (
        700,
        2,
        "output predicted_voltage_uV",
    )
    assert found["in_c"] == found["expected"] + 1


def test_a_fault_that_the_twin_shares_is_caught_by_the_reference(monkeypatch):
    right = Firmware.sources

    def wrong(firmware, *arguments, **keys):
        files, old = right(firmware, *arguments, **keys), "product(resistance, load->current)"
        assert old in files["bms.c"]
        return files | {"bms.c": files["bms.c"].replace(old, f"{old} / 50 * 51")}

    monkeypatch.setattr(Firmware, "sources", wrong)
    result = run_sil(CONFIG, *samples(drive(CONFIG)))
    assert result.twin_mismatch is None
    assert "the reference has" in result.failure


def test_a_crash_is_a_failure(bench, bms):
    plant(bench, r"(void bms_step\([^)]*\)\s*\{)", r"\1 __builtin_trap();")
    done = bms("sil", "log.csv", "--code", "fw")
    assert (done.code, "the C stopped with" in done.out) == (1, True)


def test_floating_point_traps_on_the_e200(bench, bms, need):
    need("powerpc-linux-gnu-gcc", "qemu-ppc")
    plant(bench, r"(void bms_step\([^)]*\)\s*\{)", r'\1 __asm__(".long 0xFC00002A");')  # fadd
    assert bms("sil", "log.csv", "--code", "fw", "--target", "ppc").code == 1


def test_sound_code_passes_with_the_users_compiler_and_flags(bench, bms, need):
    need("clang", "powerpc-linux-gnu-gcc", "qemu-ppc")
    done = bms(
        "sil", "log.csv", "--code", "fw", "--cc", "clang", "--cflags", "-O3", "--junit", "a.xml"
    )
    suite = ElementTree.parse(bench / "a.xml").find("testsuite")
    assert (done.code, suite.get("tests"), suite.get("failures")) == (0, "3", "0")
    assert re.fullmatch("clang .* -O3", suite.find(".//property").get("value"))
    assert bms("sil", "log.csv", "--code", "fw", "--target", "ppc", "--cflags", "-Os").code == 0


def test_a_target_is_a_file(bench, bms):
    target = 'format_version = 1\ncc = ["gcc"]\nflags = ["-DBMS_PORTABLE"]\nrunner = ["env"]\n'
    (bench / "mine.toml").write_text(target)
    done = bms("sil", "log.csv", "--code", "fw", "--target", "mine.toml")
    assert (done.code, done.out.startswith("PASS on mine")) == (0, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cc", "no-such-cc"], "no-such-cc: not found"),
        (["--target", "pcp"], "no such target"),
        (["--cflags", "-no-such-flag"], "failed"),
        (["--code", "fw", "--filter", "ukf"], "generated with another filter"),
        (["--code", "."], "holds 0 generated configs"),
        (["--code", "fw", "--junit", "fw/bms.c"], "is also an input"),
    ],
)
def test_a_missing_tool_or_folder_exits_2(flags, message, bench, bms):
    done = bms("sil", "log.csv", *flags)
    assert (done.code, message in done.err) == (2, True), done.err
