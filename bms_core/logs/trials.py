"""A test of a cell: its log with what the user knows of it, and its means over even steps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.ndimage import uniform_filter1d

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.logs.gaps import find_breaks, find_sleeps
from bms_core.logs.log import Log
from bms_core.logs.notes import Note, NoteKind
from bms_core.logs.resample import on_steps
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, Ints, Mask

Kind = Literal["slow", "pulse", "drive"]

_MIN_STEPS = 30
_MAX_STEPS = 20_000_000
_LONG_INTERVAL_S = 2.0
_LONGEST_SLEEP_S = 3600.0  # by then a cell has relaxed, so the rest of a sleep gets no steps
_SLOW_HOURS = 8.0
_TURN_SHARE, _LEAST_TURNS_PER_H = 0.03, 30
_RESTING_SHARE, _OPENING_REST_S = 0.02, 20


@dataclass(frozen=True, eq=False)
class Trial:
    """One test of the cell. `ocv` marks a slow test; `soc0` and `soc_end` give its end SOCs."""

    log: Log
    ocv: bool = False
    soc0: float | None = None
    soc_end: float | None = None
    weight: float = 1.0
    capacity_ah: float | Literal["fit"] | None = None  # in this test, if not the cell's

    @property
    def notes(self) -> list[Note]:
        """The log's notes that still apply once `record` has followed its charge counter."""
        bridged = () if self.log.drawn_ah is None else (NoteKind.GAP, NoteKind.SPARSE_ROWS)
        return [note for note in self.log.notes if note.kind not in bridged]


@dataclass(frozen=True, eq=False)
class Record:
    """Means over even steps. A pack's cells are averaged."""

    trial: Trial
    dt_s: float
    time_s: Floats  # on the log's clock
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    drawn_ah: Floats  # at the end of each step
    measured: Mask  # steps that hold a sample; the rest are filled in
    asleep: Mask
    gaps: int
    unbridged_gaps: Ints  # the first step after each gap that no counter bridges

    @property
    def name(self) -> str:
        return self.trial.log.source

    @property
    def swing_ah(self) -> float:
        return float(np.ptp(self.drawn_ah))

    @cached_property
    def kind(self) -> Kind:
        size_a = np.abs(self.current_a)
        if self.trial.ocv or size_a.max() * _SLOW_HOURS < self.swing_ah:
            return "slow"
        change_a = np.diff(self.current_a)
        changes = np.abs(change_a) > 0.003 * size_a.max()
        # A vehicle's rows may be too sparse for that, but its load keeps turning from row to row.
        large, turns = np.flatnonzero(np.abs(change_a) > _TURN_SHARE * size_a.max()), 0 * change_a
        turns[large[1:]] = (change_a[large[1:]] * change_a[large[:-1]] < 0) & (
            np.diff(np.cumsum(self.measured)[large]) <= 2
        )
        # By its busiest hour, as a drive may be joined to a charge and a night's rest.
        hour = min(max(round(3600 / self.dt_s), 1), len(changes))
        changing, turning = uniform_filter1d([changes, turns], hour, mode="constant").max(axis=1)
        varies = changing > 0.05 * self.dt_s or turning * hour > _LEAST_TURNS_PER_H
        return "drive" if varies else "pulse"


def record(trial: Trial, dt_s: float = 1.0) -> Record:
    """Resample a test to whole steps, and follow its charge counter across gaps."""
    log = trial.log
    sleeps = find_sleeps(log) if log.drawn_ah is None else np.zeros(0, np.int64)
    cut_s = np.zeros(len(log.time_s))
    cut_s[sleeps + 1] = (np.diff(log.time_s)[sleeps] - _LONGEST_SLEEP_S).clip(0) // dt_s * dt_s
    time_s = log.time_s - log.time_s[0] - np.cumsum(cut_s)
    steps = int(time_s[-1] / dt_s)
    if not _MIN_STEPS <= steps <= _MAX_STEPS:
        raise BmsError(
            f"{log.source}: spans {time_s[-1]:g} s;"
            f" it must span {_MIN_STEPS * dt_s:g} to {_MAX_STEPS * dt_s:g} s"
        )
    interval_s = np.diff(time_s)
    held_rows, gap = _held_rows(interval_s), np.zeros(len(interval_s), bool)
    gap[find_breaks(log.time_s)] = True
    held = _held_log(replace(log, time_s=time_s), held_rows, gap, sleeps)
    # One row more, for the counter at the end of the last step.
    even = on_steps(held, dt_s, steps + 1, mean=True)

    current_a = even.current_a[:-1]
    if even.drawn_ah is None:
        drawn_ah = np.cumsum(current_a) * dt_s / 3600
    else:
        drawn_ah = even.drawn_ah[1:]
        for span, start_ah, unlogged_a in _unlogged_loads(held, gap, dt_s):
            current_a[span] = unlogged_a
            drawn_ah[span] = start_ah + np.cumsum(unlogged_a) * dt_s / 3600

    measured = np.zeros(steps + 1, bool)
    # A sample on the edge of a step belongs to the side of the interval that it stands for.
    inward_s = np.where(held_rows > np.arange(len(held_rows)), -1e-6, 1e-6)
    unbridged = gap & (log.drawn_ah is None)
    sampled_s = (time_s[held_rows] + inward_s)[~unbridged]  # the next step has that sample
    measured[(sampled_s / dt_s).astype(int).clip(0, steps)] = True
    temperature_c = np.full(steps, ROOM_TEMPERATURE_C)
    if even.temperature_c is not None:
        temperature_c = even.temperature_c[:-1, 0]
    resumed = (time_s[1:][unbridged] / dt_s + 1e-6).astype(np.int64)
    skipped_s, asleep = np.zeros(steps + 1), np.zeros(steps + 1, bool)
    for row in sleeps:
        first, wake = (time_s[row : row + 2] / dt_s + 1e-6).astype(np.int64).clip(max=steps)
        asleep[first + 1 : wake] = True
        skipped_s[wake] += cut_s[row + 1]
    return Record(
        trial=trial,
        dt_s=dt_s,
        time_s=log.time_s[0] + dt_s * np.arange(steps) + np.cumsum(skipped_s[:-1]),
        current_a=current_a,
        voltage_v=even.voltage_v[:-1, 0],
        temperature_c=temperature_c,
        drawn_ah=drawn_ah,
        measured=measured[:-1],
        asleep=asleep[:-1],
        gaps=int(gap.sum()),
        unbridged_gaps=resumed[resumed < steps - _MIN_STEPS],
    )


def with_opening_rest(trial: Trial) -> Trial:
    """A single row of rest before the load would vanish in the first step's mean."""
    log = trial.log
    if len(log.time_s) < 2 or abs(log.current_a[0]) > _RESTING_SHARE * abs(log.current_a[1]):
        return trial
    if not log.current_a[1] or log.time_s[1] - log.time_s[0] >= 1:
        return trial
    # The load then starts with a step, and the row of rest holds for all those before it.
    rest_s = log.time_s[1] - np.arange(_OPENING_REST_S, 0, -1)
    rows = np.append(np.zeros(len(rest_s), int), np.arange(1, len(log.time_s)))
    longer = replace(log.at_rows(rows), time_s=np.append(rest_s, log.time_s[1:]))
    return replace(trial, log=longer)


def _held_rows(interval_s: Floats) -> Ints:
    """The row whose sample stands for each interval: the first, or for a long interval the last.

    Cyclers log the last moment of a test step and then slow down, so a long interval belongs
    to the test step of the sample that ends it.
    """
    return np.arange(len(interval_s)) + (interval_s > _LONG_INTERVAL_S)


def _held_log(log: Log, held_rows: Ints, gap: Mask, sleeps: Ints) -> Log:
    """The mean cell, where each row has the values that hold until the next row."""
    rows = np.append(held_rows, -1)
    current_a = log.current_a[rows]
    if log.drawn_ah is None:
        current_a[:-1][gap] = log.current_a[:-1][gap]
        current_a[sleeps] = 0

    def mean_cell(values: Floats) -> Floats:
        return np.asarray(values.mean(axis=1, keepdims=True)[rows])

    temperature_c = None if log.temperature_c is None else mean_cell(log.temperature_c)
    return Log(log.time_s, current_a, mean_cell(log.voltage_v), temperature_c, log.drawn_ah)


def _unlogged_loads(held: Log, gap: Mask, dt_s: float) -> Iterator[tuple[slice, float, Floats]]:
    """For each gap in which the counter moved unexplained: its steps, first count and current.

    The charge is taken to flow at about 1 C from the start of the gap, as test plans then rest.
    """
    assert held.drawn_ah is not None
    counted_ah = np.diff(held.drawn_ah)
    missing_ah = counted_ah - held.current_a[:-1] * np.diff(held.time_s) / 3600
    swing_ah = max(float(np.ptp(held.drawn_ah)), 1e-9)  # about the capacity
    for row in np.flatnonzero(gap & (np.abs(missing_ah) > 0.002 * swing_ah)):
        span = slice(int(held.time_s[row] / dt_s) + 1, int(held.time_s[row + 1] / dt_s))
        current_a = np.zeros(max(span.stop - span.start, 0))
        steps = min(int(np.ceil(3600 * abs(counted_ah[row]) / swing_ah / dt_s)), len(current_a))
        current_a[:steps] = 3600 * counted_ah[row] / (max(steps, 1) * dt_s)
        yield span, held.drawn_ah[row], current_a
