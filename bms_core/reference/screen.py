"""Sensor checks that need no estimate: range, a stuck voltage, a missing temperature."""

from typing import NamedTuple

import numpy as np

from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import (
    MAX_TEMPERATURE_MDEGC,
    MIN_TEMPERATURE_MDEGC,
    ROOM_TEMPERATURE_MDEGC,
    Guards,
)
from bms_core.estimator.inputs import Inputs
from bms_core.estimator.status import Status
from bms_core.reference.lookup import clip
from bms_core.support.compiled import kernel
from bms_core.support.numeric import Floats, Ints

_CURRENT_RANGE, _VOLTAGE_RANGE = int(Status.CURRENT_RANGE), int(Status.VOLTAGE_RANGE)
_STUCK, _NO_TEMPERATURE = int(Status.VOLTAGE_STUCK), int(Status.TEMPERATURE_MISSING)


class Samples(NamedTuple):
    """Inputs that are fit for a filter, by [step, cell] but for the times."""

    current_a: Floats  # with the cell's own bleed current
    voltage_v: Floats
    temperature_c: Floats
    usable: Floats  # 1 or 0
    status: Ints
    late_s: Floats
    sleep_s: Floats


class Screen:
    def __init__(self, model: DiscreteModel) -> None:
        self._model = model
        # Per cell: the last good temperature, the last voltage, the current then, the evidence.
        memory = [ROOM_TEMPERATURE_MDEGC / 1e3, 0.0, 0.0, 0.0]
        self._memory = np.tile(memory, (model.config.cells, 1))

    def run(self, inputs: Inputs) -> Samples:
        config, guards = self._model.config, self._model.guards
        timed = (inputs.elapsed_s > 0) & (inputs.sleep_s == 0)
        shape = inputs.voltage_v.shape
        samples = Samples(
            current_a=np.empty(shape),
            voltage_v=np.empty(shape),
            temperature_c=np.empty(shape),
            usable=np.empty(shape),
            status=np.empty(shape, np.int64),
            late_s=timed * (np.rint(inputs.elapsed_s * 1e6) - guards.dt_us) / 1e6,
            sleep_s=inputs.sleep_s,
        )
        siemens = 1 / config.pack.bleed_ohm if config.pack.bleed_ohm else 0.0
        _screen(guards, config.firmware.sensor_faults, siemens, inputs, self._memory, samples)
        return samples


@kernel
def _screen(
    guards: Guards, faults: bool, bleed_s: float, inputs: Inputs, memory: Floats, out: Samples
) -> None:
    range_a, range_v = guards.current_range_ua / 1e6, guards.voltage_range_uv / 1e6
    for k in range(len(inputs.current_a)):
        current_a = clip(inputs.current_a[k], -range_a, range_a)
        current_ua = int(np.rint(current_a * 1e6))
        coarse = current_ua >> guards.stuck_shift
        for cell in range(len(memory)):
            voltage_v = clip(inputs.voltage_v[k, cell], 0.0, range_v)
            temperature_c = inputs.temperature_c[k, cell]
            status = _CURRENT_RANGE * (current_a != inputs.current_a[k])
            status |= _VOLTAGE_RANGE * (voltage_v != inputs.voltage_v[k, cell])
            if faults:
                voltage_uv = np.rint(voltage_v * 1e6)
                if not guards.min_voltage_uv <= voltage_uv <= guards.max_voltage_uv:
                    status |= _VOLTAGE_RANGE
                if MIN_TEMPERATURE_MDEGC <= np.rint(temperature_c * 1e3) <= MAX_TEMPERATURE_MDEGC:
                    memory[cell, 0] = temperature_c
                else:
                    status |= _NO_TEMPERATURE
                temperature_c = memory[cell, 0]

                held_by_charger = current_ua < 0 and voltage_uv >= guards.full_uv
                if voltage_uv != memory[cell, 1] or held_by_charger:
                    memory[cell, 1], memory[cell, 2], memory[cell, 3] = voltage_uv, coarse, 0.0
                else:
                    evidence = memory[cell, 3] + (abs(current_ua) >> guards.stuck_shift)
                    if abs(coarse - memory[cell, 2]) >= guards.stuck_swing:
                        evidence += guards.stuck_swing_evidence
                    memory[cell, 3] = min(evidence, guards.stuck_limit)
                status |= _STUCK * (memory[cell, 3] >= guards.stuck_limit)
            bleed_a = bleed_s * voltage_v * (inputs.bleeding[k, cell] != 0)
            out.current_a[k, cell] = current_a + bleed_a
            out.voltage_v[k, cell] = voltage_v
            out.temperature_c[k, cell] = temperature_c
            out.usable[k, cell] = not (faults and status)
            out.status[k, cell] = status
