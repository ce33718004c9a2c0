"""Logs that never run from full to empty, as a vehicle's do not.

Their OCV and the SOC of each stretch are found together, over the charge that they span. Where that
span lies in the whole cell, no such log can show. It is read off the chemistry's typical curve.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from bms_core.fitting.typical import Chemistry, chemistry_of
from bms_core.logs.trials import Record
from bms_core.logs.true_soc import RestCurve, by_voltage, counted_runs, curve_through, unloaded_v
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, rounded

_PASSES = 6
_LEAST_OVERLAP = 0.2
_EMPTY_SOC = 0.05
_NEAR_TOP = 0.93  # of the highest voltage, for a full cell under load
_CHARGED_SOC = 0.85  # a charger that stops above this defines what full is
_LEAST_SPAN = 0.15
_FULL_WITHIN = 0.06  # of the span


class Span(NamedTuple):
    curve: RestCurve  # over the SOC of the whole cell
    capacity_ah: float
    spanned_ah: float


def are_partial(records: Sequence[Record]) -> bool:
    """Whether they want this treatment, for lack of a lab test that marks both ends."""
    if any(each.kind == "slow" or each.trial.soc0 is not None for each in records):
        return False
    if not any(each.current_a.max() > 0 for each in records):
        return False
    unbroken = [each for each in records if each.kind != "drive" or not each.unbridged_gaps.size]
    voltage_v = np.concatenate([each.voltage_v[each.measured] for each in records])
    if not (unbroken and (chemistry := chemistry_of(voltage_v))):
        return not unbroken
    return not any(
        chemistry.curve.soc_at(unloaded_v(each).min()) <= _EMPTY_SOC
        and each.voltage_v.max() >= _NEAR_TOP * voltage_v.max()
        for each in unbroken
    )


def find_span(records: Sequence[Record], capacity_ah: float | None) -> Span:
    spanned_ah, curve = _joint_curve(records)
    chemistry, top = chemistry_of(curve.voltage_v), 1.0
    if chemistry and not chemistry.plateau:
        top = chemistry.curve.soc_at(curve.voltage_v[-1])
        top = top if top < _CHARGED_SOC else 1.0
    if capacity_ah is None:
        share = top - chemistry.curve.soc_at(curve.voltage_v[0]) if chemistry else 1.0
        if share < _LEAST_SPAN:
            raise BmsError(
                f"the logs span only {curve.voltage_v[0]:.3g} to {curve.voltage_v[-1]:.3g} V at"
                " rest, too little to tell the capacity: give --capacity-ah"
            )
        capacity_ah = float(rounded(spanned_ah / share, 3))
    share = spanned_ah / capacity_ah
    if share < _LEAST_SPAN / 2:
        raise BmsError(
            f"the logs span {share:.0%} of {capacity_ah:g} Ah, too little for an OCV curve:"
            " add a slow discharge with --ocv, or check the capacity"
        )
    curve = RestCurve(min(max(top, share), 1.0) - share * (1 - curve.soc), curve.voltage_v)
    return Span(_completed(curve, chemistry) if chemistry else curve, capacity_ah, spanned_ah)


def _joint_curve(records: Sequence[Record]) -> tuple[float, RestCurve]:
    """The charge spanned, and the curve over it. It grows from the deepest unbroken count."""
    runs = [(each, run) for each in records for run in counted_runs(each)]
    first, run = max(runs, key=lambda pair: np.ptp(pair[0].drawn_ah[pair[1]]))
    drawn_ah, soc = first.drawn_ah[run], np.full(len(first.drawn_ah), -1.0)
    spanned_ah = float(np.ptp(drawn_ah))
    soc[run] = (drawn_ah.max() - drawn_ah) / spanned_ah
    curve = curve_through([(first, soc)], spanned_ah)
    for passes_left in reversed(range(_PASSES)):
        placed = [(r, by_voltage(r, -r.drawn_ah / spanned_ah, curve, {})[0]) for r in records]
        # One that lies beyond the curve so far is placed by a guess, which would then stick.
        inside = np.array([np.mean((soc > 0) & (soc < 1)) for _, soc in placed])
        least = min(_LEAST_OVERLAP, inside.max()) if passes_left else 0
        placed = list(compress(placed, inside >= least))
        socs = [soc for _, soc in placed]
        low, high = min(map(np.min, socs)), _usual_top(socs)
        spanned_ah *= float(high - low)
        curve = curve_through([(r, (soc - low) / (high - low)) for r, soc in placed], spanned_ah)
    return spanned_ah, curve


def _usual_top(socs: Sequence[Floats]) -> float:
    """Full charges are placed a little apart. The highest would leave all the others short."""
    soc = np.concatenate([np.r_[-np.inf, each, -np.inf] for each in socs])
    peaks = soc[find_peaks(soc, prominence=_LEAST_SPAN)[0]]
    return float(np.median(peaks[peaks > peaks.max() - _FULL_WITHIN]))


def _completed(curve: RestCurve, chemistry: Chemistry) -> RestCurve:
    """Carry it on at both ends as the typical curve runs."""
    typical = chemistry.curve
    soc = typical.soc[(typical.soc < curve.soc[0] - 0.02) | (typical.soc > curve.soc[-1] + 0.02)]
    soc = np.union1d(soc, curve.soc)
    nearest = soc.clip(curve.soc[0], curve.soc[-1])
    return RestCurve(soc, curve.at(nearest) + typical.at(soc) - typical.at(nearest))
