"""Putting a filter together from its row in the table of filters, once for all the cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms_core.estimator.discrete import MAX_SENSITIVITY_SIGMAS, DiscreteModel
from bms_core.estimator.filters import Learning
from bms_core.reference.filter.bounds import Bounds, KalmanFilter
from bms_core.reference.filter.dual import Dual, new_dual
from bms_core.reference.filter.joint import Joint
from bms_core.reference.filter.kalman import new_ekf
from bms_core.reference.filter.matrices import copy
from bms_core.reference.filter.sigma_points import new_sigma_points
from bms_core.reference.filter.spkf import new_spkf
from bms_core.reference.filter.square_root import new_sqrt_spkf
from bms_core.support.compiled import part
from bms_core.support.numeric import Floats, Ints

StateEstimator = Joint[KalmanFilter] | Dual


class Bank(NamedTuple):
    """A kernel cannot take a list of filters, so one works on each cell's numbers in turn."""

    live: Floats  # x, the covariances and any sensitivities of that filter
    stored: Floats  # the same, by [cell]
    selected: Ints  # its one entry is the cell that is live


@part
def select(bank: Bank, index: int) -> None:
    if index != bank.selected[0]:
        copy(bank.live, bank.stored[bank.selected[0]])
        copy(bank.stored[index], bank.live)
        bank.selected[0] = index


def new_bank(model: DiscreteModel, bounds: Sequence[Bounds]) -> tuple[Bank, StateEstimator]:
    spec, size, n = model.config.filter_spec, len(model.states), model.state_filter_size
    sizes = np.cumsum([size, n * n, (size - n) ** 2, size * (size - n)])
    live = np.zeros(sizes[-1])
    x, P, P_theta, by_theta = np.split(live, sizes[:-1])

    def kalman_filter(x: Floats, P: Floats) -> KalmanFilter:
        P = P.reshape(len(x), len(x))
        if model.sigma_rule is None:
            return new_ekf(x, P)
        points = new_sigma_points(len(x), n, *model.sigma_rule)
        return new_sqrt_spkf(x, P, points) if spec.square_root else new_spkf(x, P, points)

    kf: StateEstimator
    if spec.learning is Learning.DUAL:
        halves = kalman_filter(x[:n], P), kalman_filter(x[n:], P_theta)
        limits = model.limit_v, MAX_SENSITIVITY_SIGMAS, model.cell.tuning.innovation_limit_sigmas
        kf = new_dual(x, by_theta.reshape(size, -1), *halves, bounds, *limits)
    else:
        kf = Joint(x, kalman_filter(x, P), bounds)
    return Bank(live, np.tile(live, (model.config.filter_count, 1)), np.zeros(1, np.int64)), kf


@part
def correct(
    kf: StateEstimator, innovation: float, Pyy: float, R: float, limit: float, learns: bool
) -> bool:
    """No more than `limit` sigmas of the innovation count. False if the covariance is broken."""
    S = Pyy + R
    if not S > R / 2:
        return False
    reach = limit * S**0.5
    kf.correct(min(max(innovation, -reach), reach), S, learns)
    return True
