"""One estimator on one log under one disturbance, and its error figures."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cached_property

import numpy as np

from bms_core.estimator.base import BaseEstimator
from bms_core.estimator.config import Config
from bms_core.evaluation.disturbances import Disturbance, Drive
from bms_core.support.numeric import Floats, rms

EstimatorFactory = Callable[[Config, float | None], BaseEstimator]

CONVERGED_SOC = 0.02
_CONVERGED_FOR_S = 300.0


@dataclass(frozen=True)
class Figures:
    """Errors are estimate less truth, as fractions of full charge; NaN without a true SOC."""

    rmse: float
    max_error: float
    mean_error: float
    error_variance: float
    voltage_rmse_v: float
    converge_s: float  # until the error stays within 2 % for 300 s; infinite if it never does
    outside_3_sigma: float
    mean_3_sigma: float
    counter_rmse: float  # of a count from the true start that is set to 100 % after each charge

    @classmethod
    def over(cls, runs: Sequence["FilterRun"]) -> "Figures":
        """Means over the runs, except the largest `max_error` and the median `converge_s`."""
        by_run = [asdict(run.figures) for run in runs]
        values = {
            name: [each[name] for each in by_run if not math.isnan(each[name])] or [math.nan]
            for name in by_run[0]
        }
        combined = {name: float(np.mean(each)) for name, each in values.items()}
        combined["max_error"] = max(values["max_error"])
        combined["converge_s"] = float(np.median(values["converge_s"]))
        return cls(**combined)


@dataclass(frozen=True, eq=False)
class FilterRun:
    """Traces by step. `drive` is what the estimator was shown, with the true SOC."""

    filter: str
    scenario: str  # the disturbance's name
    drive: Drive
    soc: Floats
    soc_sigma: Floats
    predicted_voltage_v: Floats
    counted_soc: Floats

    @property
    def soc_error(self) -> Floats:
        return self.soc - self.drive.true_soc

    @cached_property
    def figures(self) -> Figures:
        drive, settled = self.drive, self.drive.settled
        error, bound = self.soc_error[settled], 3 * self.soc_sigma[settled]
        error_v = (self.predicted_voltage_v - drive.voltage_v)[settled]
        if not drive.has_truth:
            unknown = dict.fromkeys((field.name for field in fields(Figures)), math.nan)
            return Figures(**unknown | {"voltage_rmse_v": rms(error_v)})
        return Figures(
            rmse=rms(error),
            max_error=float(np.abs(error).max()),
            mean_error=float(error.mean()),
            error_variance=float(error.var()),
            voltage_rmse_v=rms(error_v),
            converge_s=self._converge_s(),
            outside_3_sigma=float(np.mean(np.abs(error) > bound)),
            mean_3_sigma=float(bound.mean()),
            counter_rmse=rms((self.counted_soc - drive.true_soc)[settled]),
        )

    def _converge_s(self) -> float:
        elapsed_s = self.drive.time_s - self.drive.time_s[0]
        wrong = np.flatnonzero(np.abs(self.soc_error) > CONVERGED_SOC)
        # The first and last step of each stretch between two wrong steps.
        first, last = np.append(0, wrong + 1), np.append(wrong, len(elapsed_s)) - 1
        first, last = first[first <= last], last[first <= last]
        lasting = elapsed_s[last] - elapsed_s[first] >= min(_CONVERGED_FOR_S, elapsed_s[-1] / 2)
        return float(elapsed_s[first[lasting][0]]) if lasting.any() else math.inf


def run(
    config: Config, drive: Drive, disturbance: Disturbance, estimator: EstimatorFactory
) -> FilterRun:
    """`config` is for one cell."""
    shown, soc0 = disturbance.apply(drive)
    config = disturbance.misinformed(config)
    config = config.model_copy(update={"firmware": config.firmware.replace(display_soc=False)})
    sleep_s = np.diff(shown.time_s, prepend=shown.time_s[0]) - config.dt_s
    sleep_s *= sleep_s > config.dt_s / 2
    sleeps = {"sleep_s": sleep_s} if sleep_s.any() and config.firmware.timing else {}
    signals = shown.current_a, shown.voltage_v, shown.temperature_c
    out = estimator(config, soc0).run(*signals, **sleeps)
    traces = out.soc[:, 0], out.soc_sigma[:, 0], out.predicted_voltage_v[:, 0]
    counted = counted_soc(config, shown.current_a, shown.true_soc[0], shown.full_steps)
    return FilterRun(config.filter, disturbance.name, shown, *traces, counted)


def counted_soc(
    config: Config, current_a: Floats, soc0: float, full_steps: Iterable[int] = ()
) -> Floats:
    """The rival that every BMS already has."""
    drawn = np.cumsum(current_a) * config.dt_s / 3600 / config.cell.capacity_ah
    origin = np.full(len(drawn), soc0 + drawn[0])
    for step in full_steps:
        origin[step:] = 1 + drawn[step]
    return np.asarray(np.clip(origin - drawn, 0, 1))
