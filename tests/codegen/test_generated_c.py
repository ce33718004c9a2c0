import errno
import os
import re
import shlex
import sys
from itertools import product
from pathlib import Path

import pytest

from bms_codegen import Twin, generate, stale_files
from bms_codegen.firmware import Firmware
from bms_codegen.tidy import with_prefix
from bms_core import BmsError, load_config
from bms_sil import run_sil
from c_tools import EVERYTHING, EVERYTHING_FOR_LIFE, PPC, PPC_FIXED, STRICT, run, run_c
from cells import config_for, drive, plain_cell, rich_cell, samples
from conftest import ROOT

CONFIGS = {
    "default": lambda arith: load_config(arith=arith),
    "baseline": lambda arith: load_config(ROOT / "examples/baseline.toml", arith=arith),
    "counter": lambda arith: config_for(filter="cc", arith=arith),
    "everything": lambda arith: config_for(
        rich_cell(), 2, arith=arith, filter="dual-ukf", **EVERYTHING
    ),
    "life": lambda arith: config_for(rich_cell(), 2, arith=arith, **EVERYTHING_FOR_LIFE),
    "large": lambda arith: config_for(
        cells=96, arith=arith, filter="sr-spkf", pack={"bar_delta": True}
    ),
}


@pytest.mark.parametrize(
    ("name", "arith"), [*product(CONFIGS, ["fixed"]), ("default", "float32"), ("large", "float64")]
)
def test_the_c_is_clean_and_needs_nothing(name, arith, tmp_path, need):
    need("powerpc-linux-gnu-gcc", "clang")
    generate(CONFIGS[name](arith), tmp_path)
    sources, image = sorted(tmp_path.glob("*.c")), tmp_path / "all.o"
    for cc in ("gcc", "clang"):
        run(cc, *STRICT, "-fsyntax-only", *sources)
    cross = PPC_FIXED if arith == "fixed" else [*PPC, "-mcpu=e300c3"]
    run(*cross, *STRICT, "-O2", "-nostdlib", "-r", *sources, "-o", image)
    kinds = {line.split()[-2] for line in run("powerpc-linux-gnu-nm", image).splitlines()}
    assert kinds <= set("TtRr"), "no undefined symbol, and no mutable global"
    if arith == "fixed":
        code = re.sub(r"/\*.*?\*/", "", (tmp_path / "bms.c").read_text(), flags=re.S)
        assert not re.search(
            r"\b(float|double)\b", re.sub(r"#define (VALUE|WIDE|MANTISSA)\(.*", "", code)
        )
        # Without optimisation too, the compiler has folded every constant.
        run(*cross, "-O0", "-nostdlib", "-r", *sources, "-o", image)
        assert run("powerpc-linux-gnu-nm", "-u", image) == ""


@pytest.mark.parametrize("level", ["-O0", "-O1", "-Os", "-O3"])
@pytest.mark.parametrize("cc", [PPC_FIXED, ["arm-none-eabi-gcc", "-mcpu=cortex-m0plus", "-mthumb"]])
def test_no_optimisation_level_calls_a_library(cc, level, tmp_path, need):
    need(cc[0])
    source, image = ROOT / "firmware_c/bms.c", tmp_path / "bms.o"
    run(*cc, *STRICT, "-ffreestanding", level, "-c", source, "-o", image)
    undefined = run(cc[0].replace("gcc", "nm"), "-u", image).split()[1::2]
    # At -Os gcc ends every PowerPC function in one of these, whatever the source says.
    assert [name for name in undefined if not name.startswith("_restgpr_")] == []


def test_two_estimators_link_into_one_cpp_program(tmp_path, need):
    need("g++")
    configs = config_for(prefix="left"), config_for(cells=2, filter="ukf", prefix="right")
    main = ""
    for config in configs:
        generate(config, tmp_path)
        main += """{
            P_state_t state; P_input_t in = {}; P_output_t out; const int32_t soc[] = {300000, -1};
            for (int32_t &v : in.voltage_uV) v = 3700000;
            for (int32_t &t : in.temperature_mdegC) t = 25000;
            P_init_soc(&state, &in, soc); P_step(&state, &in, &out);
            printf("%d ", out.soc_ppm[0]);
        }""".replace("P_", f"{config.prefix}_")
    printed = run_c(tmp_path, main, cc="g++", includes=("left.h", "right.h")).split()
    assert [int(ppm) / 1e6 for ppm in printed] == [
        Twin(c, 0.3).step(0, 3.7).soc[0] for c in configs
    ]


@pytest.mark.parametrize("prefix", ["stdint", "float"])
def test_a_prefix_that_cannot_compile_is_refused(prefix, bms, tmp_path):
    done = bms("generate", "--filter", "cc", "--prefix", prefix, "-o", "fw")
    assert (done.code, "prefix: " in done.err, (tmp_path / "fw").exists()) == (2, True, False)


def test_a_private_name_gives_way_to_the_prefix(tmp_path):
    files = Firmware(CONFIGS["life"]("fixed")).sources()
    words = set(re.findall(r"\w+", re.sub(r"/\*.*?\*/", "", "".join(files.values()), flags=re.S)))
    ends = {word[3:] for word in words if word.startswith(("bms_", "BMS_"))}
    clashing = {w.removesuffix(end).lower() for w in words for end in ends if w.endswith(end)}
    clashing = {prefix for prefix in clashing if prefix and not prefix.startswith("bms")}
    assert len(clashing) > 3
    for prefix in clashing:
        for name, text in with_prefix(files, prefix).items():
            (tmp_path / name.replace("bms", prefix)).write_text(text.replace("\0", ""))
    run("gcc", *STRICT, "-fsyntax-only", *tmp_path.glob("*.c"))


def test_no_function_is_longer_than_sixty_lines():
    source = "".join(path.read_text() for path in (ROOT / "firmware_c/bms").glob("*/*.c"))
    bodies = re.findall(r"^\{\n(.*?)^\}", source, re.M | re.S)
    assert len(bodies) > 100
    assert max(len(re.findall(r"\S.*", body)) for body in bodies) <= 60


def test_sil_on_an_older_releases_folder_says_how_to_regenerate_it(bms, tmp_path):
    generate(config_for(filter="cc"), tmp_path / "my fw")
    header = tmp_path / "my fw/bms.h"
    header.write_text(re.sub(r"by bms \S+\.", "by bms 0.1.0.", header.read_text()))
    (tmp_path / "log.csv").write_text("time_s,current_a,voltage_v\n0,0,3.7\n5,0,3.7\n10,0,3.7\n")
    done = bms("sil", "log.csv", "--code", "my fw")
    assert (done.code, "generated by bms 0.1.0" in done.err) == (2, True)
    command = " ".join(done.err.split()).partition("with: bms ")[2]
    assert bms(*shlex.split(command)).code == 0
    assert bms("sil", "log.csv", "--code", "my fw").code == 0


def test_the_committed_firmware_is_current():
    assert stale_files(load_config(), ROOT / "firmware_c", split=True) == [], "run: make firmware"


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.stem != "main")
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.mark.parametrize(
    "keys",
    [{"filter": "life-ekf"}, EVERYTHING_FOR_LIFE, EVERYTHING | {"filter": "dual-ukf"}],
    ids=["default", "life", "dual"],
)
def test_two_cells_differ_in_their_data_alone(keys):
    cells = rich_cell(0.04), rich_cell(300.0, resistance=2.0, top_v=3.65, tau_s=90.0, uneven=True)
    small, large = (Firmware(config_for(cell, 2, **keys)).sources(split=True) for cell in cells)
    assert small.keys() == large.keys()
    assert [name for name in small if small[name] != large[name]] == [
        "bms.h",
        "bms/interface/data.c",
    ]
    # The header's comments tell of the cell, and a calibration's struct is its data.
    data = re.compile(r"/\*.*?\*/|\{[^}]*\} bms_calibration_t", re.S)
    assert data.sub("", small["bms.h"]) == data.sub("", large["bms.h"])


@pytest.mark.parametrize("name", ["life-ekf", "ekf"])
@pytest.mark.parametrize(
    ("capacity_ah", "top_v"), [(0.04, 4.2), (300, 4.2), (60, 14.4), (100, 54.6)]
)
def test_a_tiny_cell_a_huge_one_and_a_whole_block_track(capacity_ah, top_v, name):
    config = config_for(rich_cell(capacity_ah, top_v=top_v), filter=name)
    log = drive(config)
    result = run_sil(config, *samples(log), soc0=0.7)
    assert (result.failure, result.saturated_steps) == (None, 0)
    found = Twin(config, 0.7).run(*samples(log))
    assert found.soc[-1] == pytest.approx(log.true_soc[-1], abs=0.01)
    assert not found.status[1:].any()


def test_the_split_form_gives_the_same_bits_and_leaves_nothing_behind(bms, tmp_path):
    """The self-test's answers are those of the single file."""
    options, folder = ("--prefix", "gauge", "-o", "fw"), tmp_path / "fw"
    assert bms("generate", *options).code == 0
    whole = contents(folder)
    assert bms("generate", *options, "--split").code == 0
    split = contents(folder)
    assert "kalman_correct" in split["gauge/filter/kalman.c"]
    assert split["gauge_self_test.c"].replace(" --split", "") == whole["gauge_self_test.c"]
    main = 'static gauge_self_test_t room; printf("%d", (int)gauge_self_test(&room));'
    assert run_c(folder, main, "-O0", includes=["gauge.h"]) == "0"
    assert bms("generate", *options, "--split", "--check").code == 0
    assert bms("generate", *options).code == 0
    assert contents(folder) == whole
    assert not (folder / "gauge").exists()


@pytest.mark.parametrize("action", ["write_bytes", "replace"])
def test_a_generate_that_fails_part_way_leaves_the_old_files(action, tmp_path, monkeypatch):
    generate(config_for(firmware={"calibration": True}), tmp_path)
    before, real, calls = contents(tmp_path), getattr(Path, action), []

    def fail_the_fifth(path, other):
        calls.extend([path] * (tmp_path in path.parents))
        if len(calls) == 5:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, other)

    monkeypatch.setattr(Path, action, fail_the_fifth)
    with pytest.raises(BmsError, match="cannot write it: No space left"):
        generate(config_for(), tmp_path, split=True)
    assert contents(tmp_path) == before


def test_the_same_input_gives_the_same_bytes(tmp_path):
    for seed in "12":
        command = "-c", "from bms_cli.main import main; main()", "generate", "--filter", "dual-ukf"
        run(
            sys.executable,
            *command,
            "-o",
            tmp_path / seed,
            env=os.environ | {"PYTHONHASHSEED": seed},
        )
    assert len(list((tmp_path / "1").iterdir())) == 5
    for path in (tmp_path / "1").iterdir():
        assert path.read_bytes() == (tmp_path / "2" / path.name).read_bytes()


def test_a_folder_regenerates_from_its_own_first_line(bms, tmp_path):
    generate(CONFIGS["everything"]("fixed"), tmp_path)
    command = (tmp_path / "bms.c").read_text().splitlines()[0].partition(": bms ")[2]
    assert bms(*command.split(), "--check").code == 0


def test_check_names_what_is_stale_and_writes_nothing(bms, tmp_path):
    assert bms("generate", "-o", "fw", "--check").code == 1
    assert not (tmp_path / "fw").exists()
    assert bms("generate", "-o", "fw").code == 0
    source = tmp_path / "fw/bms.c"
    source.write_bytes(source.read_bytes().replace(b"\n", b"\r\n"))
    assert bms("generate", "-o", "fw", "--check").code == 0
    source.write_text(source.read_text() + "/* edited */\n")
    done = bms("generate", "-o", "fw", "--check")
    assert (done.code, done.out.splitlines()[0]) == (1, "fw/bms.c: stale")
    assert source.read_text().endswith("edited */\n")


def test_a_change_of_the_folders_config_is_announced(bms):
    assert "other values" not in bms("generate", "-o", "fw", "--dt", 1, "--filter", "cc").err
    assert "other values for dt_s, filter;" in bms("generate", "-o", "fw").err


def test_generating_touches_only_what_it_wrote(tmp_path):
    (tmp_path / "bms.c").write_text("int mine;")
    with pytest.raises(BmsError, match=r"bms\.c: was not written by bms generate"):
        generate(config_for(), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["bms.c"]
    (tmp_path / "bms.c").rename(tmp_path / "bms.dbc")
    generate(config_for(), tmp_path)
    generate(config_for(firmware={"self_test": False}), tmp_path)
    assert (tmp_path / "bms.dbc").read_text() == "int mine;"
    assert not (tmp_path / "bms_self_test.c").exists()


def test_a_cells_name_stays_text(tmp_path):
    generate(config_for(plain_cell().replace(name='*/ #error "no" ??/\n#error no \\')), tmp_path)
    assert run_c(tmp_path, 'puts("built");', "-std=c99", "-Wall", "-Werror") == "built\n"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"filter": "ukf", "ukf": {"alpha": 0.001}}, "ukf.alpha: .* use at least 0.18"),
        ({"dt_s": 60.0, "current_range_a": 2000.0}, "current_range_a: 2000 A would empty"),
        ({"cell": rich_cell(resistance=2000.0)}, "impedance: r0_ohm reaches"),
        ({"cell": plain_cell(5000.0), "filter": "dual-ekf"}, "capacity_ah: at most"),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(keys, message, tmp_path):
    with pytest.raises(BmsError, match=message):
        generate(config_for(**keys), tmp_path)
