import zlib
from pathlib import Path

import numpy as np
import pytest

from bms_codegen import Twin, generate
from bms_core import load_cell, load_config
from c_tools import run_c
from cells import config_for, drive, rich_cell, samples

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
    forged = twin.save()[:-44] + b"\x7f" * 40
    forged += zlib.crc32(forged).to_bytes(4, "little")
    generate(config, tmp_path)
    main = c_array(forged) + 'static bms_state_t state; printf("%d", bms_restore(&state, record));'
    assert (twin.restore(forged), run_c(tmp_path, main)) == (False, "0")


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
        in.voltage_uV[0] = in.voltage_uV[1] = -1000000000;
        in.temperature_mdegC[0] = in.temperature_mdegC[1] = 25000;
        if (bms_restore(&state, record)) bms_step(&state, &in, &out);
        bms_save(&state, record);
        for (int at = 0; at < BMS_RECORD_SIZE; at++) printf("%02x", record[at]);"""
    )
    assert run_c(tmp_path, main) == updated.save().hex()


def test_what_format_version_1_stored_still_opens():
    """These files never change. A new format version adds files beside them."""
    config = load_config(STORED / "config-1.toml")
    assert (config.cell, config.filter) == (load_cell(STORED / "cell-1.toml"), "dual-ekf")
    assert (config.cell.impedance.rc[0].tau_s, config.power.horizons_s) == (4.0, [2.0, 20.0])
    twin = Twin(config)
    assert twin.restore(bytes.fromhex((STORED / "record-1.hex").read_text()))
    found = twin.step(0, np.nan)
    assert found.soc == pytest.approx([0.408805], abs=1e-4)
    assert found["soh_capacity"] == pytest.approx([0.900522], abs=1e-5)
