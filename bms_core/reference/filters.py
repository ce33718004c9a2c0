"""Putting a filter together from its row in the table of filters."""

import numpy as np

from bms_core.estimator.discrete import MAX_SENSITIVITY_SIGMAS, DiscreteModel
from bms_core.estimator.filters import Learning
from bms_core.reference.bounds import Bounds, KalmanFilter
from bms_core.reference.constants import per_state
from bms_core.reference.dual import Dual, new_dual
from bms_core.reference.ekf import new_ekf
from bms_core.reference.joint import Joint
from bms_core.reference.sigma_points import new_sigma_points
from bms_core.reference.spkf import new_spkf
from bms_core.reference.sqrt_spkf import new_sqrt_spkf
from bms_core.support.numeric import Floats

StateEstimator = Joint | Dual


def new_filters(model: DiscreteModel, count: int) -> list[StateEstimator]:
    spec, n, bounds = model.config.filter_spec, model.state_filter_size, per_state(Bounds, model)

    def kalman_filter(x: Floats) -> KalmanFilter:
        if model.sigma_rule is None:
            return new_ekf(x, np.zeros((len(x), len(x))))
        points = new_sigma_points(len(x), n, *model.sigma_rule)
        return new_sqrt_spkf(x, points) if spec.square_root else new_spkf(x, points)

    def estimator(x: Floats) -> StateEstimator:
        if spec.learning is not Learning.DUAL:
            return Joint(x, kalman_filter(x), bounds)
        halves = kalman_filter(x[:n]), kalman_filter(x[n:])
        limits = model.limit_v, MAX_SENSITIVITY_SIGMAS, model.cell.tuning.innovation_limit_sigmas
        return new_dual(x, *halves, bounds, *limits)

    return [estimator(np.zeros(len(model.states))) for _ in range(count)]
