import os
import re
import sys

import pytest

from bms_codegen import Twin, generate, stale_files
from bms_core import BmsError, load_config
from c_tools import EVERYTHING, PPC, PPC_FIXED, STRICT, run, run_c
from cells import config_for, plain_cell, rich_cell
from conftest import ROOT

CONFIGS = {
    "default": lambda arith: load_config(arith=arith),
    "baseline": lambda arith: load_config(ROOT / "examples/baseline.toml", arith=arith),
    "counter": lambda arith: config_for(filter="cc", arith=arith),
    "everything": lambda arith: config_for(
        rich_cell(), 2, arith=arith, filter="dual-ukf", **EVERYTHING
    ),
    "large": lambda arith: config_for(
        cells=96, arith=arith, filter="sr-spkf", pack={"bar_delta": True}
    ),
}
ARITHMETICS = ["fixed", "float32", "float64"]


@pytest.mark.parametrize("arith", ARITHMETICS)
@pytest.mark.parametrize("name", CONFIGS)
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
        assert not re.search(r"\b(float|double)\b|\d\.\d", code)


@pytest.mark.parametrize("level", ["-O0", "-O1", "-Os", "-O3"])
@pytest.mark.parametrize("cc", [PPC_FIXED, ["arm-none-eabi-gcc", "-mcpu=cortex-m3", "-mthumb"]])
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


def test_the_committed_firmware_is_current():
    assert stale_files(load_config(), ROOT / "firmware_c") == [], "run: make firmware"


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
    assert "has another" not in bms("generate", "-o", "fw", "--dt", 1, "--filter", "cc").err
    assert "has another dt_s, filter;" in bms("generate", "-o", "fw").err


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
