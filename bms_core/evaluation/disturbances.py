"""Logs with their true SOC, and the ways in which an estimator is misled about them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.logs.log import Log
from bms_core.logs.trials import Trial, record
from bms_core.logs.true_soc import BY_VOLTAGE, RestCurve, place
from bms_core.support.documents import suggestion
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

_LEAD_STEPS = 10
_SOAK_INTERVAL_S = 5.0
SETTLE_S = 600.0  # left out of every figure but the time to converge


@dataclass(frozen=True, eq=False)
class Drive:
    """One cell's samples at the estimator's step."""

    name: str
    caveats: tuple[str, ...]
    capacity_ah: float
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    true_soc: Floats

    @property
    def settled(self) -> slice:
        """The steps that are scored: those after `SETTLE_S`, or the second half of a short log."""
        opening = np.searchsorted(self.time_s, self.time_s[0] + SETTLE_S - 1e-6)
        return slice(min(int(opening), len(self.time_s) // 2), None)


@dataclass(frozen=True)
class Disturbance:
    """A wrong start and sensor errors. `bms evaluate` calls each one a scenario."""

    name: str
    skip: float = 0.0  # the share of the log that passes before the estimator starts
    skip_rest: bool = False  # start just before the first load, with no rest to learn from
    soc0: float | None = None  # None is the true SOC
    offset_c: float = 0.0  # of the current, as a C-rate
    gain: float = 1.0  # of the current
    offset_v: float = 0.0
    warmer_c: float = 0.0  # the temperature's offset, in °C

    def apply(self, drive: Drive) -> tuple[Drive, float]:
        """What the estimator is shown, and the SOC that it is told to start from."""
        first = int(self.skip * len(drive.time_s))
        if self.skip_rest:
            loaded = np.abs(drive.current_a[first:]) > 0.02 * drive.capacity_ah
            first += max(int(np.argmax(loaded)) - _LEAD_STEPS, 0)
        rows = slice(first, None)
        shown = replace(
            drive,
            time_s=drive.time_s[rows],
            current_a=self.gain * drive.current_a[rows] + self.offset_c * drive.capacity_ah,
            voltage_v=drive.voltage_v[rows] + self.offset_v,
            temperature_c=drive.temperature_c[rows] + self.warmer_c,
            true_soc=drive.true_soc[rows],
        )
        return shown, float(np.clip(shown.true_soc[0], 0, 1)) if self.soc0 is None else self.soc0


CLEAN = Disturbance("clean")
DISTURBED = (
    Disturbance("wrong-start", soc0=0.5),
    Disturbance("mid-drive", skip=0.3, soc0=0.5),
    Disturbance("offset", offset_c=0.05),
    Disturbance("gain", gain=1.05),
)


def disturbance_named(name: str) -> Disturbance:
    known = {each.name: each for each in (CLEAN, *DISTURBED)}
    if name not in known:
        hint = suggestion(name, list(known))
        raise BmsError(f"no scenario {name!r} among {', '.join(known)}{hint}")
    return known[name]


def drives_of(trials: Sequence[Trial], cell: Cell, dt_s: float) -> list[Drive]:
    """The truth is the log's own `true_soc` if it has one, else its count of charge."""
    drives = []
    for trial in (single for whole in trials for single in _cell_by_cell(whole)):
        steps, log = record(trial, dt_s), trial.log
        time_s = log.time_s[0] + dt_s * np.arange(len(steps.current_a))
        caveats = ["has gaps, in which the filter is shown a stale voltage"] * bool(steps.gaps)
        if log.true_soc is None:
            placed = place(steps, cell.capacity_ah, RestCurve.of(cell))
            soc = placed.soc
            if placed.how == BY_VOLTAGE:
                caveats.append(
                    f"is never full, so its true SOC is counted from its first voltage,"
                    f" {soc[0]:.1%}; give soc0 in a log list if you know better"
                )
        else:
            soc = np.interp(time_s, log.time_s, log.true_soc[:, 0])
        if soc.min() < -0.1 or soc.max() > 1.1:
            raise BmsError(
                f"{log.source}: its SOC runs from {soc.min():.0%} to {soc.max():.0%} of"
                f" {cell.capacity_ah:g} Ah; check the cell and the sign of the current"
            )
        rows = slice(int(np.searchsorted(time_s, _soak_end_s(log))), None)
        columns = time_s, steps.current_a, steps.voltage_v, steps.temperature_c, soc
        shown = (column[rows] for column in columns)
        drives.append(Drive(log.source, tuple(caveats), cell.capacity_ah, *shown))
    return drives


def _soak_end_s(log: Log) -> float:
    """Where a sparsely logged opening rest ends. Scoring that rest would flatter the filter."""
    dense = int(np.argmax(np.diff(log.time_s) < _SOAK_INTERVAL_S))
    return float(log.time_s[0 if log.current_a[:dense].any() or not log.current_a.any() else dense])


def _cell_by_cell(trial: Trial) -> list[Trial]:
    """Only a simulation knows each cell's SOC. A measured pack is scored as its mean cell."""
    log = trial.log
    if log.true_soc is None or log.cells == 1:
        return [trial]
    true_soc = np.broadcast_to(log.true_soc, log.voltage_v.shape)
    singles = (
        replace(
            log,
            voltage_v=log.voltage_v[:, [cell]],
            temperature_c=None if log.temperature_c is None else log.temperature_c[:, [cell]],
            true_soc=true_soc[:, [cell]],
            source=f"{log.source} cell {cell + 1}",
        )
        for cell in range(log.cells)
    )
    return [replace(trial, log=single) for single in singles]
