"""Logs with their true SOC, and the ways in which an estimator is misled about them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bms_core.cell.scale import scale_cell
from bms_core.cell.schema import Cell
from bms_core.estimator.config import Config
from bms_core.logs.log import Log
from bms_core.logs.trials import Kind, Trial, record
from bms_core.logs.true_soc import BY_VOLTAGE, Placed, RestCurve, charge_ends, place
from bms_core.support.documents import suggestion
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

_LEAD_STEPS = 10
_SOAK_INTERVAL_S = 5.0
_RESTING_C, _RESTED_ERROR = 0.05, 0.004  # a C-rate, and a share of the voltage
_MOST_DOUBT = 0.025  # of an SOC that is to count as true
SETTLE_S = 600.0  # left out of every figure but the time to converge


@dataclass(frozen=True, eq=False)
class Drive:
    """One cell's samples at the estimator's step, without its sleeps."""

    name: str
    caveats: tuple[str, ...]
    capacity_ah: float
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    true_soc: Floats  # NaN if the log cannot give it
    kind: Kind = "drive"
    soak_steps: int = 0  # of a sparsely logged opening rest
    full_steps: tuple[int, ...] = ()  # at which a charge ends with the cell full

    def between(self, start: int, stop: int | None = None) -> "Drive":
        rows = slice(start, stop)
        names = "time_s", "current_a", "voltage_v", "temperature_c", "true_soc"
        kept = range(len(self.time_s))[rows]
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in names},
            soak_steps=max(self.soak_steps - start, 0),
            full_steps=tuple(step - start for step in map(int, self.full_steps) if step in kept),
        )

    @property
    def has_truth(self) -> bool:
        return not np.isnan(self.true_soc).all()

    @property
    def settled(self) -> slice:
        """The steps that are scored: those after `SETTLE_S`, or the second half of a short log."""
        opening = np.searchsorted(self.time_s, self.time_s[0] + SETTLE_S - 1e-6)
        return slice(min(int(opening), len(self.time_s) // 2), None)


class SensorClass(NamedTuple):
    """The worst errors of a current sensor and a voltage sensor."""

    offset_c: float
    gain_error: float
    offset_v: float


GOOD_SENSORS = SensorClass(0.001, 0.005, 0.002)
USUAL_SENSORS = SensorClass(0.01, 0.02, 0.005)
CRUDE_SENSORS = SensorClass(0.05, 0.05, 0.005)


@dataclass(frozen=True)
class Disturbance:
    """A wrong start and sensor errors. `bms evaluate` calls each one a scenario."""

    name: str
    skip: float = 0.0  # the share of the log that passes before the estimator starts
    skip_rest: bool = False  # start just before the first load, with no rest to learn from
    longest_s: float = 1e9  # of the run from there
    soc0: float | None = None  # None is the true SOC
    offset_c: float = 0.0  # of the current, as a C-rate
    gain: float = 1.0  # of the current
    offset_v: float = 0.0
    warmer_c: float = 0.0  # the temperature's offset, in °C
    in_service: bool = False  # start from the first voltage alone, and keep an opening rest
    told: SensorClass | None = None  # in place of the config's [sensors]
    capacity_share: float = 1.0  # the cell's, of what the estimator expects
    resistance_share: float = 1.0

    def apply(self, drive: Drive) -> tuple[Drive, float | None]:
        """What the estimator is shown, and the SOC that it is told to start from."""
        drive = drive.between(0 if self.in_service else drive.soak_steps)
        first = int(self.skip * len(drive.time_s))
        if self.skip_rest:
            loaded = np.abs(drive.current_a[first:]) > 0.02 * drive.capacity_ah
            first += max(int(np.argmax(loaded)) - _LEAD_STEPS, 0)
        stop = np.searchsorted(drive.time_s, drive.time_s[first] + self.longest_s)
        drive = drive.between(first, int(stop))
        shown = replace(
            drive,
            current_a=self.gain * drive.current_a + self.offset_c * drive.capacity_ah,
            voltage_v=drive.voltage_v + self.offset_v,
            temperature_c=drive.temperature_c + self.warmer_c,
        )
        if self.in_service or self.soc0 is not None or not drive.has_truth:
            return shown, self.soc0
        return shown, float(np.clip(shown.true_soc[0], 0, 1))

    def misinformed(self, config: Config) -> Config:
        """The config that the estimator gets. For wear, its cell is newer than the measured one."""
        changes: dict[str, object] = {}
        if self.told:
            changes["sensors"] = config.sensors.replace(
                current_offset_a=self.told.offset_c * config.cell.capacity_ah,
                current_gain_error=self.told.gain_error,
                voltage_offset_v=self.told.offset_v,
            )
        if (self.capacity_share, self.resistance_share) != (1, 1):
            factor = 1 / (self.capacity_share * self.resistance_share)
            new_ah = config.cell.capacity_ah / self.capacity_share
            changes["cell"] = scale_cell(config.cell, new_ah, factor)
        return config.model_copy(update=changes)


def at_worst(name: str, sensors: SensorClass, sign: int) -> Disturbance:
    """In service, with every sensor error at one end of its class."""
    return Disturbance(
        name,
        offset_c=sign * sensors.offset_c,
        gain=1 + sign * sensors.gain_error,
        offset_v=sign * sensors.offset_v,
        in_service=True,
        told=sensors,
    )


CLEAN = Disturbance("clean")
DISTURBED = (
    Disturbance("wrong-start", soc0=0.5, told=CRUDE_SENSORS),
    Disturbance("mid-drive", skip=0.3, soc0=0.5, told=CRUDE_SENSORS),
    Disturbance("offset", offset_c=0.05, told=CRUDE_SENSORS),
    Disturbance("gain", gain=1.05, told=CRUDE_SENSORS),
)
DEFAULT_SCENARIOS = (*(each.name for each in DISTURBED), "sensors-high", "sensors-low", "worn")
WORN = Disturbance("worn", in_service=True, capacity_share=0.95, resistance_share=1.25)


def disturbance_named(name: str, config: Config) -> Disturbance:
    stated = config.sensors.current_gain_error, config.sensors.voltage_offset_v
    own = SensorClass(config.current_offset_a / config.cell.capacity_ah, *stated)
    in_service = at_worst("sensors-high", own, 1), at_worst("sensors-low", own, -1), WORN
    known = {each.name: each for each in (CLEAN, *DISTURBED, *in_service)}
    if name not in known:
        hint = suggestion(name, list(known))
        raise BmsError(f"no scenario {name!r} among {', '.join(known)}{hint}")
    return known[name]


def drives_of(trials: Sequence[Trial], cell: Cell, dt_s: float) -> list[Drive]:
    """The truth is the log's own `true_soc` if it has one, else its count of charge."""
    return [_drive(one, cell, dt_s) for whole in trials for one in _cell_by_cell(whole)]


def _drive(trial: Trial, cell: Cell, dt_s: float) -> Drive:
    steps, log, curve, doubt = record(trial, dt_s), trial.log, RestCurve.of(cell), None
    stale = steps.gaps > int(np.sum(steps.asleep[1:] > steps.asleep[:-1]))
    caveats = ["has gaps, in which the filter is shown a stale voltage"] * stale
    if trial.capacity_ah == "fit":
        raise BmsError(
            f'{log.source}: capacity_ah = "fit" gives no true SOC to score against;'
            " write the capacity that bms fit reports for this log"
        )
    if log.true_soc is None:
        placed = place(steps, cell.capacity_ah, curve)
        steps, soc, full_steps = placed.record, placed.soc, placed.full_steps
        if doubt := _doubt(placed, curve):
            caveats.append(f"gives no true SOC: {doubt}")
        elif placed.how == BY_VOLTAGE:
            caveats.append(
                f"is never full, so its true SOC is counted from its first voltage,"
                f" {soc[0]:.1%}; give soc0 in a log list if you know better"
            )
        caveats += () if doubt else placed.remarks
    else:
        soc = np.interp(steps.time_s, log.time_s, log.true_soc[:, 0])
        full_steps = charge_ends(steps, cell.capacity_ah, curve)[:, 1] - 1
    if np.ptp(soc) > 1.2 if doubt else soc.min() < -0.1 or soc.max() > 1.1:
        raise BmsError(
            f"{log.source}: its SOC runs from {soc.min():.0%} to {soc.max():.0%} of"
            f" {cell.capacity_ah:g} Ah; check the cell and the sign of the current"
        )
    awake = np.flatnonzero(~steps.asleep)
    truth = np.full(len(soc), np.nan) if doubt else soc
    signals = steps.time_s, steps.current_a, steps.voltage_v, steps.temperature_c, truth
    time_s, current_a, voltage_v, temperature_c, truth = (each[awake] for each in signals)
    columns = time_s, current_a, voltage_v, temperature_c, truth
    soak_steps = int(np.searchsorted(time_s, _soak_end_s(log)))
    marks = steps.kind, soak_steps, tuple(np.searchsorted(awake, full_steps).tolist())
    return Drive(log.source, tuple(caveats), cell.capacity_ah, *columns, *marks)


def _doubt(placed: Placed, curve: RestCurve) -> str | None:
    """Why its SOC rests too much on the voltage, and so on the cell that is being scored."""
    steps = placed.record
    counted = np.cumsum(steps.current_a) * steps.dt_s / 3600 / placed.capacity_ah
    if steps.unbridged_gaps.size and np.ptp(placed.soc + counted) > _MOST_DOUBT:
        return "its count of charge does not hold across its gaps"
    low, high = (curve.soc_at(steps.voltage_v[0] * (1 + way * _RESTED_ERROR)) for way in (-1, 1))
    rests = abs(steps.current_a[0]) < _RESTING_C * placed.capacity_ah
    if placed.how == BY_VOLTAGE and not (rests and high - low < 2 * _MOST_DOUBT):
        return "it is never full, nor opens at rest where the OCV is steep; give soc0 in a log list"
    return None


def _soak_end_s(log: Log) -> float:
    """Where a sparsely logged opening rest ends. From there on a wrong start is a fair test."""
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
