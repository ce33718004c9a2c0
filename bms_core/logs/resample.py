"""Putting a log on a fixed step. Each sample holds until the next."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from bms_core.logs.gaps import find_sleeps, gap_notes
from bms_core.logs.log import Log
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, Ints

MAX_STEPS = 50_000_000
MAX_CELL_STEPS = 400_000_000
_BLOCK_ROWS = 1 << 18
_ON_GRID_STEPS = 1e-3  # a whole log this close to the grid differs from it by rounding alone


def resample(
    log: Log, dt_s: float, method: Literal["mean", "hold"] = "mean", *, skip_sleep: bool = False
) -> Log:
    """Return a row for each t_k = first time + k dt_s, up to the log's last time.

    "mean" averages over [t_k, t_k + dt_s), which preserves charge; "hold" takes the last sample
    at or before t_k. The counter and the true SOC are states, and are interpolated at t_k.

    No current flows in a sleep. With `skip_sleep` it has no rows either: the steps start again
    after it, and the log's `sleep_s` is the estimator's input of that name.
    """
    if method not in ("mean", "hold"):
        raise BmsError(f"unknown resampling method {method!r}; choose mean or hold")
    if not 0 < dt_s < math.inf:
        raise BmsError(f"the step must be a positive number of seconds, got {dt_s}")
    if not len(log.time_s):
        raise BmsError(f"{log.source}: the log has no rows")
    if not np.all(log.time_s[1:] >= log.time_s[:-1]):
        raise BmsError(f"{log.source}: time must not run backwards")
    notes = log.notes + tuple(note for note in gap_notes(log) if note not in log.notes)
    sleeps = find_sleeps(log)
    sleeps = sleeps[np.diff(log.time_s)[sleeps] > 2 * dt_s] if sleeps.size else sleeps
    if sleeps.size and skip_sleep:
        return replace(_while_awake(log, sleeps, dt_s, method == "mean"), notes=notes)
    if sleeps.size:
        current_a = log.current_a.copy()
        current_a[sleeps] = 0
        log = replace(log, current_a=current_a)
    return replace(_stepped(log, dt_s, method == "mean"), notes=notes)


def _stepped(log: Log, dt_s: float, mean: bool) -> Log:
    steps = _step_count(log, dt_s)
    return log if _on_grid(log.time_s, dt_s) else on_steps(log, dt_s, steps, mean=mean)


def _while_awake(log: Log, sleeps: Ints, dt_s: float, mean: bool) -> Log:
    log = replace(log, sleep_s=None)
    awake_s = np.ptp(log.time_s) - np.diff(log.time_s)[sleeps].sum()
    _check_steps(log, awake_s, dt_s)
    spells = pairwise([0, *sleeps + 1, None])
    parts = [_stepped(log.at_rows(slice(*spell)), dt_s, mean) for spell in spells]
    whole: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in log.columns_held()
    }
    time_s, sleep_s = whole["time_s"], np.zeros(len(whole["time_s"]))
    wakes = np.cumsum([len(part.time_s) for part in parts[:-1]])
    sleep_s[wakes] = time_s[wakes] - time_s[wakes - 1] - dt_s
    return replace(log, **whole, sleep_s=sleep_s)


def on_steps(log: Log, dt_s: float, steps: int, *, mean: bool) -> Log:
    """The arithmetic of `resample`, for a caller that has checked the step and the step count."""
    time_s = np.arange(steps, dtype=np.float64)
    time_s *= dt_s
    time_s += log.time_s[0]

    def signal(values: Floats) -> Floats:
        return _signal(log.time_s, values, dt_s, steps, mean=mean)

    def state(values: Floats) -> Floats:
        return np.interp(time_s, log.time_s, values)

    return replace(
        log,
        time_s=time_s,
        sleep_s=None,
        current_a=signal(log.current_a[:, None])[:, 0],
        voltage_v=signal(log.voltage_v),
        temperature_c=None if log.temperature_c is None else signal(log.temperature_c),
        drawn_ah=None if log.drawn_ah is None else state(log.drawn_ah),
        true_soc=None if log.true_soc is None else np.column_stack([*map(state, log.true_soc.T)]),
    )


def _rounding_steps(time_s: Floats, dt_s: float) -> float:
    """How far, in steps, the rounding of a float can move a time off the grid."""
    return 1e-6 + 2 * math.ulp(max(abs(time_s[0]), abs(time_s[-1]))) / dt_s


def _check_steps(log: Log, span_s: float, dt_s: float) -> None:
    limit = min(MAX_STEPS, MAX_CELL_STEPS // log.cells)
    if not span_s / dt_s < limit:
        raise BmsError(
            f"{log.source}: {span_s:.6g} s at a step of {dt_s:g} s is more than the limit of"
            f" {limit:,} steps; choose a longer step, or check the unit of time"
        )


def _step_count(log: Log, dt_s: float) -> int:
    span_s = float(log.time_s[-1]) - float(log.time_s[0])
    _check_steps(log, span_s, dt_s)
    rounding = _rounding_steps(log.time_s, dt_s)
    steps = span_s / dt_s + min(rounding, 0.5)
    if rounding > 0.1:
        raise BmsError(
            f"{log.source}: times near {log.time_s[-1]:g} s are too coarse for a step of"
            f" {dt_s:g} s; check the unit of time"
        )
    return int(steps) + 1


def _on_grid(time_s: Floats, dt_s: float) -> bool:
    tolerance = max(_ON_GRID_STEPS, _rounding_steps(time_s, dt_s))
    for start in range(0, len(time_s), _BLOCK_ROWS):
        place = (time_s[start : start + _BLOCK_ROWS] - time_s[0]) / dt_s
        if np.abs(place - np.arange(start, start + len(place))).max() > tolerance:
            return False
    return True


def _signal(time_s: Floats, values: Floats, dt_s: float, steps: int, *, mean: bool) -> Floats:
    """Take the sample held at each step's start; for a mean, add the changes within the step.

    Unlike the difference of a running integral, this keeps a constant exact, and keeps the
    rounding of one wild sample out of later steps.
    """
    result = np.empty((steps, values.shape[1]))
    rounding = _rounding_steps(time_s, dt_s)
    for start in range(0, len(time_s), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS + 1)  # and the row that ends the last hold
        place = (time_s[rows] - time_s[0]) / dt_s
        first_step = np.minimum(np.ceil(place - rounding).astype(np.int64), steps)
        block = values[rows]
        held = np.repeat(block[:-1], np.diff(first_step), axis=0)
        result[first_step[0] : first_step[-1]] = held
        if start + _BLOCK_ROWS >= len(time_s):
            result[first_step[-1] :] = block[-1]
        if mean:
            share = first_step - place
            (inside,) = np.nonzero(share[1:] > rounding)
            change = (block[inside + 1] - block[inside]) * share[inside + 1, None]
            for column in range(values.shape[1]):
                np.add.at(result[:, column], first_step[inside + 1] - 1, change[:, column])
    return result
