"""Sensor checks that need no estimate: range, a stuck voltage, a missing temperature."""

from collections.abc import Sequence
from enum import IntEnum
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
from bms_core.reference.matrices import clip
from bms_core.support.compiled import inlined, kernel, records
from bms_core.support.numeric import Floats, Ints

_CURRENT_RANGE, _VOLTAGE_RANGE = int(Status.CURRENT_RANGE), int(Status.VOLTAGE_RANGE)
_STUCK, _NO_TEMPERATURE = int(Status.VOLTAGE_STUCK), int(Status.TEMPERATURE_MISSING)


class Charge(IntEnum):
    """What one sample says of the end of a charge."""

    OTHER = 0
    TAPERING = 1
    STOPPED = 2
    COMPLETE = 3  # as the charger says


class Readings(NamedTuple):
    """Checked inputs: the times by [step], and the rest by [step, cell]."""

    current_a: Floats  # with the cell's own bleed current
    voltage_v: Floats
    temperature_c: Floats
    usable: Floats  # 1, or 0 if a sensor of the cell is faulty
    status: Ints
    charge: Ints  # each a `Charge`
    late_s: Floats  # beyond the config's step; negative if early
    sleep_s: Floats


class _Channel:
    """What one cell's checks remember."""

    good_temperature_c: float
    voltage_uv: int
    current_at_change: int  # when the voltage last changed, in the stuck check's unit
    stuck_evidence: int


class SensorChecks:
    def __init__(self, model: DiscreteModel) -> None:
        self._model, self._channels = model, records(_Channel, model.config.cells)
        for channel in self._channels:
            channel.good_temperature_c = ROOM_TEMPERATURE_MDEGC / 1e3

    def run(self, inputs: Inputs) -> Readings:
        config, guards = self._model.config, self._model.guards
        timed = (inputs.elapsed_s > 0) & (inputs.sleep_s == 0)
        shape = inputs.voltage_v.shape
        readings = Readings(
            current_a=np.empty(shape),
            voltage_v=np.empty(shape),
            temperature_c=np.empty(shape),
            usable=np.empty(shape),
            status=np.empty(shape, np.int64),
            charge=np.empty(shape, np.int64),
            late_s=timed * (np.rint(inputs.elapsed_s * 1e6) - guards.dt_us) / 1e6,
            sleep_s=inputs.sleep_s,
        )
        siemens = 1 / config.pack.bleed_ohm if config.pack.bleed_ohm else 0.0
        _check(guards, config.firmware.sensor_faults, siemens, inputs, self._channels, readings)
        return readings


@inlined
def _is_stuck(guards: Guards, channel: _Channel, current_ua: int, voltage_uv: int) -> bool:
    """Evidence builds up while the voltage keeps every bit, though the load says it must move."""
    current = current_ua >> guards.stuck_shift
    held_by_charger = current_ua < 0 and voltage_uv >= guards.full_uv
    if voltage_uv != channel.voltage_uv or held_by_charger:
        channel.voltage_uv, channel.current_at_change = voltage_uv, current
        channel.stuck_evidence = 0
        return False
    evidence = channel.stuck_evidence + (abs(current_ua) >> guards.stuck_shift)
    if abs(current - channel.current_at_change) >= guards.stuck_swing:
        evidence += guards.stuck_swing_evidence
    channel.stuck_evidence = min(evidence, guards.stuck_limit)
    return evidence >= guards.stuck_limit


@inlined
def _charge(guards: Guards, current_ua: int, voltage_v: float) -> int:
    if current_ua >= -guards.stopped_ua:
        return Charge.STOPPED.value
    tapering = current_ua >= -guards.taper_ua and np.rint(voltage_v * 1e6) >= guards.full_uv
    return Charge.TAPERING.value if tapering else Charge.OTHER.value


@kernel
def _check(
    guards: Guards,
    finds_faults: bool,
    bleed_siemens: float,
    inputs: Inputs,
    channels: Sequence[_Channel],
    out: Readings,
) -> None:
    range_a, range_v = guards.current_range_ua / 1e6, guards.voltage_range_uv / 1e6
    for k in range(len(inputs.current_a)):
        current_a = clip(inputs.current_a[k], -range_a, range_a)
        current_ua = int(np.rint(current_a * 1e6))
        for cell in range(len(channels)):
            voltage_v = clip(inputs.voltage_v[k, cell], 0.0, range_v)
            temperature_c = inputs.temperature_c[k, cell]
            status = _CURRENT_RANGE * (current_a != inputs.current_a[k])
            status |= _VOLTAGE_RANGE * (voltage_v != inputs.voltage_v[k, cell])
            if finds_faults:
                channel, voltage_uv = channels[cell], int(np.rint(voltage_v * 1e6))
                if not guards.min_voltage_uv <= voltage_uv <= guards.max_voltage_uv:
                    status |= _VOLTAGE_RANGE
                if MIN_TEMPERATURE_MDEGC <= np.rint(temperature_c * 1e3) <= MAX_TEMPERATURE_MDEGC:
                    channel.good_temperature_c = temperature_c
                else:
                    status |= _NO_TEMPERATURE
                temperature_c = channel.good_temperature_c
                status |= _STUCK * _is_stuck(guards, channel, current_ua, voltage_uv)
            bleed_a = bleed_siemens * voltage_v * (inputs.bleeding[k, cell] != 0)
            out.current_a[k, cell] = current_a + bleed_a
            out.voltage_v[k, cell] = voltage_v
            out.temperature_c[k, cell] = temperature_c
            out.usable[k, cell] = not (finds_faults and status)
            out.status[k, cell] = status
            out.charge[k, cell] = Charge.OTHER.value
            if np.rint(inputs.charge_complete[k, cell]):
                out.charge[k, cell] = Charge.COMPLETE.value
            elif out.usable[k, cell] and not inputs.sleep_s[k]:
                out.charge[k, cell] = _charge(guards, current_ua, voltage_v)
