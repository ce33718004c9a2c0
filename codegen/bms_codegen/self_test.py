"""Known answers, from the twin, with which a board can show that it computes the same bits."""

from dataclasses import dataclass

import numpy as np

from bms_codegen.firmware import SELF_TEST_STEPS, Firmware
from bms_codegen.layout import seed_words
from bms_codegen.twin import Machine
from bms_core.estimator.inputs import checked_inputs

_VECTORS = 12
_STEPS_EACH = SELF_TEST_STEPS // _VECTORS
HASH_START, HASH_FACTOR = 2166136261, 16777619


@dataclass(frozen=True)
class SelfTest:
    vectors: list[tuple[int, ...]]  # current, voltage, temperature, elapsed time, sleep, hash
    steps_each: int = _STEPS_EACH
    hash_start: int = HASH_START
    hash_factor: int = HASH_FACTOR


def self_test(firmware: Firmware) -> SelfTest:
    """A tour of the tables, both ways of current, a late sample and a sleep."""
    model, config, machine = firmware.model, firmware.config, Machine(firmware)
    vectors: list[tuple[int, ...]] = []
    digest = HASH_START
    for number in range(_VECTORS):
        # Integers and tables only: nothing here may depend on a maths library's last bit.
        current_ua = model.guards.current_range_ua * ((number * 5) % 7 - 2) // 64
        ocv_v = model.exact.ocv.columns["ocv_v"][0]
        voltage_uv = round(ocv_v[(len(ocv_v) - 1) * (_VECTORS - number) // (_VECTORS + 1)] * 1e6)
        temperature_mdegc = 40_000 - 5_000 * number
        elapsed_us = config.firmware.timing * (number == 4) * 2 * model.guards.dt_us
        sleep_s = config.firmware.timing * (number == 8) * 600
        # Each step and each cell reads a little differently.
        voltages_uv = (
            voltage_uv
            + 100 * np.arange(_STEPS_EACH)[:, None]
            + 1000 * (np.arange(config.cells) % 8)
        )
        current_a = np.full(_STEPS_EACH, current_ua / 1e6)
        inputs = checked_inputs(
            config, current_a, voltages_uv / 1e6, temperature_mdegc / 1e3, elapsed_us / 1e6, sleep_s
        )
        words = machine.layout.encode(inputs)
        if number == 0:
            machine.start(words[0].copy(), seed_words(None, config.cells))
        hashed = machine.steps(words).view(np.uint32).ravel().tolist()
        hashed += list(machine.save()) if config.firmware.saved_state else []
        for word in hashed:
            digest = ((digest ^ word) * HASH_FACTOR) % 2**32
        vectors.append((current_ua, voltage_uv, temperature_mdegc, elapsed_us, sleep_s, digest))
    return SelfTest(vectors)
