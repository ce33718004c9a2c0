"""Searching the filter's noise settings for a small error and bounds that hold."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain, cycle, product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from bms_core.cell.schema import Cell
from bms_core.estimator.config import Config
from bms_core.evaluation.disturbances import (
    CRUDE_SENSORS,
    GOOD_SENSORS,
    USUAL_SENSORS,
    Disturbance,
    Drive,
    at_worst,
    drives_of,
)
from bms_core.evaluation.metrics import Figures, FilterRun, run
from bms_core.evaluation.tuning.loads import sustained
from bms_core.evaluation.tuning.settings import (
    LifeSearchSpace,
    PlainSearchSpace,
    widened,
    with_wider_ocv_error,
)
from bms_core.logs.trials import Trial
from bms_core.reference.estimator import Estimator
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, rms
from bms_core.support.progress import Progress, silent

DEFAULT_TRIES = 120
QUICK_DT_S = 4.0  # a tuning holds at any step
_MIN_DEPTH = 0.2  # of a discharge that is worth starting in the middle of
_WRONG_START_S = 2 * 3600.0  # a longer run would hide how slowly a wrong start is mended
_MISS_SHARE = 0.01  # the bounds score best when the truth is outside them this often
_BOUND_WEIGHT = 0.1
_MAX_BOUND_RMSES = 5.0  # a wider mean 3 sigma would waste usable charge
_WIDENINGS = (1.2, 1.44, 1.73)  # tried in turn, until the bounds hold in service
_MOST_OUTSIDE = 0.05  # the share of a log for which the truth may be outside 3 sigma
_SERVICE = "service"
_SPREAD_V = 0.002
_SPREAD_C = 3.0  # about a tenth of the resistance
_REGULARISATION = 0.002  # towards the starting settings, against overfitting


@dataclass(frozen=True, eq=False)
class Tuned:
    """The figures are over the search's own disturbances."""

    cell: Cell
    before: Figures
    after: Figures
    warnings: tuple[str, ...] = ()


class _Case(NamedTuple):
    model: Cell
    drive: Drive
    disturbed: list[tuple[Drive, Disturbance]]  # the drive itself, and its sustained loads
    weight: float

    @property
    def in_service(self) -> bool:
        return self.disturbed[0][1].name == _SERVICE


class _Attempt(NamedTuple):
    cost: float
    changes: dict[str, Any]  # to the cell


def at_quick_step(config: Config) -> Config:
    """Unless the config states its step."""
    return config if "dt_s" in config.model_fields_set else config.replace(dt_s=QUICK_DT_S)


def tune(
    config: Config,
    trials: Sequence[Trial],
    tries: int = DEFAULT_TRIES,
    seed: int = 0,
    held_out_cells: Sequence[Cell | None] | None = None,
    progress: Progress = silent,
) -> Tuned:
    """Return the config's cell with the best tuning found. A state that is off stays off.

    `seed` draws the disturbances. `held_out_cells` may give, for each trial, a model that was
    not fitted to it, so that the tuning suits the errors met in service.
    """
    if not trials:
        raise BmsError("no logs to tune on: name at least one drive cycle")
    if tries < 1 or seed < 0:
        raise BmsError("the number of tries must be positive, and the seed must not be negative")
    if not config.filter_spec.uses_voltage:
        raise BmsError("the filter cc ignores the voltage, so it has nothing to tune")
    cell, random = config.effective_cell(), np.random.default_rng(seed)
    base = config.replace(cells=1, tuning={}, life_tuning={})
    lifelong = config.filter_spec.tuning == "life_tuning"
    cases: list[_Case] = []
    for trial, held_out in zip(trials, held_out_cells or [None] * len(trials), strict=True):
        model = held_out or config.cell
        for drive in drives_of([trial], cell, config.dt_s):
            if not drive.has_truth:
                raise BmsError(f"{drive.name}: cannot be tuned on, as it {drive.caveats[-1]}")
            counter = base.model_copy(update={"cell": model})
            groups = _runs_on(counter, drive, random, lifelong)
            cases += [_Case(model, *group, trial.weight) for group in groups]
    space: LifeSearchSpace | PlainSearchSpace = LifeSearchSpace(cell)
    if not lifelong:
        space = PlainSearchSpace(cell, [case.drive.temperature_c.mean() for case in cases])
    present: dict[str, Any] = {"tuning": cell.tuning}
    present |= {"life_tuning": cell.life} if lifelong else {}
    tried: list[_Attempt] = []

    with ThreadPoolExecutor(os.cpu_count()) as pool:

        def runs_with(changes: dict[str, Any]) -> list[list[FilterRun]]:
            started = []
            for model, _, disturbed, _ in cases:
                changed = base.model_copy(
                    update={"cell": model.model_copy(update=present | changes)}
                )
                started.append([pool.submit(run, changed, *pair, Estimator) for pair in disturbed])
            return [[future.result() for future in of_log] for of_log in started]

        def cost(runs: list[list[FilterRun]]) -> float:
            # The logarithm keeps the large errors of cold logs from dominating.
            by_log = [np.mean([_loss(each) for each in of_log]) for of_log in runs]
            return float(np.average(np.log(by_log), weights=[case.weight for case in cases]))

        def attempt(point: Floats) -> float:
            changes = space.changes(point)
            penalty = _REGULARISATION * float(np.sum((point - space.start) ** 2))
            tried.append(_Attempt(cost(runs_with(changes)) + penalty, changes))
            progress("Searching the noise settings", len(tried) / (tries + 1))
            return tried[-1].cost

        before = runs_with({})
        tried.append(_Attempt(cost(before), {}))
        steps: Any = {"maxfev": tries, "initial_tr_radius": 0.5, "final_tr_radius": 0.02}
        minimize(attempt, space.start, method="COBYQA", bounds=space.bounds, options=steps)
        best = present | min(tried, key=lambda entry: entry.cost).changes
        after = runs_with(best)
        if lifelong:
            searched = best["life_tuning"]
            for factor in _WIDENINGS:
                if _holds_in_service(cases, after):
                    break
                best["life_tuning"] = with_wider_ocv_error(searched, factor)
                after = runs_with(best)
        else:
            best["tuning"] = widened(best["tuning"], _widening(cases, after))
            after = runs_with(best)
    first, last = (Figures.over(list(chain.from_iterable(runs))) for runs in (before, after))
    return Tuned(config.cell.replace(**best), first, last)


def _runs_on(
    config: Config, whole: Drive, random: np.random.Generator, in_service: bool
) -> Iterator[tuple[Drive, list[tuple[Drive, Disturbance]]]]:
    """Groups of runs that are scored together: wrong starts and crude sensors, then service."""
    drive = whole.between(whole.soak_steps)
    deepest = int(np.argmin(drive.true_soc))
    discharges = drive.true_soc[0] - drive.true_soc[deepest] > _MIN_DEPTH
    drive = drive.between(0, deepest + 1) if discharges else drive
    if not in_service or (discharges and drive.kind != "slow"):
        # The loads take turns, so that over the logs each meets every disturbance.
        turns = cycle(sustained(config, drive)[:: random.choice([-1, 1])])
        disturbed = [(drive, disturbance) for disturbance in _disturbances(random)]
        yield drive, [*disturbed, *zip(turns, _disturbances(random), strict=False)]
    if in_service:
        classes = product((GOOD_SENSORS, USUAL_SENSORS), (1, -1))
        yield whole, [(whole, at_worst(_SERVICE, *each)) for each in classes]


def _disturbances(random: np.random.Generator) -> list[Disturbance]:
    """Small errors of voltage and temperature also stand for the spread between cells."""
    disturbances = [
        Disturbance("wrong-start", skip_rest=True, soc0=random.uniform(0.3, 0.7)),
        Disturbance("mid-drive", skip=random.uniform(0.1, 0.3), soc0=random.uniform(0.3, 0.7)),
        Disturbance("mid-drive", skip=random.uniform(0.3, 0.5), soc0=random.uniform(0.3, 0.9)),
        Disturbance("offset", offset_c=0.05),
        Disturbance("offset", offset_c=-0.05),
        Disturbance("gain", gain=1.05),
        Disturbance("gain", gain=0.95),
    ]
    return [
        replace(
            each,
            offset_v=random.normal(0, _SPREAD_V),
            warmer_c=random.normal(0, _SPREAD_C),
            told=CRUDE_SENSORS,
            longest_s=each.longest_s if each.soc0 is None else _WRONG_START_S,
        )
        for each in disturbances
    ]


def _error_and_bound(finished: FilterRun) -> tuple[Floats, Floats]:
    """The size of the error, and its bound."""
    settled = finished.drive.settled
    return np.abs(finished.soc_error[settled]), 3 * finished.soc_sigma[settled]


def _loss(finished: FilterRun) -> float:
    """The RMSE, plus the interval score of 3 sigma: its width, and a penalty on each miss."""
    error, bound = _error_and_bound(finished)
    interval = np.mean(bound + np.maximum(error - bound, 0) / _MISS_SHARE)
    return rms(error) + _BOUND_WEIGHT * float(interval)


def _holds_in_service(cases: Sequence[_Case], runs: Sequence[Sequence[FilterRun]]) -> bool:
    """One log may fail, since a log's own truth can be at fault."""
    outside = [
        np.mean(np.concatenate([np.greater(*_error_and_bound(each)) for each in of_log]))
        for case, of_log in zip(cases, runs, strict=True)
        if case.in_service
    ]
    return int(np.sum(np.array(outside) > _MOST_OUTSIDE)) <= 1


def _widening(cases: Sequence[_Case], runs: Sequence[Sequence[FilterRun]]) -> float:
    """The factor on sigma that makes the bounds hold on the worst log too, within a cap."""
    measured = [
        each
        for case, of_log in zip(cases, runs, strict=True)
        for (drive, _), each in zip(case.disturbed, of_log, strict=True)
        if drive is case.drive
    ]
    figures = Figures.over(measured)
    ratios = (
        np.concatenate([np.divide(*_error_and_bound(each)) for each in of_log]) for of_log in runs
    )
    needed = max(float(np.quantile(ratio, 1 - _MISS_SHARE)) for ratio in ratios)
    return max(1.0, min(needed, _MAX_BOUND_RMSES * figures.rmse / figures.mean_3_sigma))
