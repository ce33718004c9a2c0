"""Capacity and rested voltage per cycle, and which cycles can be compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median_low
from typing import NamedTuple

import numpy as np
from pydantic import Field
from scipy.ndimage import median_filter

from bms_core.analysis.ageing.legs import Leg
from bms_core.analysis.ageing.order import LogLegs
from bms_core.support.documents import Section
from bms_core.support.errors import BmsError

MAX_CYCLE = 10**6

# Shares of the voltage window.
_NEAR_EMPTY = 0.1
_AT_EMPTY = 0.01
_NEAR_FULL = 0.03
_NEAR_FULL_UNDER_LOAD = 0.2

_SAME_CURRENT = 0.25
_SAME_TEMPERATURE_C = 5.0
_OUTLIER_CAPACITY = 0.02
_NEIGHBOURS = 5
_SHORTEST_REST_S, _LONGEST_REST_S = 60.0, 3600.0


class HealthOptions(Section):
    """A key that is left out is found from the logs."""

    threshold: float = Field(default=0.8, ge=0.1, lt=1)
    rated_ah: float | None = Field(default=None, ge=1e-6, le=1e5)
    cutoff_v: float | None = Field(default=None, gt=0, le=2000)
    rest_s: float | None = Field(default=None, ge=1, le=1e7)
    first_cycles: list[int] | None = None


@dataclass(frozen=True)
class Cycle:
    """A discharge, and the rest after the charge before it. What is not known is NaN."""

    cycle: int
    log: str
    start_s: float
    capacity_ah: float
    rested_voltage_v: float
    current_a: float
    temperature_c: float
    left_out: str  # why the regression does not use it; empty if it does


def measure_cycles(
    logs: Sequence[LogLegs], options: HealthOptions
) -> tuple[list[Cycle], float | None]:
    """The cycles of logs in order of age, and how long after a charge the voltage is read."""
    found = _numbered(logs, options.first_cycles)
    charges = [charge for _, charge, _ in found if charge]
    discharges = [discharge for _, _, discharge in found]
    full_v = max([leg.end_v for leg in charges] or [leg.start_v for leg in discharges])
    empty_v = options.cutoff_v or min(leg.end_v for leg in discharges)
    if options.cutoff_v and empty_v >= full_v:
        raise BmsError(f"--cutoff-v: {empty_v:g} V is not below the logs' full {full_v:.3f} V")
    rest_s = options.rest_s or _usual_rest_s(charges)
    cycles = [
        Cycle(
            number,
            discharge.source,
            discharge.start_s,
            discharge.drawn_ah,
            _rested_v(charge, rest_s),
            discharge.current_a,
            discharge.temperature_c,
            _incomplete(charge, discharge, empty_v, full_v),
        )
        for number, charge, discharge in found
    ]
    return _without_outliers(_under_like_conditions(cycles)), rest_s


class _CycleLegs(NamedTuple):
    number: int
    charge: Leg | None  # the one just before the discharge, if it was logged
    discharge: Leg


def _numbered(logs: Sequence[LogLegs], first_cycles: Sequence[int] | None) -> list[_CycleLegs]:
    found: list[_CycleLegs] = []
    charge, number, sources = None, 1, []
    for log in logs:
        sources.append(log.source)
        if first_cycles:
            least = found[-1].number + 1 if found else 0
            if not least <= first_cycles[log.place] <= MAX_CYCLE:
                raise BmsError(
                    f"--first-cycles: {log.source} must start between cycles {least} and"
                    f" {MAX_CYCLE}, not at {first_cycles[log.place]}"
                )
            if first_cycles[log.place] > number:
                charge = None  # it belongs to a cycle that was not logged
            number = first_cycles[log.place]
        for leg in log.legs:
            if leg.drawn_ah > 0:
                found.append(_CycleLegs(number, charge, leg))
                number += 1
            charge = leg if leg.drawn_ah < 0 else None
    if not found:
        raise BmsError(f"{', '.join(sources)}: no discharge found; if there is one, check --sign")
    return found


def _usual_rest_s(charges: list[Leg]) -> float | None:
    lengths_s = [float(leg.rest_s[-1]) for leg in charges if leg.rest_s.size]
    rests_s = [length_s for length_s in lengths_s if length_s >= _SHORTEST_REST_S]
    return min(median_low(rests_s), _LONGEST_REST_S) if rests_s else None


def _rested_v(charge: Leg | None, rest_s: float | None) -> float:
    """The voltage keeps relaxing, so it is read equally long after every charge."""
    if not (charge and rest_s and charge.rest_s.size and charge.rest_s[-1] >= 0.9 * rest_s):
        return np.nan
    return float(np.interp(rest_s, charge.rest_s, charge.rest_v))


def _incomplete(charge: Leg | None, discharge: Leg, empty_v: float, full_v: float) -> str:
    window_v = full_v - empty_v
    if discharge.end_v > empty_v + window_v * (_AT_EMPTY if discharge.cut_short else _NEAR_EMPTY):
        return "not to empty"
    top_v, near = (
        (charge.end_v, _NEAR_FULL) if charge else (discharge.start_v, _NEAR_FULL_UNDER_LOAD)
    )
    if top_v < full_v - near * window_v:
        return "not from full"
    return "a gap in the log" if discharge.has_gap else ""


def _under_like_conditions(cycles: list[Cycle]) -> list[Cycle]:
    """Leave out cycles at an unusual current or temperature, which would mask the fade."""
    whole = [cycle for cycle in cycles if not cycle.left_out]
    if not whole:
        return cycles
    usual_a = median_low(cycle.current_a for cycle in whole)
    known_c = [cycle.temperature_c for cycle in whole if np.isfinite(cycle.temperature_c)]
    usual_c = median_low(known_c or [np.nan])

    def unlike(cycle: Cycle) -> str:
        if abs(cycle.current_a - usual_a) > _SAME_CURRENT * usual_a:
            return "another current"
        apart_c = abs(cycle.temperature_c - usual_c)
        return "another temperature" if apart_c > _SAME_TEMPERATURE_C else ""

    return [replace(cycle, left_out=cycle.left_out or unlike(cycle)) for cycle in cycles]


def _without_outliers(cycles: list[Cycle]) -> list[Cycle]:
    used = [cycle for cycle in cycles if not cycle.left_out]
    if len(used) < 2 * _NEIGHBOURS:
        return cycles
    capacity_ah = np.array([cycle.capacity_ah for cycle in used])
    local_ah = median_filter(capacity_ah, _NEIGHBOURS, mode="mirror")
    allowed_ah = np.maximum(
        _OUTLIER_CAPACITY * local_ah, 5 * np.median(np.abs(np.diff(capacity_ah)))
    )
    outliers = {
        used[at].cycle for at in np.flatnonzero(np.abs(capacity_ah - local_ah) > allowed_ah)
    }
    return [
        replace(cycle, left_out="unlike its neighbours") if cycle.cycle in outliers else cycle
        for cycle in cycles
    ]
