"""What users of earlier releases have stored or written. The files in stored/ never change.

In stored/0.2.0, life.txt and dual.txt are what program.c printed when built with that release.
"""

import json
import re
import zlib
from pathlib import Path

import numpy as np
import pytest

from bms_codegen import Twin, generate
from bms_codegen.firmware import Firmware
from bms_core import load_cell, load_config
from bms_sil import run_sil
from c_tools import EVERYTHING, EVERYTHING_FOR_LIFE, run
from cells import config_for, drive, plain_cell, rich_cell, samples

RELEASE = Path(__file__).with_name("stored") / "0.2.0"
OPTIONS = {"life": EVERYTHING_FOR_LIFE, "dual": EVERYTHING | {"filter": "dual-ukf"}}


def config_of(name):
    return config_for(rich_cell(), 2, dt_s=4.0, **OPTIONS[name])


def program_input(config):
    """More than a cycle of a worn pack, which ends under load."""
    load = [
        {"kind": "dst", "c_rate": 2.0, "until_soc": 0.2},
        {"kind": "constant", "c_rate": -0.5, "until_soc": 0.8},
        {"kind": "constant", "c_rate": 0.5, "until_soc": 0.35},
    ]
    log = drive(config, load, [0.95, 0.9], capacity_scale=0.95, resistance_scale=1.2)
    rows = np.rint(1e6 * np.c_[log.current_a, log.voltage_v]).astype(int)
    return "".join(f"{current} {first} {second}\n" for current, first, second in rows)


def printed(text):
    """The program's outputs, and its two records."""
    lines = dict(line.split(" ", 1) for line in text.splitlines())
    records = {name: bytes.fromhex(lines.pop(name)) for name in ("long", "short")}
    return {name: np.array(line.split(), int) for name, line in lines.items()}, records


# The default filter has been improved since. The dual one computes what it did.
@pytest.mark.parametrize(
    ("name", "share", "millionths"), [("life", 0.03, 3000), ("dual", 2e-3, 20)]
)
def test_a_program_for_0_2_0_builds_and_prints_what_it_did(name, share, millionths, tmp_path):
    generate(config := config_of(name), tmp_path)
    flags = "-std=c99", "-Wall", "-Wextra", "-Werror", f"-D{name.upper()}", f"-I{tmp_path}"
    run("gcc", *flags, RELEASE / "program.c", *tmp_path.glob("*.c"), "-o", tmp_path / "program")
    now, _ = printed(run(tmp_path / "program", input=program_input(config)))
    then, _ = printed((RELEASE / f"{name}.txt").read_text())
    for output, values in then.items():
        least = millionths * output.endswith(("_ppm", "_uA"))
        assert now[output] == pytest.approx(values, rel=share, abs=least), output
    assert list(now["discharge_limit_uA"]) == [5_000_000] * 2, "as the program has calibrated it"


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize(
    ("kind", "restore"), [("long", Twin.restore), ("short", Twin.restore_short)]
)
def test_records_of_0_2_0_carry_soc_health_the_gauge_and_the_cycles(name, kind, restore):
    then, records = printed((RELEASE / f"{name}.txt").read_text())
    twin = Twin(config_of(name))
    assert restore(twin, records[kind])
    # The display; and the cycles, sequence number, cycle under way, and the gauge's two ends.
    gauge, before = (
        np.frombuffer(r, "<i4")[[5, *range(14, 19)]] for r in (twin.save(), records["long"])
    )
    assert list(gauge) == list(before)
    now = twin.step(0, np.nan)  # no voltage, so that nothing is corrected
    for output in ("soc", "soh_capacity", "soh_resistance"):
        assert now[output] == pytest.approx(then[f"{output}_ppm"] / 1e6, abs=1e-4), output
    assert now["cycle_count"] == then["cycle_count"] == 1
    assert now["display_soc"] == pytest.approx(then["display_soc_ppm"] / 1e6, abs=4 * 1e-4)  # drift


def test_the_default_record_fits_the_slots_that_0_2_0_had_products_fix():
    assert Firmware(load_config()).record_size <= 4096 - 8


def calibration_of(config):
    """Each member as the C has it: name, count, fraction bits, range and its default's CRC."""
    files = Firmware(config).sources()
    struct = re.search(r"typedef struct \{([^}]*)\} bms_calibration_t;", files["bms.h"])[1]
    defaults = files["bms.c"].partition("bms_default_calibration = {")[2]
    members = re.findall(r"/\* (\S+) to ([^\s,]+).*, Q(-?\d+).*\n +int32_t (\w+)\[(\d+)\];", struct)
    assert len(members) == struct.count("];")
    for low, high, bits, name, count in members:
        values = re.search(rf"\.{name} = \{{([^}}]*),", defaults)[1].split(",")
        yield name, int(count), int(bits), low, high, zlib.crc32(np.array(values, "<i4").tobytes())


@pytest.mark.parametrize(
    "released",
    json.loads((RELEASE / "calibrations.json").read_text()),
    ids=lambda released: f"{released['cell']} {released['keys'].get('filter', 'ekf')}",
)
def test_a_calibration_keeps_its_members_order_scaling_and_defaults(released):
    cells = {"plain": plain_cell(), "rich": rich_cell(), "uneven": rich_cell(uneven=True)}
    assert list(calibration_of(config_for(cells[released["cell"]], **released["keys"]))) == [
        (name, count, bits, f"{low / 2**bits:.4g}", f"{high / 2**bits:.4g}", crc)
        for name, count, bits, low, high, crc in released["members"]
    ]


@pytest.mark.parametrize("keys", [{}, {"filter": "ekf", "firmware": {"calibration": True}}])
def test_a_cell_file_with_an_absurd_entry_still_generates_and_tracks(keys):
    cell = load_cell(RELEASE / "panasonic-18650pf.toml")
    assert max(np.max(pair.r_ohm) for pair in cell.impedance.rc) == 19.74
    config = load_config(cell=cell, cells=1, dt_s=1.0, **keys)
    log = drive(config)
    assert run_sil(config, *samples(log), soc0=0.8).failure is None
    assert Twin(config, 0.8).run(*samples(log)).soc[-1] == pytest.approx(log.true_soc[-1], abs=0.01)
