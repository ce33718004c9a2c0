"""The true SOC of a lab log: its charge count, from where it is full or from its voltage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import isotonic_regression
from scipy.signal import find_peaks, lfilter

from bms_core.cell.schema import Cell
from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.logs.trials import Record
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, Ints, Mask

BY_VOLTAGE = "its voltage"
_NEARLY_FULL = 0.95
# A log is full at this share of the highest voltage seen. A slow discharge nearly always is.
_FULL_SHARE = {"slow": 0.92, "pulse": 0.988, "drive": 0.988}
_CURVE_POINTS = 201
_RESTING_C = 0.01  # a C-rate
_TYPICAL_HYSTERESIS = 0.006  # half the gap between charge and discharge, as a share of the OCV
_HYSTERESIS_SOC_ERROR = 0.08
_ONSET_GAIN = 1.5  # the resistance at a log's first load, over that at its later steps
_REST_TOLERANCE = (0.998, 1.002)
_MIN_CHARGE_S = 600.0
_LEAST_STEP = 0.02  # of the largest current
_MOST_DROP_AT_1_C = 0.03  # of the voltage, for a log that has no step to show it
_LAST_SHARE = 0.02
_RELAXING_S = 30.0, 300.0  # typical time constants
_SLOW_SHARE = 0.45  # of the ohmic drop, that each typically adds
_STEADY_GAIN = 2.0  # and the most that they add together
_SLEEP_TOLERANCE = (0.97, 1.03)  # wider, as the rough curve of a drive is itself polarised
_PEAK_STEPS = 10
_WORTH_SAYING = 0.03  # of the capacity
_MAX_MISCOUNT = 0.15  # of a charge; one that is further out did not fill the cell


@dataclass(frozen=True, eq=False)
class Placed:
    """A record with its SOC at each step."""

    record: Record
    soc: Floats
    stretch: Ints  # 0 where SOC is counted from a known point; each reset by voltage adds 1
    how: str  # the known point, in words for the user
    capacity_ah: float
    full_steps: Ints  # at which a charge ends with the cell full
    remarks: tuple[str, ...] = ()  # on what was assumed, for the user


@dataclass(frozen=True, eq=False)
class RestCurve:
    """A rough OCV that rises strictly."""

    soc: Floats
    voltage_v: Floats

    @classmethod
    def of(cls, cell: Cell) -> "RestCurve":
        grid = cell.ocv.grid()
        return cls(grid.soc, grid.at("voltage_v", grid.soc, ROOM_TEMPERATURE_C) + 1e-6 * grid.soc)

    @property
    def is_flat(self) -> bool:
        """Whether the OCV is so flat that a typical hysteresis would be a large error in SOC."""
        soc = self.soc[0] + np.ptp(self.soc) * np.linspace(0.15, 0.85, 8)
        voltage_v = np.interp(soc, self.soc, self.voltage_v)
        slope_v = np.median(np.diff(voltage_v) / np.diff(soc))
        return bool(_TYPICAL_HYSTERESIS * voltage_v.mean() > _HYSTERESIS_SOC_ERROR * slope_v)

    def soc_at(self, voltage_v: float) -> float:
        return float(np.interp(voltage_v, self.voltage_v, self.soc))


def resistance_ohm(record: Record, at_empty_too: bool = False) -> float:
    """The fall of the voltage over the rise of the current, at its steps; 0 if it has none."""
    steps = np.flatnonzero(record.measured)
    step_a, step_v = np.diff(record.current_a[steps]), np.diff(record.voltage_v[steps])
    # A steady current's noise is no step, and neither is a change across a gap.
    counts = np.abs(step_a) > _LEAST_STEP * np.abs(record.current_a).max()
    counts &= ~np.isin(steps[1:], record.unbridged_gaps)
    if not at_empty_too:  # where it is several times the usual
        counts &= (
            record.drawn_ah[steps[1:]] <= record.drawn_ah.max() - _LAST_SHARE * record.swing_ah
        )
    return float(-(step_a[counts] @ step_v[counts]) / (step_a[counts] @ step_a[counts] + 1e-30))


def _moved_in_gaps(record: Record) -> Mask:
    """For each unbridged gap, whether the voltage changed in a way that relaxation cannot."""
    gaps, unloaded_v, moved = record.unbridged_gaps, _unloaded_v(record), []
    measured = np.flatnonzero(record.measured)
    steady_ohm = _STEADY_GAIN * max(resistance_ohm(record), 0.0)
    lasts = measured[(np.searchsorted(measured, gaps) - 1).clip(0)]
    for last, first in zip(lasts, gaps, strict=True):
        spans = (max(round(span_s / record.dt_s), 1) for span_s in _RELAXING_S)
        recent_a = [0, *(record.current_a[: last + 1][-span:].mean() for span in spans)]
        least_v = unloaded_v[last] * _REST_TOLERANCE[0] + steady_ohm * min(recent_a)
        most_v = unloaded_v[last] * _REST_TOLERANCE[1] + steady_ohm * max(recent_a)
        moved.append(not least_v <= unloaded_v[first] <= most_v)
    return np.array(moved, bool)


def _counted_steps(record: Record) -> int:
    """How long the count holds: until a gap in which charge moved."""
    return int(np.append(record.unbridged_gaps[_moved_in_gaps(record)], len(record.current_a))[0])


def _unloaded_v(record: Record) -> Floats:
    """The voltage with its ohmic drop added back."""
    # A slow test steps only at full and at empty, where the resistance is far from typical.
    ohm = 0.0 if record.kind == "slow" else max(resistance_ohm(record), 0.0)
    return record.voltage_v + ohm * record.current_a


def _relaxed_v(record: Record) -> Floats:
    """With a typical slow polarisation added back too, so that loads and rests agree roughly."""
    voltage_v = _unloaded_v(record)
    drop_v = _SLOW_SHARE * (voltage_v - record.voltage_v)
    for tau_s in _RELAXING_S:
        kept = np.exp(-record.dt_s / tau_s)
        voltage_v = voltage_v + lfilter([1 - kept], [1, -kept], drop_v)
    return voltage_v


def _fullest_step(record: Record) -> int:
    """The first step at the most charged state. A little braking at the start is ignored."""
    drawn_ah, swing_ah = record.drawn_ah[: _counted_steps(record)], record.swing_ah
    if drawn_ah[0] - drawn_ah.min() < 0.01 * swing_ah:
        return 0
    # Counters drift from cycle to cycle, so the first charge that comes near will do.
    first = int(np.argmax(drawn_ah < drawn_ah.min() + 0.03 * swing_ah))
    left = np.flatnonzero(drawn_ah[first:] > drawn_ah.min() + 0.05 * swing_ah)
    fullest = first + int(np.argmin(drawn_ah[first : first + left[0] if left.size else None]))
    # So will any earlier peak whose voltage is as high, if the charges since may have miscounted.
    peaks, _ = find_peaks(np.r_[-np.inf, -drawn_ah[:fullest]], prominence=0.2 * swing_ah)
    charged_ah, unloaded_v = (
        np.cumsum(np.maximum(-np.diff(drawn_ah, prepend=0), 0)),
        _unloaded_v(record),
    )
    for step in peaks - 1:
        miscount_ah = _MAX_MISCOUNT * (charged_ah[fullest] - charged_ah[step])
        as_high = (
            unloaded_v[: step + 1][-_PEAK_STEPS:].max()
            >= _FULL_SHARE["drive"] * unloaded_v[fullest]
        )
        if as_high and drawn_ah[step] - drawn_ah[fullest] < miscount_ah:
            return int(step) if drawn_ah[0] - drawn_ah[step] >= 0.01 * swing_ah else 0
    return fullest


def _peak_v(record: Record) -> float:
    """An upper estimate of the OCV at the fullest step, which may be under load."""
    step, log = _fullest_step(record), record.trial.log
    peak_v = float(_unloaded_v(record)[step])
    if step or record.kind == "slow":
        return peak_v
    ohm = resistance_ohm(record, at_empty_too=True) or _MOST_DROP_AT_1_C * peak_v / record.swing_ah
    onset_v = _ONSET_GAIN * ohm * log.current_a[0]
    return max(peak_v, float(log.voltage_v[0].mean() + onset_v))


def _depth_ah(record: Record) -> float:
    step = _fullest_step(record)
    return float(record.drawn_ah[step : _counted_steps(record)].max() - record.drawn_ah[step])


def _from_full(records: Sequence[Record]) -> list[Record]:
    """The records that discharge from the highest voltage that any of them rests at."""
    falling = [r for r in records if r.trial.soc0 is None and _depth_ah(r) > 0.2 * r.swing_ah]
    tops_v = [_unloaded_v(record)[_fullest_step(record)] for record in falling]
    given_v = [_unloaded_v(r)[0] for r in records if r.trial.soc0 is not None]
    top_v = max([*tops_v, *given_v], default=0.0)
    return [record for record in falling if _peak_v(record) >= _FULL_SHARE[record.kind] * top_v]


def measure_capacity(records: Sequence[Record]) -> tuple[float, Record]:
    """The deepest discharge from full, and the record that shows it."""
    depths = [(_depth_ah(record), record) for record in _from_full(records)]
    depths += [(float(r.drawn_ah.max()), r) for r in records if r.trial.soc0 == 1]
    if not depths or max(depth for depth, _ in depths) <= 0:
        raise BmsError("no log discharges the cell from full: give --capacity-ah")
    return max(depths, key=lambda pair: pair[0])


def rest_curve(records: Sequence[Record], capacity_ah: float) -> RestCurve:
    """From the records that are full or have a `soc0`. Slow discharges and rests weigh most."""
    known = [(r, _counted(r, capacity_ah, _fullest_step(r), 1.0)) for r in _from_full(records)]
    known += [
        (r, r.trial.soc0 - r.drawn_ah / capacity_ah) for r in records if r.trial.soc0 is not None
    ]
    if not known:
        raise BmsError("no log discharges the cell from full: give each its soc0 in a log list")
    weights, sums_v = np.zeros(_CURVE_POINTS), np.zeros(_CURVE_POINTS)
    for record, soc in known:
        weight = record.measured / (_RESTING_C + np.abs(record.current_a) / capacity_ah) ** 2
        weight *= np.exp(-np.abs(record.temperature_c - ROOM_TEMPERATURE_C) / 5)
        if record.kind == "slow":
            weight = 1e3 * weight * (record.current_a > 0)
        weight[_counted_steps(record) :] = 0
        weight *= (soc >= -0.005) & (soc <= 1.005)
        bins = np.rint(soc.clip(0, 1) * (_CURVE_POINTS - 1)).astype(int)
        weights += np.bincount(bins, weight, _CURVE_POINTS)
        sums_v += np.bincount(bins, weight * _relaxed_v(record), _CURVE_POINTS)
    seen = np.flatnonzero(weights)
    if len(seen) < 0.1 * _CURVE_POINTS:
        raise BmsError(
            f"the logs cover {len(seen) / _CURVE_POINTS:.0%} of {capacity_ah:g} Ah without a gap,"
            " too little for an OCV curve: add a slow discharge with --ocv, or check the capacity"
        )
    # Drop the points seen only under load where a rest nearby gives a better one.
    seen = seen[weights[seen] > 0.01 * maximum_filter1d(weights, _CURVE_POINTS // 8)[seen]]
    soc = seen / (_CURVE_POINTS - 1)
    rising_v = isotonic_regression(sums_v[seen] / weights[seen], weights=weights[seen]).x
    return RestCurve(soc, rising_v + 1e-6 * soc)


def _counted(record: Record, capacity_ah: float, step: int, soc: float) -> Floats:
    origin_ah = record.drawn_ah[step] if step else 0.0
    return np.asarray(soc - (record.drawn_ah - origin_ah) / capacity_ah)


def place(record: Record, capacity_ah: float, curve: RestCurve) -> Placed:
    """`capacity_ah` applies unless the test states its own."""
    if isinstance(record.trial.capacity_ah, float):
        capacity_ah = record.trial.capacity_ah
    unloaded_v, fullest = _unloaded_v(record), _fullest_step(record)
    opening = curve.soc_at(unloaded_v[0])
    # A charge that stops at its voltage limit, with no discharge after, may be far from full.
    only_charges = _depth_ah(record) < 0.2 * record.swing_ah
    stretch, remarks = np.zeros(len(unloaded_v), np.int64), []
    if record.trial.soc0 is not None:
        soc, how = _counted(record, capacity_ah, 0, record.trial.soc0), "soc0"
    elif curve.soc_at(_peak_v(record)) >= min(_NEARLY_FULL, curve.soc[-1]) and (
        not only_charges or (record.kind != "slow" and fullest and _tapers(record, capacity_ah))
    ):
        soc = _counted(record, capacity_ah, fullest, 1.0)
        how = f"full at {fullest * record.dt_s:.0f} s"
        if fullest and opening >= _NEARLY_FULL and soc[0] < opening - _WORTH_SAYING:
            remarks.append(
                f"its first voltage looks full, but counted back from {how} it starts at"
                f" {soc[0]:.0%}; give soc0 in a log list if you know better"
            )
    else:
        soc, how = _counted(record, capacity_ah, 0, opening), BY_VOLTAGE
        stretch += record.kind != "slow"
    for step, moved in zip(record.unbridged_gaps, _moved_in_gaps(record), strict=True):
        # Keep the counted SOC unless the voltage after the gap contradicts it.
        tolerance = _REST_TOLERANCE if moved else _SLEEP_TOLERANCE
        least, most = (curve.soc_at(unloaded_v[step] * share) for share in tolerance)
        if record.kind != "slow" and (stretch[step] or not least <= soc[step] <= most):
            soc[step:] += curve.soc_at(unloaded_v[step]) - soc[step]
            stretch[step:] += 1
    full_steps = np.zeros(0, np.int64)
    if record.trial.soc_end is not None:
        moved = np.cumsum(np.abs(record.current_a))
        soc += (record.trial.soc_end - soc[-1]) * moved / max(moved[-1], 1e-30)
    elif record.kind == "slow":
        soc = _rescaled_to_full(record, soc, curve)
    elif not stretch.any():
        as_counted = soc
        record, soc, full_steps = _closed_at_full(record, soc, capacity_ah, curve)
        if len(full_steps) and (miss := np.diff((as_counted - soc)[full_steps], prepend=0)).any():
            worst = miss[np.argmax(np.abs(miss))]
            if abs(worst) > _WORTH_SAYING:
                remarks.append(
                    f"a charge ends {worst:+.0%} from full by its count, so it is scaled to fit"
                )
    return Placed(record, soc, stretch, how, capacity_ah, full_steps, tuple(remarks))


def charge_ends(record: Record, capacity_ah: float, curve: RestCurve) -> Ints:
    """The start and stop of each charge that tapers to a full cell's voltage, by [charge, 2]."""
    charging = record.current_a < -_RESTING_C * capacity_ah / 2
    spans = np.flatnonzero(np.diff(charging, prepend=False, append=False)).reshape(-1, 2)
    spans = spans[np.diff(spans)[:, 0] * record.dt_s >= _MIN_CHARGE_S]
    full_v = _FULL_SHARE["drive"] * curve.voltage_v[-1]
    # The last step may hold only a moment of the charge, so the one before is judged.
    tapers = [
        record.current_a[max(stop - 2, start)] > 0.3 * record.current_a[start:stop].min()
        and record.voltage_v[stop - 1] >= full_v
        for start, stop in spans
    ]
    return np.asarray(spans[np.array(tapers, bool)])


def _closed_at_full(
    record: Record, soc: Floats, capacity_ah: float, curve: RestCurve
) -> tuple[Record, Floats, Ints]:
    """Scale each charge that fills the cell, so that it ends at 100 %.

    A cycler's counts of charge and discharge differ by a per cent or so, which would add up.
    """
    current_a, soc, full_steps = record.current_a.copy(), soc.copy(), []
    for start, stop in charge_ends(record, capacity_ah, curve):
        steps, miss = slice(start, stop), 1 - soc[stop - 1]
        gained = -current_a[steps] * record.dt_s / 3600 / capacity_ah
        if abs(miss) < _MAX_MISCOUNT * max(gained.sum(), 1 - soc[:stop].min()):
            rise = soc[stop - 1] - soc[max(start - 1, 0)] + miss
            current_a[steps] *= rise / gained.sum()
            soc[steps] = 1 - rise + rise * np.cumsum(gained) / gained.sum()
            soc[stop:] += miss
            full_steps.append(stop - 1)
    return replace(record, current_a=current_a), soc, np.array(full_steps, np.int64)


def _tapers(record: Record, capacity_ah: float) -> bool:
    """Whether the last charge ends in a constant-voltage taper."""
    charging_a = -record.current_a[record.current_a < -_RESTING_C * capacity_ah]
    return bool(charging_a.size and charging_a[-1] < 0.3 * np.median(charging_a))


def _rescaled_to_full(record: Record, soc: Floats, curve: RestCurve) -> Floats:
    """Rescale a slow charge that ends at a full cell's voltage although its count falls short.

    At slow rates a small offset in the cycler's current is a large share of the charge.
    """
    lowest = int(np.argmin(soc))
    last = np.flatnonzero(record.measured)[-1]
    rested = curve.soc_at(record.voltage_v[last])
    resting = abs(record.current_a[last]) < 0.05 * np.abs(record.current_a).max()
    is_steep = rested - curve.soc_at(0.98 * record.voltage_v[last]) < 0.1  # not on a plateau
    if not (resting and is_steep and rested >= _NEARLY_FULL and soc[last] - soc[lowest] > 0.5):
        return soc
    gain = (rested - soc[lowest]) / (soc[last] - soc[lowest])
    return np.append(soc[:lowest], soc[lowest] + gain * (soc[lowest:] - soc[lowest]))
