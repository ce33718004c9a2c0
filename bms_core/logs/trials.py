"""A log with what the user knows about it, and the same log on an even time grid."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.logs.log import Log
from bms_core.logs.notes import Note, NoteKind
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, Ints, Mask

Kind = Literal["slow", "pulse", "drive"]

_MIN_STEPS = 30
_MAX_STEPS = 20_000_000
_LONG_INTERVAL_S = 2.0
_MIN_GAP_S = 120.0
_SLOW_HOURS = 8.0


@dataclass(frozen=True, eq=False)
class Trial:
    """One test of the cell. `ocv` marks a slow test; `soc0` and `soc_end` pin its two ends."""

    log: Log
    ocv: bool = False
    soc0: float | None = None
    soc_end: float | None = None
    weight: float = 1.0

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
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    drawn_ah: Floats  # at the end of each step
    measured: Mask  # steps that hold a sample; the rest are filled in
    gaps: int
    blind_gaps: Ints  # the first step after each gap that no counter bridges

    @property
    def name(self) -> str:
        return self.trial.log.source

    @property
    def swing_ah(self) -> float:
        return float(np.ptp(self.drawn_ah))

    @property
    def kind(self) -> Kind:
        size_a = np.abs(self.current_a)
        if self.trial.ocv or size_a.max() * _SLOW_HOURS < self.swing_ah:
            return "slow"
        changes = np.abs(np.diff(self.current_a)) > 0.003 * size_a.max()
        return "drive" if changes.mean() > 0.05 * self.dt_s else "pulse"


def record(trial: Trial, dt_s: float = 1.0) -> Record:
    log = trial.log
    time_s = log.time_s - log.time_s[0]
    steps = int(time_s[-1] / dt_s)
    if not _MIN_STEPS <= steps <= _MAX_STEPS:
        raise BmsError(
            f"{log.source}: spans {time_s[-1]:g} s;"
            f" it must span {_MIN_STEPS * dt_s:g} to {_MAX_STEPS * dt_s:g} s"
        )
    edges_s = dt_s * np.arange(steps + 1)
    interval_s = np.diff(time_s)
    held = _held_samples(interval_s)
    held_a = log.current_a[held]
    gap = _gaps(interval_s)
    if log.drawn_ah is None:
        # A gap that ends under load most likely ends just as the load comes on.
        held_a = np.where(gap, log.current_a[:-1] * (log.current_a[1:] != 0), held_a)

    def means(values: Floats) -> Floats:
        integral = np.append(0.0, np.cumsum(values * interval_s))
        return np.asarray(np.diff(np.interp(edges_s, time_s, integral)) / dt_s)

    current_a = means(held_a)
    if log.drawn_ah is None:
        drawn_ah = np.cumsum(current_a) * dt_s / 3600
    else:
        drawn_ah = np.interp(edges_s[1:], time_s, log.drawn_ah)
        missing_ah = np.diff(log.drawn_ah) - held_a * interval_s / 3600
        rate_a = max(float(np.ptp(log.drawn_ah)), 1e-9)
        for row in np.flatnonzero(gap & (np.abs(missing_ah) > 0.002 * rate_a)):
            span = slice(int(time_s[row] / dt_s) + 1, int(time_s[row + 1] / dt_s))
            current_a[span] = _burst(log.drawn_ah[row + 1] - log.drawn_ah[row], rate_a, span, dt_s)
            drawn_ah[span] = log.drawn_ah[row] + np.cumsum(current_a[span]) * dt_s / 3600

    measured = np.zeros(steps + 1, bool)
    inward_s = np.where(held > np.arange(len(held)), -1e-6, 1e-6)
    measured[((time_s[held] + inward_s) / dt_s).astype(int).clip(0, steps)] = True
    temperature_c = np.full(steps, ROOM_TEMPERATURE_C)
    if log.temperature_c is not None:
        temperature_c = means(log.temperature_c.mean(axis=1)[held])
    resumed = (time_s[1:][gap & (log.drawn_ah is None)] / dt_s).astype(np.int64)
    return Record(
        trial=trial,
        dt_s=dt_s,
        current_a=current_a,
        voltage_v=means(log.voltage_v.mean(axis=1)[held]),
        temperature_c=temperature_c,
        drawn_ah=drawn_ah,
        measured=measured[:-1],
        gaps=int(gap.sum()),
        blind_gaps=resumed[resumed < steps - _MIN_STEPS],
    )


def _held_samples(interval_s: Floats) -> Ints:
    """The sample that stands for each interval: the one that opens it, as a rule.

    Cyclers log the last moment of a step and then slow down. A sparse interval thus belongs
    to the step of the sample that closes it.
    """
    return np.arange(len(interval_s)) + (interval_s > _LONG_INTERVAL_S)


def _gaps(interval_s: Floats) -> Mask:
    """Intervals far longer than those on either side: the logger was off."""
    padded = np.pad(interval_s, 1)
    return np.asarray(interval_s > np.maximum(_MIN_GAP_S, 5 * np.maximum(padded[:-2], padded[2:])))


def _burst(charge_ah: float, rate_a: float, span: slice, dt_s: float) -> Floats:
    """Unlogged charge, drawn at about 1 C as the gap opens. Test plans rest after that."""
    current_a = np.zeros(max(span.stop - span.start, 0))
    steps = min(int(np.ceil(3600 * abs(charge_ah) / rate_a / dt_s)), len(current_a))
    current_a[:steps] = 3600 * charge_ah / (max(steps, 1) * dt_s)
    return current_a
