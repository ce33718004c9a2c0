"""Cutting a log into its charges and discharges."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bms_core.logs.gaps import find_gaps
from bms_core.logs.log import Log
from bms_core.support.numeric import Floats

_REVERSAL = 0.1  # of a full swing; less is regeneration or a pulse within the leg
_REST_HOURS = 200.0  # a current below C/200 counts as rest
_END_ROWS = 5


@dataclass(frozen=True, eq=False)
class Leg:
    """A charge or a discharge, and the rest after it. It holds copies, so the log can be freed."""

    source: str
    start_s: float
    drawn_ah: float  # negative for a charge
    current_a: float  # the mean while under load
    temperature_c: float  # NaN if the log has none
    start_v: float  # of the highest cell
    end_v: float  # of the cell that ends it: the highest on charge, the lowest on discharge
    cut_short: bool  # the log ends under load
    has_gap: bool  # one that no counter bridges
    rest_s: Floats  # since the load came off
    rest_v: Floats  # the mean over the cells


def find_legs(log: Log) -> Iterator[Leg]:
    drawn_ah = log.drawn_ah
    if drawn_ah is None:
        drawn_ah = np.append(0.0, np.cumsum(log.current_a[:-1] * np.diff(log.time_s))) / 3600
    swing_ah = _full_swing_ah(log, drawn_ah)
    if swing_ah <= 0:
        return
    # The median change of current estimates its noise. The clip is for a load that always varies.
    noise_a = float(np.median(np.abs(np.diff(log.current_a))))
    idle_a = np.clip(5 * noise_a, swing_ah / _REST_HOURS, 10 * swing_ah / _REST_HOURS)
    gaps = find_gaps(log.time_s) if log.drawn_ah is None else np.zeros(0, np.int64)
    # A rest ends only at twice the idle current, so that one noisy sample does not end it.
    busy = np.append(np.flatnonzero(np.abs(log.current_a) > 2 * idle_a), len(drawn_ah))
    for first, last in pairwise(_turning_rows(drawn_ah, _REVERSAL * swing_ah)):
        direction = np.sign(drawn_ah[last] - drawn_ah[first])
        # A coarse counter stops moving before a taper does.
        while last + 1 < len(drawn_ah) and direction * log.current_a[last + 1] > idle_a:
            last += 1
        loaded = first + np.flatnonzero(direction * log.current_a[first : last + 1] > idle_a)
        if len(loaded) < 2:
            continue
        start, end = loaded[0], loaded[-1]
        rest = slice(end + 1, busy[np.searchsorted(busy, end, "right")])
        # One row beyond each end, since the charge of a step may be logged after it.
        moved_ah = drawn_ah[min(end + 1, last)] - drawn_ah[max(start - 1, first)]
        spans_s = np.diff(log.time_s[start : end + 1])
        working_s = spans_s[np.abs(log.current_a[start:end]) > idle_a].sum()
        if working_s <= 0:
            continue
        ending_v = log.voltage_v[loaded[-_END_ROWS:]]
        yield Leg(
            source=log.source,
            start_s=float(log.time_s[start]),
            drawn_ah=float(moved_ah),
            current_a=float(3600 * (drawn_ah[end] - drawn_ah[start]) / working_s),
            temperature_c=np.nan
            if log.temperature_c is None
            else float(np.average(log.temperature_c[start:end].mean(axis=1), weights=spans_s)),
            start_v=float(log.voltage_v[max(start - 1, 0)].max()),
            end_v=float(ending_v.min() if direction > 0 else ending_v.max()),
            cut_short=bool(end == len(drawn_ah) - 1),
            has_gap=bool(np.any((gaps >= start) & (gaps <= end))),
            rest_s=log.time_s[rest] - log.time_s[end],
            rest_v=log.voltage_v[rest].mean(axis=1),
        )


def _full_swing_ah(log: Log, drawn_ah: Floats) -> float:
    """A rough capacity. The counter's whole range would be too large, as it drifts over cycles."""
    steps_ah = np.diff(drawn_ah)
    (moving,) = np.nonzero(steps_ah)
    if not moving.size:
        return 0.0
    reversals = moving[1:][np.diff(steps_ah[moving] > 0)]
    longest_run_ah = np.abs(np.diff(drawn_ah[np.r_[0, reversals, -1]])).max()
    # Braking cuts a drive into short runs, so also try the charge from high to lowest voltage.
    voltage_v = log.voltage_v.mean(axis=1)
    before_v = voltage_v[: np.argmin(voltage_v) + 1]
    high = np.flatnonzero(before_v >= before_v.max() - 0.1 * np.ptp(before_v))[-1]
    return float(max(longest_run_ah, drawn_ah[len(before_v) - 1] - drawn_ah[high]))


def _turning_rows(drawn_ah: Floats, reversal_ah: float) -> list[int]:
    """The extremes from which the count then moves back by more than `reversal_ah`."""
    # Only rows where the count enters a new band are visited, a few hundred a cycle.
    bands = np.floor(drawn_ah * (10 / reversal_ah))
    rows = np.r_[0, np.flatnonzero(np.diff(bands)) + 1, len(bands) - 1]
    turns: list[int] = []
    since, direction, low_ah, high_ah = 0, 0, drawn_ah[0], drawn_ah[0]

    def extreme(until: int) -> int:
        return since + int(np.argmax(direction * drawn_ah[since : until + 1]))

    for row, now_ah in zip(rows.tolist(), drawn_ah[rows].tolist(), strict=True):
        low_ah, high_ah = min(low_ah, now_ah), max(high_ah, now_ah)
        rose = direction <= 0 and now_ah - low_ah > reversal_ah
        if rose or (direction >= 0 and high_ah - now_ah > reversal_ah):
            direction = -1 if rose else 1
            turns.append(since := extreme(row))
            direction, low_ah, high_ah = -direction, now_ah, now_ah
    return [*turns, extreme(len(drawn_ah) - 1)] if turns else []
