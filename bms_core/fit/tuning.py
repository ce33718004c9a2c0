"""Searching the filter's noise settings for a small error and bounds that hold."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bms_core.cell.schema import Cell, Tuning
from bms_core.config import Config
from bms_core.errors import BmsError
from bms_core.filters.reference import Estimator
from bms_core.fit.assembly import rounded
from bms_core.fit.progress import Progress, silent
from bms_core.fit.trials import Trial
from bms_core.numeric import Floats
from bms_core.scoring.runs import Figures, Run, run
from bms_core.scoring.scenarios import Drive, Scenario, drives_of

DEFAULT_TRIES = 120
_RANGES = {
    "soc_noise_per_sqrt_h": (0.002, 0.1),
    "rc_noise_v": (2e-4, 0.05),
    "error_noise_gain": (0.5, 30.0),
    "error_state_gain": (0.2, 5.0),
    "resistance_sigma": (0.2, 1.5),  # no lower: service brings loads and wear that the logs lack
    "error_time_s": (50.0, 5000.0),
    "resistance_time_s": (100.0, 20_000.0),
    "hysteresis_sigma": (0.05, 1.0),
    "slope_error": (0.3, 10.0),
    "initial_load_c": (0.1, 3.0),
}
_SCHEDULED = ("soc_noise_per_sqrt_h", "error_noise_gain", "error_state_gain", "resistance_sigma")
_MIN_SCHEDULE_SPAN_C = 15.0
_MISS_SHARE = 0.01  # the bounds score best when the truth is outside them this often
_BOUND_WEIGHT = 0.1
_SPREAD_V = 0.002
_SPREAD_C = 3.0  # about a tenth of the resistance
_PULL = 0.004  # towards the starting settings, against overfitting


@dataclass(frozen=True, eq=False)
class Tuned:
    """The figures are over the search's own scenarios."""

    cell: Cell
    before: Figures
    after: Figures


def tune(
    config: Config,
    trials: Sequence[Trial],
    tries: int = DEFAULT_TRIES,
    seed: int = 0,
    stand_ins: Sequence[Cell | None] | None = None,
    progress: Progress = silent,
) -> Tuned:
    """Return the config's cell with the best tuning found. A state that is off stays off.

    `seed` draws the disturbances. `stand_ins` may give, for each trial, a model that was not
    fitted to it, so that the tuning suits the errors met in service.
    """
    if not trials:
        raise BmsError("no logs to tune on: name at least one drive cycle")
    if tries < 1 or seed < 0:
        raise BmsError("the number of tries must be positive, and the seed must not be negative")
    if config.filter == "cc":
        raise BmsError("the filter cc ignores the voltage, so it has nothing to tune")
    start = config.effective_cell().tuning
    random = np.random.default_rng(seed)
    cases = [
        (model or config.cell, drive, _disturbances(random), trial.weight)
        for trial, model in zip(trials, stand_ins or [None] * len(trials), strict=True)
        for drive in drives_of([trial], config.cell, config.dt_s)
    ]
    space = _Space(config.effective_cell(), [drive for _, drive, _, _ in cases])
    base = config.replace(cells=1, tuning={})
    tried: list[tuple[float, Tuning, Figures]] = []

    with ThreadPoolExecutor(os.cpu_count()) as pool:

        def score(tuning: Tuning, penalty: float = 0.0) -> float:
            jobs = [
                (
                    base.model_copy(update={"cell": model.model_copy(update={"tuning": tuning})}),
                    d,
                    s,
                )
                for model, d, scenarios, _ in cases
                for s in scenarios
            ]
            runs = list(pool.map(lambda job: run(*job, Estimator), jobs))
            # Relative gains count, so that cold logs do not drown warm ones.
            by_log = np.reshape([_loss(each) for each in runs], (len(cases), -1)).mean(axis=1)
            cost = np.average(np.log(by_log), weights=[case[3] for case in cases])
            tried.append((float(cost) + penalty, tuning, Figures.over(runs)))
            progress("Searching the noise settings", len(tried) / (tries + 1))
            return tried[-1][0]

        score(start)
        minimize(
            lambda point: score(space.tuning(point), _PULL * np.sum((point - space.start) ** 2)),
            space.start,
            method="COBYQA",
            bounds=space.bounds,
            options={"maxfev": tries, "initial_tr_radius": 0.5, "final_tr_radius": 0.02},
        )
    _, best, figures = min(tried, key=lambda entry: entry[0])
    return Tuned(config.cell.replace(tuning=best), tried[0][2], figures)


def _disturbances(random: np.random.Generator) -> list[Scenario]:
    """Small errors of voltage and temperature also stand for the spread between cells."""
    scenarios = [
        Scenario("wrong-start", skip_rest=True, soc0=random.uniform(0.3, 0.7)),
        Scenario("mid-drive", skip=random.uniform(0.1, 0.3), soc0=random.uniform(0.3, 0.7)),
        Scenario("mid-drive", skip=random.uniform(0.3, 0.5), soc0=random.uniform(0.3, 0.9)),
        Scenario("offset", offset_c=0.05),
        Scenario("offset", offset_c=-0.05),
        Scenario("gain", gain=random.choice([0.95, 1.05])),
    ]
    return [
        replace(each, offset_v=random.normal(0, _SPREAD_V), warmer_c=random.normal(0, _SPREAD_C))
        for each in scenarios
    ]


def _loss(finished: Run) -> float:
    """The RMSE, plus the interval score of 3 sigma: its width, and a price on each miss."""
    settled = finished.drive.settled
    error = np.abs(finished.soc - finished.drive.true_soc)[settled]
    bound = 3 * finished.soc_sigma[settled]
    interval = np.mean(bound + np.maximum(error - bound, 0) / _MISS_SHARE)
    return float(np.sqrt(np.mean(error**2)) + _BOUND_WEIGHT * interval)


class _Space:
    """Settings as logarithms. Given cold and warm logs, some get a value for each end."""

    def __init__(self, cell: Cell, drives: Sequence[Drive]) -> None:
        self._tuning = cell.tuning
        grid = cell.tuning.grid()
        axis_c = cell.impedance.temperature_c
        span_c = np.ptp([drive.temperature_c.mean() for drive in drives])
        self._axis_c = axis_c if axis_c and span_c >= _MIN_SCHEDULE_SPAN_C else None
        self._places: dict[str, slice] = {}
        start: list[float] = []
        self.bounds: list[tuple[float, float]] = []
        for name, (low, high) in _RANGES.items():
            if name not in grid.columns:
                values = np.array([getattr(cell.tuning, name)])
            elif self._axis_c and name in _SCHEDULED:
                values = grid.at(name, 0.5, [self._axis_c[0], self._axis_c[-1]])
            else:
                values = np.array([grid.columns[name].mean()])
            if values.any() and (cell.hysteresis or name != "hysteresis_sigma"):
                self._places[name] = slice(len(start), len(start) + len(values))
                start += np.log(values.clip(low, high)).tolist()
                self.bounds += [(np.log(low), np.log(high))] * len(values)
        self.start = np.array(start)

    def tuning(self, point: Floats) -> Tuning:
        grid = self._tuning.grid()
        settings: dict[str, Any] = {name: rounded(t.mean()) for name, t in grid.columns.items()}
        for name, place in self._places.items():
            ends = point[place]
            spread = (
                np.linspace(*ends, len(self._axis_c)) if self._axis_c and len(ends) > 1 else ends[0]
            )
            settings[name] = rounded(np.exp(spread), 3)
        return self._tuning.replace(temperature_c=self._axis_c, **settings)
