from pathlib import Path

import numpy as np
import pytest

from bms_codegen import Twin, generate
from bms_core import load_cell, load_config
from c_tools import run_c
from cells import config_for, drive, rich_cell, samples
from records import packing, state_of, state_words, with_state

ARITHMETICS = ["fixed", "float32", "float64"]
STORED = Path(__file__).with_name("stored")


def after_a_drive(config, **plant):
    log, twin = drive(config, soc0=[0.9, 0.7], **plant), Twin(config)
    return twin, twin.run(*samples(log, slice(1400))), log


def c_array(record):
    return f"static uint8_t record[{len(record) + 4096}] = {{{','.join(map(str, record))}}};"


@pytest.mark.parametrize("arith", ARITHMETICS)
def test_a_restored_run_continues_bit_for_bit(arith):
    config = config_for(rich_cell(), 2, arith=arith, filter="dual-ukf")
    (twin, _, log), woken = after_a_drive(config), Twin(config)
    assert woken.restore(twin.save())
    first, second = (each.run(*samples(log, slice(1400, None))) for each in (twin, woken))
    assert all(np.array_equal(first[name], second[name]) for name in first)
    assert twin.save() == woken.save()


@pytest.mark.parametrize("arith", ARITHMETICS)
def test_the_c_refuses_every_flipped_bit_torn_write_and_blank(arith, tmp_path):
    config = config_for(rich_cell(), 2, arith=arith)
    generate(config, tmp_path)
    main = c_array(after_a_drive(config)[0].save())
    main += """
        static bms_state_t state, before; static bms_input_t in; static bms_output_t out;
        static uint8_t newer[BMS_RECORD_SIZE], bad[BMS_RECORD_SIZE]; int taken = 0, tried = 0;
        printf("%d ", bms_restore(&state, record));
        in.current_uA = 2000000; in.voltage_uV[0] = in.voltage_uV[1] = 3900000;
        bms_step(&state, &in, &out); bms_save(&state, newer); memcpy(&before, &state, sizeof state);
        #define TRY if (memcmp(bad, record, sizeof bad) && memcmp(bad, newer, sizeof bad)) \\
            tried++, taken += bms_restore(&state, bad) || memcmp(&before, &state, sizeof state)
        for (int bit = 0; bit < 8 * BMS_RECORD_SIZE; bit++) {
            memcpy(bad, record, sizeof bad); bad[bit / 8] ^= 1 << bit % 8; TRY;
        }
        for (int written = 0; written < BMS_RECORD_SIZE; written++) {
            memcpy(bad, record, sizeof bad); memcpy(bad, newer, written); TRY;
            memset(bad, 0xFF, sizeof bad); memcpy(bad, newer, written); TRY;
            memset(bad, 0x00, sizeof bad); memcpy(bad, newer, written); TRY;
        }
        printf("%d %d", taken, tried > 10 * BMS_RECORD_SIZE);"""
    assert run_c(tmp_path, main, "-fsanitize=address,undefined") == "1 0 1"


def test_the_twin_refuses_them_too():
    twin = after_a_drive(config_for(cells=2))[0]
    record = twin.save()
    flipped = [
        bytes(b ^ (at == place) for at, b in enumerate(record)) for place in range(len(record))
    ]
    others = [b"", record[:-4], bytes(len(record)), b"\xff" * len(record)]
    assert not any(map(twin.restore, flipped + others))
    assert twin.save() == record
    assert not Twin(config_for(cells=3)).restore(record)


@pytest.mark.parametrize("arith", ARITHMETICS)
def test_a_good_checksum_over_impossible_values_is_refused(arith, tmp_path):
    config = config_for(cells=2, arith=arith)
    twin = after_a_drive(config)[0]
    record, words = twin.save(), state_words(config)
    packed = packing(words)
    assert with_state(record, packed, state_of(record, packed)) == record
    for at, word in enumerate(words):
        if word.high < 2**31 - 1:
            state = state_of(record, packed)
            state[at] = word.high + 1
            assert not twin.restore(forged := with_state(record, packed, state)), word.name
    generate(config, tmp_path)
    main = c_array(forged) + 'static bms_state_t state; printf("%d", bms_restore(&state, record));'
    assert run_c(tmp_path, main) == "0"


@pytest.mark.parametrize(
    "update",
    [
        {"tuning": {"voltage_noise_v": 0.03}},
        {"cell": rich_cell(resistance=1.1), "arith": "float32", "filter": "joint-ukf"},
        {"model": {"rc_pairs": 1, "hysteresis": False}, "adapt": {"parameters": ["capacity"]}},
        {"pack": {"bar_delta": True}},
    ],
)
def test_soc_and_health_survive_a_firmware_update(update, tmp_path):
    config = config_for(rich_cell(), 2, dt_s=4.0, filter="dual-ekf")
    twin, found, _ = after_a_drive(config, capacity_scale=0.85)
    updated = Twin(config.replace(**update))
    assert updated.restore(twin.save())
    first = updated.step(0, np.nan)  # no voltage, so that nothing is corrected
    assert first.soc == pytest.approx(found.soc[-1], abs=2e-6)
    assert np.all(first.soc_sigma > 2 * found.soc_sigma[-1])
    assert first["soh_capacity"] == pytest.approx([0.85] * 2, abs=0.02)
    assert first["display_soc"] == pytest.approx(found["display_soc"][-1], abs=0.003)

    generate(updated.config, tmp_path)
    main = (
        c_array(twin.save())
        + """
        static bms_state_t state; static bms_input_t in; static bms_output_t out;
        in.voltage_uV[0] = in.voltage_uV[1] = INT32_MIN;
        in.temperature_mdegC[0] = in.temperature_mdegC[1] = 25000;
        if (bms_restore(&state, record)) bms_step(&state, &in, &out);
        bms_save(&state, record);
        for (int at = 0; at < BMS_RECORD_SIZE; at++) printf("%02x", record[at]);"""
    )
    assert run_c(tmp_path, main) == updated.save().hex()


def test_a_short_record_keeps_soc_health_and_the_gauge_in_the_c_and_the_twin(tmp_path):
    config = config_for(rich_cell(), 2, dt_s=4.0, filter="life-ekf")
    twin, found, log = after_a_drive(config, capacity_scale=0.95)
    older = twin.save_short()
    last = twin.step(*samples(log, 1400))
    record, woken = twin.save_short(), Twin(config.replace(arith="float32", dt_s=0.2))
    assert len(record) == 32 + 16 * 2
    assert not any(
        woken.restore_short(record[:at] + b"\x55" + record[at + 1 :])
        for at in range(64)
        if record[at] != 0x55
    )
    assert woken.restore_short(record)
    first = woken.step(0, np.nan)
    for name in ("soc", "soh_capacity", "soh_resistance", "display_soc", "cycle_count"):
        assert first[name] == pytest.approx(last[name], abs=1e-4), name
    assert first.soc_sigma == pytest.approx(last.soc_sigma, abs=1e-4)
    assert found["soh_capacity"][-1, 0] < 0.995

    generate(woken.config, tmp_path)
    main = (
        c_array(record)
        + c_array(older).replace("record", "older")
        + """
        static bms_state_t state; static bms_input_t in; static bms_output_t out;
        static uint8_t next[BMS_SHORT_RECORD_SIZE], blank[BMS_SHORT_RECORD_SIZE];
        in.voltage_uV[0] = in.voltage_uV[1] = INT32_MIN;
        in.temperature_mdegC[0] = in.temperature_mdegC[1] = 25000;
        if (!bms_restore_short(&state, blank) && bms_restore_short(&state, record))
            bms_step(&state, &in, &out);
        bms_save_short(&state, next);
        for (int at = 0; at < BMS_SHORT_RECORD_SIZE; at++) printf("%02x", next[at]);
        printf(" %d%d%d", bms_short_is_newer(record, older), bms_short_is_newer(next, record),
            bms_short_is_newer(older, blank));
        printf(" %d%d%d", bms_short_is_newer(older, record), bms_short_is_newer(next, next),
            bms_short_is_newer(blank, older));"""
    )
    assert run_c(tmp_path, main).split() == [woken.save_short().hex(), "111", "000"]


def test_the_c_takes_a_record_of_version_1(tmp_path):
    config, record = load_config(STORED / "config-1.toml"), stored("record-1.hex")
    generate(config.replace(power={}, filter="cc", bias={}), tmp_path)
    main = (
        c_array(record)
        + """
        static bms_state_t state; static bms_input_t in; static bms_output_t out;
        in.voltage_uV[0] = INT32_MIN;
        if (bms_restore(&state, record)) bms_step(&state, &in, &out);
        printf("%d", out.soc_ppm[0]);"""
    )
    assert int(run_c(tmp_path, main)) == pytest.approx(408_805, abs=2)


def stored(name):
    return bytes.fromhex((STORED / name).read_text())


@pytest.mark.parametrize(
    ("name", "restore"),
    [
        ("record-2.hex", Twin.restore),
        ("short-1.hex", Twin.restore_short),
        ("short-2.hex", Twin.restore_short),
    ],
)
def test_the_stored_records_of_later_formats_still_open(name, restore):
    twin = Twin(load_config(STORED / "config-1.toml"))
    assert restore(twin, stored(name))
    found = twin.step(0, np.nan)
    assert found.soc == pytest.approx([0.408805], abs=1e-4)
    assert found["soh_capacity"] == pytest.approx([0.900522], abs=1e-5)


def test_what_format_version_1_stored_still_opens():
    """These files never change. A new format version adds files beside them."""
    config = load_config(STORED / "config-1.toml")
    assert (config.cell, config.filter) == (load_cell(STORED / "cell-1.toml"), "dual-ekf")
    assert (config.cell.impedance.rc[0].tau_s, config.power.horizons_s) == (4.0, [2.0, 20.0])
    twin = Twin(config)
    assert twin.restore(stored("record-1.hex"))
    found = twin.step(0, np.nan)
    assert found.soc == pytest.approx([0.408805], abs=1e-4)
    assert found["soh_capacity"] == pytest.approx([0.900522], abs=1e-5)
