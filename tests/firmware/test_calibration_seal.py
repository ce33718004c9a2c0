import re
import zlib

import pytest

from bms_codegen import generate
from bms_codegen.firmware import Firmware
from bms_codegen.twin import Machine
from bms_sil import load_target
from bms_sil.calls import Both, Contract
from bms_sil.harness import Harness
from c_tools import STRICT, run, run_c
from cells import config_for, plain_cell, rich_cell

ON = {"firmware": {"calibration": True, "self_test": False}}
DUMP = """
    const uint8_t *bytes = (const uint8_t *)&bms_default_calibration;
    for (size_t at = 0; at < sizeof bms_default_calibration; at++) printf("%02x", bytes[at]);
"""
CHECKS = """
    static bms_calibration_t mine; uint8_t *const own = (uint8_t *)&mine; int taken = 0;
    printf(" %d", bms_calibration_check(&bms_default_calibration));
    printf(" %d", bms_calibration_check(&mine));
    memset(&mine, 0xFF, sizeof mine); printf(" %d", bms_calibration_check(&mine));
    for (size_t at = 0; at < sizeof mine; at++) {
        mine = bms_default_calibration; own[at] ^= (uint8_t)(1u << at % 8);
        taken += bms_calibration_check(&mine);
    }
    printf(" %d", taken);
    mine.r0_ohm[0] /= 2; mine.version = 0;
    bms_calibration_seal(&mine); printf(" %d", bms_calibration_check(&mine));
"""


@pytest.mark.parametrize("arith", ["fixed", "float32", "float64"])
def test_the_default_and_a_sealed_one_pass_and_no_erased_or_damaged_one(arith, tmp_path):
    firmware = ON["firmware"] | {"saved_state": arith != "float32"}
    generate(config_for(rich_cell(), arith=arith, firmware=firmware), tmp_path)
    run("gcc", *STRICT, "-fsyntax-only", tmp_path / "bms.c")
    default, *results = run_c(tmp_path, DUMP + CHECKS, "-O0").split()
    assert results == ["1", "0", "0", "0", "1"]
    stored = bytes.fromhex(default)
    assert zlib.crc32(stored[:-4]) == int.from_bytes(stored[-4:], "little")
    a2l = (tmp_path / "bms.a2l").read_text()
    places = re.findall(r"CHARACTERISTIC bms_(?:version|checksum) .* VALUE 0x(\w+)", a2l)
    assert [int(place, 16) for place in places] == [len(stored) - 8, len(stored) - 4]


def test_another_cells_calibration_fails_though_it_has_the_same_size(tmp_path):
    cell = plain_cell()
    generate(
        config_for(cell.replace(impedance=cell.impedance.replace(r0_ohm=0.03)), **ON), tmp_path
    )
    other = bytes.fromhex(run_c(tmp_path, DUMP, "-O0"))
    generate(config_for(cell, **ON), tmp_path)
    main = f"""
        static const uint8_t other[] = {{{",".join(map(str, other))}}}; bms_calibration_t mine;
        memcpy(&mine, other, sizeof mine);
        printf("%d %d", sizeof other == sizeof mine, bms_calibration_check(&mine));
    """
    assert run_c(tmp_path, main, "-O0") == "1 0"


def version_of(**keys):
    source = Firmware(config_for(**keys, **ON)).sources()["bms.c"]
    return int(re.search(r"CALIBRATION_VERSION (\w+)u", source)[1], 16)


def test_the_version_follows_what_gives_the_entries_their_meaning_and_no_more():
    # Units in the field have stored this number.
    assert version_of() == version_of(cells=4, prefix="other") == 2389934608
    others = {"dt_s": 2.0}, {"arith": "float32"}, {"filter": "ukf"}
    assert len({version_of(), *(version_of(**keys) for keys in others)}) == 4


@pytest.mark.parametrize("arith", ["fixed", "float32", "float64"])
def test_a_big_endian_processor_seals_and_checks_as_the_twin_does(arith, tmp_path, need):
    need("powerpc-linux-gnu-gcc", "qemu-ppc")
    firmware = Firmware(config := config_for(arith=arith, **ON))
    generate(config, tmp_path)
    with Harness(firmware, load_target("ppc"), tmp_path, tmp_path).running() as session:
        both = Both(firmware, session, Machine(firmware))
        Contract(firmware, both).seal(firmware.calibration_entries)
        assert both.seal(-1)[:3].tolist() == [1, 1, 1]
