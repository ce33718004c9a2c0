"""One estimator on one log in one scenario, and its figures."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from bms_core.estimator.base import BaseEstimator
from bms_core.estimator.config import Config
from bms_core.evaluation.disturbances import Drive, Scenario
from bms_core.support.numeric import Floats

EstimatorFactory = Callable[[Config, float], BaseEstimator]

CONVERGED_SOC = 0.02
_CONVERGED_FOR_S = 300.0


@dataclass(frozen=True)
class Figures:
    """Errors are estimate less truth, as fractions of full charge."""

    rmse: float
    max_error: float
    mean_error: float
    error_variance: float
    voltage_rmse_v: float
    converge_s: float  # until the error stays within 2 % for 300 s; infinite if it never does
    outside_3_sigma: float
    mean_3_sigma: float

    @classmethod
    def over(cls, runs: Sequence["Run"]) -> "Figures":
        """The mean of each figure, but the largest error and the median time."""
        table = np.array([astuple(run.figures) for run in runs])
        means = table.mean(axis=0)
        means[1], means[5] = table[:, 1].max(), np.median(table[:, 5])
        return cls(*means.tolist())


@dataclass(frozen=True, eq=False)
class Run:
    """Traces by step. `drive` is what the estimator was shown, with the true SOC."""

    filter: str
    scenario: str
    drive: Drive
    soc: Floats
    soc_sigma: Floats
    predicted_voltage_v: Floats

    @cached_property
    def figures(self) -> Figures:
        drive, settled = self.drive, self.drive.settled
        error, bound = (self.soc - drive.true_soc)[settled], 3 * self.soc_sigma[settled]
        error_v = (self.predicted_voltage_v - drive.voltage_v)[settled]
        return Figures(
            rmse=math.sqrt(np.mean(error**2)),
            max_error=float(np.abs(error).max()),
            mean_error=float(error.mean()),
            error_variance=float(error.var()),
            voltage_rmse_v=math.sqrt(np.mean(error_v**2)),
            converge_s=self._converge_s(),
            outside_3_sigma=float(np.mean(np.abs(error) > bound)),
            mean_3_sigma=float(bound.mean()),
        )

    def _converge_s(self) -> float:
        elapsed_s = self.drive.time_s - self.drive.time_s[0]
        wrong = np.flatnonzero(np.abs(self.soc - self.drive.true_soc) > CONVERGED_SOC)
        first, last = np.append(0, wrong + 1), np.append(wrong, len(elapsed_s)) - 1
        first, last = first[first <= last], last[first <= last]
        lasting = elapsed_s[last] - elapsed_s[first] >= min(_CONVERGED_FOR_S, elapsed_s[-1] / 2)
        return float(elapsed_s[first[lasting][0]]) if lasting.any() else math.inf


def run(config: Config, drive: Drive, scenario: Scenario, estimator: EstimatorFactory) -> Run:
    """`config` is for one cell."""
    shown, soc0 = scenario.apply(drive)
    out = estimator(config, soc0).run(shown.current_a, shown.voltage_v, shown.temperature_c)
    traces = out.soc[:, 0], out.soc_sigma[:, 0], out.predicted_voltage_v[:, 0]
    return Run(config.filter, scenario.name, shown, *traces)
