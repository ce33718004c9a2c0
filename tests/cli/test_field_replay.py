"""From the field back to the desk: a unit's record, and the log of its inputs."""

import json
import struct
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from bms_codegen import Twin, generate
from bms_core import load_config
from bms_core.estimator.outputs import outputs
from c_tools import EVERYTHING_FOR_LIFE, run_c
from cells import config_for, drive, rich_cell, samples
from conftest import ROOT
from records import packing, state_of, state_words, with_state

STORED = ROOT / "tests/firmware/stored"
STEPS = 900
# A unit that saves at step 300, as its first cell jumps, and then logs its inputs and outputs.
UNIT = r"""
    static bms_state_t state; static bms_input_t in; static bms_output_t out;
    static uint8_t record[BMS_RECORD_SIZE]; const int32_t wrong_ppm[] = {200000, 200000};
    FILE *log = fopen("unit.csv", "w"), *flash = fopen("unit.bin", "wb");
    fputs("current_uA,voltage_uV_1,voltage_uV_2,temperature_mdegC_1,temperature_mdegC_2,"
          "elapsed_us,sleep_s,bleeding_1,bleeding_2,request_uA,charge_complete_1,charge_complete_2,"
          "switched_off_1,switched_off_2,replaced_1,replaced_2\n", log);
    for (int step = 0; step < 1200; step++) {
        in.current_uA = step == 500 ? INT32_MIN : 1000003 + 700001 * (step / 40 % 3);
        for (int cell = 0; cell < 2; cell++) {
            in.voltage_uV[cell] = 3950000 - 37 * step - in.current_uA / 40 + 9001 * cell;
            in.temperature_mdegC[cell] = step == 600 + cell ? INT32_MIN : 21001 + step;
        }
        in.voltage_uV[0] = step == 700 ? INT32_MIN : in.voltage_uV[0] - 400000 * (step < 300);
        in.elapsed_us = step == 1150 ? INT32_MAX : step % 7 ? 0 : 990001 + 997 * (step % 500);
        in.sleep_s = step == 800 ? 7200 : 0; in.request_uA = 50001 * step;
        in.bleeding[1] = step % 90 < 9; in.charge_complete[0] = step == 1100;
        in.switched_off[1] = step / 10 == 90; in.replaced[1] = step == 1000;
        if (step == 0) bms_init_soc(&state, &in, wrong_ppm);
        if (step == 300) { SAVE; fwrite(record, 1, sizeof record, flash); }
        bms_step(&state, &in, &out);
        for (int at = 0; step >= 300 && at < 16; at++)
            fprintf(log, "%d%c", ((int32_t *)&in)[at], at < 15 ? ',' : '\n');
        for (size_t at = 0; step >= 300 && at < sizeof out / 4; at++)
            printf("%d ", ((int32_t *)&out)[at]);
    }
    fclose(log); fclose(flash);
"""
SAVES = {
    "long": "bms_save(&state, record); bms_restore(&state, record)",
    "short": "bms_save_short(&state, record); bms_restore_short(&state, record)",
    "ran on": "bms_save(&state, record)",
}
CONFIG = config_for(rich_cell(), 2, **EVERYTHING_FOR_LIFE)


def unit(folder, save):
    """The outputs of the C, by [step, word]."""
    generate(CONFIG, folder / "fw")
    return np.array(run_c(folder / "fw", UNIT.replace("SAVE", save), "-O0").split(), int).reshape(
        STEPS, -1
    )


def replayed(bms, *flags, log="unit.csv"):
    done = bms("estimate", log, "--record", "unit.bin", "--code", "fw", "-o", "out.csv", *flags)
    assert done.code == 0, done.err
    table = pl.read_csv("out.csv", infer_schema_length=None)
    columns = [table[c] * s.scale for s in outputs(CONFIG) for c in s.columns(CONFIG)]
    return np.rint(np.stack(columns, axis=1))


@pytest.mark.parametrize("name", SAVES)
def test_a_replay_gives_every_bit_that_the_unit_gave(name, bms, tmp_path):
    in_c = unit(tmp_path, SAVES[name])
    flags = ["--no-reboot"] * (name == "ran on")
    assert np.array_equal(replayed(bms, *flags, "--report", "out.html"), in_c)
    page = Path("out.html").read_text()
    assert "SOC, with its 3-sigma band" in page
    assert "<td>unit.bin</td>" in page
    if flags:  # a restore would have checked the voltage, and started the wrong cell again
        assert not np.array_equal(replayed(bms), in_c)


def test_sil_takes_a_step_for_each_row(bms, tmp_path):
    unit(tmp_path, SAVES["long"])
    done = bms("sil", "unit.csv", "--code", "fw", "--json")
    assert (json.loads(done.out)["failure"], json.loads(done.out)["steps"]) == (None, STEPS)


HEAD = "current_uA,voltage_uV_1,voltage_uV_2,temperature_mdegC_1,temperature_mdegC_2,elapsed_us"
ROWS = [f"{1000001 * (n % 3)},{3800000 - n},3700000,25000,24000,{n % 2 * 300000}" for n in range(9)]


def estimated(bms, lines, *flags):
    Path("log.csv").write_text("\n".join(lines) + "\n")
    done = bms("estimate", "log.csv", "--arith", "fixed", "-o", "-", *flags)
    return done.out if done.code == 0 else done.err


@pytest.mark.parametrize(
    "head",
    [
        "in.current_uA,in.voltage_uV[0],in.voltage_uV[1],"
        "in.temperature_mdegC[0],in.temperature_mdegC[1],in.elapsed_us",
        "Current (uA),Cell 1 Voltage (uV),Cell 2 Voltage (uV),"
        "temperature_1_mdegC,temperature_2_mdegC,ELAPSED_US",
        f"# unit 7\n\n{HEAD}",
    ],
)
def test_the_spelling_of_a_heading_changes_nothing(head, bms):
    clean = estimated(bms, [HEAD, *ROWS])
    times = [line.split(",")[0] for line in clean.splitlines()[1:5]]
    assert (times, len(clean.splitlines())) == (["0.0", "0.3", "0.5", "0.8"], 1 + len(ROWS))
    assert (
        estimated(bms, [head, *ROWS[:4], "", "# again", head.splitlines()[-1], *ROWS[4:]]) == clean
    )


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ([HEAD, *ROWS, "1,3.7,3,4,5,0"], "line 11: voltage_uV_1 is '3.7', and not an int32"),
        ([HEAD, *ROWS, "4294967295,2,3,4,5,0"], "line 11: current_uA is '4294967295', and not"),
        ([HEAD, *ROWS, "1,,3,4,5,0"], "a failed reading is -2147483648"),
        ([HEAD, *ROWS, "#VALUE!,2,3,4,5,0"], "line 11: current_uA is '#VALUE!'"),
        ([HEAD, *ROWS, "1,37"], "line 11: only 2 cells"),
        ([HEAD.replace("uV_2", "uV_3"), *ROWS], "voltage_uV from 0 or from 1, with none left out"),
        ([HEAD.replace("uV_2", "uV[1]"), *ROWS], "more than one column is for 'voltage_uV[1]'"),
        ([HEAD.replace("temperature_mdegC_2", "x"), *ROWS], "2 cells, but temperature_mdegC for 1"),
        ([HEAD.replace("temperature", "x"), *ROWS], "no column temperature_mdegC"),
        ([HEAD.replace("elapsed_us", "bleeding"), *ROWS], "log.csv: bleeding: the config must set"),
        ([HEAD, *(f"1,2,3,4,5,{n}00000" for n in range(9))], "rises from row to row like a clock"),
    ],
)
def test_a_doubtful_log_is_refused_with_its_cause(lines, said, bms):
    assert said in estimated(bms, lines)


@pytest.mark.parametrize(("clock", "second"), [("time_s", 1), ("elapsed_us", 10**6)])
def test_samples_in_these_units_with_a_clock_are_still_resampled(clock, second, bms):
    lines = [f"{clock},current_uA,voltage_uV", *(f"{n * second},1000000,3700000" for n in range(9))]
    assert len(estimated(bms, lines, "--sign", "discharge-positive").splitlines()) == 1 + 41


def test_a_clock_that_disagrees_with_the_steps_is_pointed_out(bms):
    rows = [f"{row},{60 + n}" for n, row in enumerate(ROWS)]
    assert estimated(bms, [f"{HEAD},time_s", *rows]).splitlines()[1].startswith("60.0,")
    assert "add up to 2.0 s, but time_s spans 8.0 s" in bms("estimate", "log.csv", "-o", "-").err


@pytest.fixture(scope="module")
def driven():
    """The default estimator for two cells, and its last outputs."""
    twin = Twin(config := load_config(cells=2))
    twin.run(*samples(drive(config, soc0=[0.8, 0.7], capacity_scale=0.9)))
    return twin, twin.step(1.0, [3.85, 0.0], [11.5, 12.5])


def shown(bms, record, *flags):
    Path("record").write_bytes(record.encode() if isinstance(record, str) else record)
    done = bms("record", "record", "--json", *flags)
    assert done.code == 0, done.err
    return json.loads(done.out)


@pytest.mark.parametrize(("kind", "within"), [("long", 1e-6), ("short", 1e-3)])
def test_a_record_is_printed_as_the_outputs_were(kind, within, bms, driven):
    twin, last = driven
    found = shown(bms, twin.save() if kind == "long" else twin.save_short())
    assert (found["kind"], found["sequence"], found["whole_state"]) == (kind, 1501, kind == "long")
    for name in ("soc", "soc_sigma", "soh_capacity", "soh_resistance"):
        assert [cell[name] for cell in found["cells"]] == pytest.approx(last[name], abs=within)
    for name in ("display_soc", "current_offset_a"):
        assert found["pack"][name] == pytest.approx(last[name], abs=within)
    lines = [" ".join(line.split()) for line in bms("record", "record").out.splitlines()]
    assert "SOC, % {:.2f} {:.2f}".format(*(100 * cell["soc"] for cell in found["cells"])) in lines
    if kind == "long":
        assert "temperature, °C 11.5 12.5" in lines
        assert "capacity, Ah {:.3f} {:.3f}".format(*last["capacity_ah"]) in lines
        assert lines[-1].startswith("cell 2: VOLTAGE_RANGE: the voltage was beyond its range")


@pytest.mark.parametrize("name", ["record-1", "record-2", "short-1", "short-2"])
def test_the_records_of_earlier_releases_are_printed(name, bms):
    found = shown(bms, (STORED / f"{name}.hex").read_text())
    assert (found["format_version"], found["whole_state"]) == (int(name[-1]), False)
    (cell,) = found["cells"]
    assert (cell["soc"], cell["soh_capacity"]) == pytest.approx((0.408805, 0.900522), abs=1e-4)


def test_another_configs_record_keeps_its_own_sigma_and_health(bms, driven):
    twin, last = driven
    found = shown(bms, twin.save(), "--filter", "cc")
    assert not found["whole_state"]
    for name in ("soc_sigma", "soh_capacity"):
        assert [cell[name] for cell in found["cells"]] == pytest.approx(last[name], abs=1e-6)
    assert "written by another config" in bms("record", "record", "--filter", "cc").out


def lines_of(data, line, size=16):
    return "\n".join(line(at, data[at : at + size]) for at in range(0, len(data), size))


def words_of(data):
    return "\t".join(f"{word:#010x}" for (word,) in struct.iter_unpack("<I", data))


def text_of(data):
    return "".join(chr(byte) if 32 <= byte < 127 else "." for byte in data)


def like_hexdump(data):
    def line(at, row):
        is_repeated = at and row == data[at - 16 : at]
        return "*" if is_repeated else f"{at:08x}  {row.hex(' ')}  |{text_of(row)}|"

    return lines_of(data, line) + f"\n{len(data):08x}\n"


FORMS = {
    "slot": lambda data: struct.pack("<ii", 7, ~7) + data + b"\xff" * 999,
    "labelled": lambda data: f"Unit 7, read on Monday\r\nrecord: {data.hex().upper()}\r\n",
    "utf-16": lambda data: lines_of(data, lambda at, row: row.hex("-")).encode("utf-16"),
    "c": lambda data: f"uint8_t saved[{len(data)}] = {{\n{', '.join(map(hex, data))}\n}};",
    "console": lambda data: lines_of(data, lambda at, row: f"[12:00:01] nvm: {row.hex(' ')}"),
    "xxd": lambda data: lines_of(data, lambda at, r: f"{at:08x}: {r.hex(' ', -2)}  {text_of(r)}"),
    "hexdump": like_hexdump,
    "gdb": lambda data: lines_of(data, lambda at, r: f"{2**29 + at:#x} <r+{at}>:\t{words_of(r)}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_record_reads_the_same_however_it_was_pasted(form, bms, driven):
    for record in (driven[0].save(), driven[0].save_short()):
        assert shown(bms, FORMS[form](record)) == shown(bms, record)


def test_of_several_slots_the_newest_sound_one_is_read(bms):
    twin, slots = Twin(load_config(cells=2)), []
    for _ in range(3):
        twin.step(0, 3.7)
        slots.append(twin.save_short().ljust(128, b"\xff"))
    assert shown(bms, slots[1] + slots[2] + slots[0])["sequence"] == 3
    assert shown(bms, flipped(slots[2], 9) + slots[0] + slots[1])["sequence"] == 2
    said = bms("record", "record").err
    assert "the short record at byte 0 is damaged" in said
    assert "holds 2 sound records; the one at byte 256" in said


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def out_of_range(record):
    words = state_words(load_config(cells=2))
    state = state_of(record, packed := packing(words))
    state[[word.name for word in words].index("cell.soc[0]")] = -5
    return with_state(record, packed, state)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda data: b"\xff" * 4096, "is blank"),
        (lambda data: "00 " * 64, "is blank"),
        (lambda data: data[:200], "long record is cut short: 200 of its"),
        (lambda data: data[:9], "long record is cut short, after 9 bytes"),
        (lambda data: data[:200].ljust(4096, b"\xff"), "is erased from byte"),
        (lambda data: flipped(data, 30), "is damaged: the checksum of bytes 0 to 79 is wrong"),
        (lambda data: flipped(data, 300), "is damaged: the checksum of bytes 80 to"),
        (lambda data: flipped(data, 4), "has format version 3"),
        (lambda data: flipped(data, 11), "it claims 16,777,218 cells"),
        (
            lambda data: data.hex(" ").replace(" 02 00", " 02 O0", 2)[:999],
            "line 1: 'O0' is not hex",
        ),
        (lambda data: "time_s,current_a\n", "holds no saved record"),
        (lambda data: ":10000000" + data[:16].hex().upper(), "objcopy -O binary"),
        (out_of_range, "a value is out of its range"),
    ],
)
def test_an_unusable_record_is_refused_with_its_cause(change, said, bms, driven):
    changed = change(driven[0].save())
    Path("record").write_bytes(changed.encode() if isinstance(changed, str) else changed)
    done = bms("record", "record")
    assert (done.code, done.err.startswith("error: record: ")) == (2, True)
    assert said in done.err


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("record long --cells 3", "a record of 2 cells, but the estimator has 3"),
        ("estimate log.csv -o x --record long --soc0 0.5", "--soc0: the record is the start"),
        ("estimate log.csv -o x --record short --no-reboot", "short is a short record"),
        ("estimate log.csv -o x --no-reboot", "needs --record"),
        ("estimate log.csv -o long --record long", "is also an input"),
    ],
)
def test_flags_that_do_not_fit_the_record_are_refused(arguments, said, bms, driven):
    Path("long").write_bytes(driven[0].save())
    Path("short").write_bytes(driven[0].save_short())
    Path("log.csv").write_text("\n".join([HEAD, *ROWS]))
    done = bms(*arguments.split())
    assert (done.code, said in done.err) == (2, True), done.err
