"""Sensor checks that need no estimate: ranges, a stuck voltage, and whether the current is true."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bms_core.estimator.current_guards import MAX_RISE_UV, CurrentGuards
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import (
    MAX_TEMPERATURE_MDEGC,
    MIN_TEMPERATURE_MDEGC,
    ROOM_TEMPERATURE_MDEGC,
    TRUST_UNLOADED,
    TRUST_WITHOUT_CURRENT,
    TRUST_WITHOUT_TEMPERATURE,
    Guards,
)
from bms_core.estimator.inputs import Inputs
from bms_core.estimator.status import VOLTAGE_FAULTS, Status
from bms_core.reference.filter.matrices import clip
from bms_core.reference.supervisor.current_check import CurrentCheck, forget, look
from bms_core.support.compiled import inlined, kernel, record, records
from bms_core.support.numeric import Floats, Ints

_CURRENT_RANGE, _VOLTAGE_RANGE = int(Status.CURRENT_RANGE), int(Status.VOLTAGE_RANGE)
_STUCK, _NO_TEMPERATURE = int(Status.VOLTAGE_STUCK), int(Status.TEMPERATURE_MISSING)
_IMPLAUSIBLE, _OFF = int(Status.CURRENT_IMPLAUSIBLE), int(Status.SWITCHED_OFF)
_NOT_STARTED, _RESTARTED = int(Status.NOT_STARTED), int(Status.RESTARTED)
_VOLTAGE_FAULTS = int(VOLTAGE_FAULTS)


class Charge(IntEnum):
    """What one sample says of the end of a charge."""

    OTHER = 0
    TAPERING = 1
    STOPPED = 2
    COMPLETE = 3  # as the charger says


class Readings(NamedTuple):
    """Checked inputs."""

    # By [step, cell].
    current_a: Floats  # with the cell's own bleed current
    voltage_v: Floats
    temperature_c: Floats
    usable: Floats  # 1, or 0 if the cell's voltage is faulty
    status: Ints  # `RESTARTED` asks the filter to start from this voltage
    charge: Ints  # each a `Charge`
    replaced: Floats
    # By [step].
    string_current_a: Floats  # 0 while it is not known
    unknown_s: Floats  # for how long it has not been
    trust: Floats  # in any voltage, given the other sensors
    weight: Floats  # of a voltage that is trusted; it is small while the current is in doubt
    late_s: Floats  # beyond the config's step; negative if early
    sleep_s: Floats


class Sample(NamedTuple):
    """One cell's readings in one step. Numba compiles far faster for this than for all of them."""

    current_a: float
    voltage_v: float
    temperature_c: float
    usable: bool
    is_new: bool
    charge: int
    replaced: bool
    unknown_s: float
    trust: float
    weight: float
    late_s: float
    sleep_s: float


@inlined
def sample_of(readings: Readings, k: int, column: int) -> Sample:
    return Sample(
        readings.current_a[k, column],
        readings.voltage_v[k, column],
        readings.temperature_c[k, column],
        readings.usable[k, column] > 0,
        readings.status[k, column] & _RESTARTED != 0,
        readings.charge[k, column],
        readings.replaced[k, column] > 0,
        readings.unknown_s[k],
        readings.trust[k],
        readings.weight[k],
        readings.late_s[k],
        readings.sleep_s[k],
    )


class _Channel:
    """What one cell's checks remember."""

    started: bool
    temperature_c: float
    voltage_uv: int
    current_at_change: int  # when the voltage last changed, in the stuck check's unit
    stuck_evidence: int
    summed_uv: int  # for the current check's next look; -1 after a fault
    looked_uv: int  # and at its last


class _Pack:
    unknown_steps: int
    restored: bool  # then the voltage has had any time to move


class SensorChecks:
    def __init__(self, model: DiscreteModel) -> None:
        self._model, self._channels = model, records(_Channel, model.config.cells)
        self._current, self._pack = record(CurrentCheck), record(_Pack)
        for channel in self._channels:
            channel.temperature_c, channel.looked_uv = ROOM_TEMPERATURE_MDEGC / 1e3, -1

    def start(self, first: Inputs, soc_is_given: bool) -> Readings:
        for channel in self._channels:
            channel.started = soc_is_given
        return self.run(first)

    def note_restored(self) -> None:
        self._pack.restored = True

    def run(self, inputs: Inputs) -> Readings:
        config, guards = self._model.config, self._model.guards
        timed = (inputs.elapsed_s > 0) & (inputs.sleep_s == 0)
        shape, range_a = inputs.voltage_v.shape, guards.current_range_ua / 1e6
        current_a = inputs.current_a.clip(-range_a, range_a)
        voltage_v = inputs.voltage_v.clip(0.0, guards.voltage_range_uv / 1e6)
        status = _VOLTAGE_RANGE * (voltage_v != inputs.voltage_v)
        status |= _CURRENT_RANGE * (current_a != inputs.current_a)[:, None]
        readings = Readings(
            current_a=np.empty(shape),
            voltage_v=voltage_v,
            temperature_c=inputs.temperature_c.copy(),
            usable=np.ones(shape),
            status=status,
            charge=np.empty(shape, np.int64),
            replaced=(np.rint(inputs.replaced) != 0).astype(float),
            string_current_a=current_a,
            unknown_s=np.zeros(shape[0]),
            trust=np.ones(shape[0]),
            weight=np.ones(shape[0]),
            late_s=timed * (np.rint(inputs.elapsed_s * 1e6) - guards.dt_us) / 1e6,
            sleep_s=inputs.sleep_s,
        )
        if config.firmware.sensor_faults:
            memory = self._channels, self._current, self._pack
            _check(guards, self._model.current_guards, inputs, *memory, readings)
        siemens = 1 / config.pack.bleed_ohm if config.pack.bleed_ohm else 0.0
        readings.current_a[:] = current_a[:, None] + siemens * voltage_v * (inputs.bleeding != 0)
        _watch_charge(guards, inputs, readings)
        return readings


@inlined
def _is_stuck(guards: Guards, channel: _Channel, current_ua: int, voltage_uv: int) -> bool:
    """Evidence builds up while the voltage keeps every bit, though the load says it must move.

    A charger or an inverter can hold a voltage still, but then the current tapers.
    """
    current, before = current_ua >> guards.stuck_shift, channel.current_at_change
    fall = before - current if before > 0 else current - before
    tapers = abs(before) >> 5 < fall <= abs(before) >> 1
    at_limit = voltage_uv >= guards.full_uv if current_ua < 0 else voltage_uv <= guards.empty_uv
    held = at_limit or (tapers and channel.stuck_evidence < guards.stuck_limit)
    if voltage_uv != channel.voltage_uv or held:
        channel.voltage_uv, channel.current_at_change = voltage_uv, current
        channel.stuck_evidence = 0
        return False
    evidence = channel.stuck_evidence + (abs(current_ua) >> guards.stuck_shift)
    if abs(current - before) >= guards.stuck_swing:
        evidence += guards.stuck_swing_evidence
    channel.stuck_evidence = min(evidence, guards.stuck_limit)
    return evidence >= guards.stuck_limit


@inlined
def _has_temperature(temperature_c: float) -> bool:
    return bool(MIN_TEMPERATURE_MDEGC <= np.rint(temperature_c * 1e3) <= MAX_TEMPERATURE_MDEGC)


@inlined
def _check_cell(
    guards: Guards, channel: _Channel, current_ua: int, inputs: Inputs, k: int, n: int
) -> int:
    """The flags of one cell's own sensors."""
    raw_uv = np.rint(inputs.voltage_v[k, n] * 1e6)
    voltage_uv = int(clip(raw_uv, 0.0, guards.voltage_range_uv))
    status = _VOLTAGE_RANGE * (not guards.min_voltage_uv <= raw_uv <= guards.max_voltage_uv)
    status |= _NO_TEMPERATURE * (not _has_temperature(inputs.temperature_c[k, n]))
    status |= _STUCK * _is_stuck(guards, channel, current_ua, voltage_uv)
    status = _OFF if np.rint(inputs.switched_off[k, n]) else status
    started = channel.started and not np.rint(inputs.replaced[k, n])
    channel.started = started or not status & _VOLTAGE_FAULTS
    if not started and status != _OFF:
        status |= _RESTARTED if channel.started else _NOT_STARTED
    return status


@inlined
def _check_current(
    guards: CurrentGuards,
    check: CurrentCheck,
    channels: Sequence[_Channel],
    current_ua: int,
    comparable: bool,
    status: Ints,
) -> bool:
    """Whether the voltages contradict the reading."""
    check.summed_steps += 1
    check.summed_ua += current_ua >> guards.sum_shift
    for n in range(len(channels)):
        channel, faulty = channels[n], status[n] & (_VOLTAGE_FAULTS | _RESTARTED)
        total_uv = channel.summed_uv + (channel.voltage_uv >> guards.sum_shift)
        channel.summed_uv = -1 if faulty or channel.summed_uv < 0 or not comparable else total_uv
    if check.summed_steps == guards.look_steps or not comparable:
        least_uv, most_uv, in_knee = MAX_RISE_UV, -MAX_RISE_UV, True
        for n in range(len(channels)):
            now_uv, before_uv = channels[n].summed_uv, channels[n].looked_uv
            if min(now_uv, before_uv) >= 0:
                rise_uv = min(max(now_uv - before_uv, -MAX_RISE_UV), MAX_RISE_UV)
                least_uv, most_uv = min(least_uv, rise_uv), max(most_uv, rise_uv)
                in_knee &= max(now_uv, before_uv) < guards.knee_uv
            channels[n].summed_uv, channels[n].looked_uv = 0, now_uv
        current = check.summed_ua >> guards.look_shift
        if least_uv <= most_uv:
            look(check, guards, current, least_uv, most_uv, in_knee)
        else:
            forget(check, current)
        check.summed_steps = check.summed_ua = 0
    return check.doubt >= guards.implausible_doubt


@kernel
def _check(
    guards: Guards,
    current_guards: CurrentGuards,
    inputs: Inputs,
    channels: Sequence[_Channel],
    current: CurrentCheck,
    pack: _Pack,
    out: Readings,
) -> None:
    for k in range(len(inputs.current_a)):
        status, coldest_c = out.status[k], np.inf
        shared = status[0] & _CURRENT_RANGE
        current_ua = 0 if shared else int(np.rint(out.string_current_a[k] * 1e6))
        for n in range(len(channels)):
            status[n] = _check_cell(guards, channels[n], current_ua, inputs, k, n)
            if not status[n] & (_NO_TEMPERATURE | _OFF):
                coldest_c = min(coldest_c, inputs.temperature_c[k, n])

        unbroken = out.sleep_s[k] == 0 and out.late_s[k] < 1 and not pack.restored
        pack.restored = False
        comparable = unbroken and not shared
        if _check_current(current_guards, current, channels, current_ua, comparable, status):
            shared |= _IMPLAUSIBLE
        pack.unknown_steps = min(
            max(pack.unknown_steps + (1 if shared else -1), 0), guards.unknown_steps
        )
        if current.doubt and not shared:
            out.weight[k] = TRUST_WITHOUT_CURRENT
        if shared:
            out.string_current_a[k], out.trust[k] = 0.0, TRUST_WITHOUT_CURRENT
            out.unknown_s[k] = pack.unknown_steps * guards.dt_us / 1e6
        elif np.isinf(coldest_c):
            unloaded = abs(current_ua) <= guards.taper_ua
            out.trust[k] = TRUST_UNLOADED if unloaded else TRUST_WITHOUT_TEMPERATURE

        for n in range(len(channels)):
            if not status[n] & (_NO_TEMPERATURE | _OFF):
                channels[n].temperature_c = inputs.temperature_c[k, n]
            elif not np.isinf(coldest_c):
                channels[n].temperature_c = coldest_c
            out.temperature_c[k, n] = channels[n].temperature_c
            out.usable[k, n] = not status[n] & _VOLTAGE_FAULTS
            status[n] |= shared


@inlined
def _charge(guards: Guards, current_ua: int, voltage_v: float) -> int:
    if current_ua >= -guards.stopped_ua:
        return Charge.STOPPED.value
    tapering = current_ua >= -guards.taper_ua and np.rint(voltage_v * 1e6) >= guards.full_uv
    return Charge.TAPERING.value if tapering else Charge.OTHER.value


@kernel
def _watch_charge(guards: Guards, inputs: Inputs, out: Readings) -> None:
    for k in range(len(out.late_s)):
        current_ua = int(np.rint(out.string_current_a[k] * 1e6))
        for n in range(out.charge.shape[1]):
            out.charge[k, n] = Charge.OTHER.value
            if np.rint(inputs.charge_complete[k, n]):
                out.charge[k, n] = Charge.COMPLETE.value
            elif out.usable[k, n] and not out.sleep_s[k] and not out.unknown_s[k]:
                out.charge[k, n] = _charge(guards, current_ua, out.voltage_v[k, n])
