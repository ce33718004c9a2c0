"""The measurement update: by the Jacobian or by sigma points, for one filter or a dual pair."""

import numpy as np

from bms_core.estimator.discrete import MAX_SENSITIVITY_SIGMAS
from bms_core.reference.covariance import downdate, factorise, project, propagate, settle
from bms_core.reference.lookup import clip, look_up
from bms_core.reference.model import hold_within_bounds
from bms_core.reference.packed import OCV, Model, Work
from bms_core.support.compiled import inlined, part
from bms_core.support.numeric import Floats


@inlined
def sigma_point_moments(
    model: Model, x: Floats, p: Floats, temperature_c: float, work: Work
) -> tuple[float, float]:
    """The mean OCV and the voltage's variance over 2n + 1 points; `work.cross` gets P_xy.

    `work.weights[0]` gets the slope of the line through the points.
    """
    n, spread = model.split, model.sigma_spread
    root, points_v = work.root, work.points_v
    factorise(model, p, n, root)
    outer_weight, centre_weight = 1 / (2 * spread**2), 1 - n / spread**2
    centre_v = work.ocv[OCV]
    shift_v = 0.0
    for point in range(2 * n):
        reach, column = (spread, point) if point < n else (-spread, point - n)
        # The factor is triangular with SOC first, so only its first column moves the OCV.
        voltage_v = 0.0
        if column == 0:
            voltage_v = look_up(model.ocv, OCV, x[0] + reach * root[0, 0], temperature_c) - centre_v
            work.change[point // n] = voltage_v
        for i in range(max(column, 1), n):
            voltage_v += work.weights[i] * reach * root[i, column]
        points_v[point] = voltage_v
        shift_v += outer_weight * voltage_v
    if root[0, 0] > 0:
        work.weights[0] = (work.change[0] - work.change[1]) / (2 * spread * root[0, 0])

    variance = (centre_weight + model.centre_weight_extra) * shift_v**2
    for i in range(n):
        work.cross[i] = 0.0
    for point in range(2 * n):
        reach, column = (spread, point) if point < n else (-spread, point - n)
        deviation_v = points_v[point] - shift_v
        variance += outer_weight * deviation_v**2
        for i in range(column, n):
            work.cross[i] += outer_weight * reach * root[i, column] * deviation_v
    return centre_v + shift_v, variance


@inlined
def _bounded_sensitivity(model: Model, state: int, value: float) -> float:
    limit = model.max_sensitivity[state]
    return clip(value, -limit, limit)


@part
def predict_parameters(model: Model, p: Floats, work: Work) -> None:
    """A dual filter's total derivative, dx/dparameter = F dx/dparameter + df/dparameter."""
    n, m = model.split, len(model.low)
    for j in range(n, m):
        for i in range(n):
            work.change[i] = work.jacobian[i, j]
            for k in range(n):
                work.change[i] += work.jacobian[i, k] * p[k, j]
        for i in range(n):
            p[i, j] = _bounded_sensitivity(model, i, work.change[i])
    propagate(model, p, n, m, work)


@part
def _correct_sensitivities(model: Model, p: Floats, per_v: float, work: Work) -> None:
    """`work.weights` gets the voltage's total derivative by each parameter, in sigmas."""
    n, weights = model.split, work.weights
    for j in range(n, len(model.low)):
        for i in range(n):
            weights[j] += weights[i] * p[i, j]
        weights[j] = clip(weights[j], model.low[1], model.high[1])
        weights[j] = clip(weights[j] * per_v, -MAX_SENSITIVITY_SIGMAS, MAX_SENSITIVITY_SIGMAS)
        for i in range(n):
            p[i, j] = _bounded_sensitivity(model, i, p[i, j] - work.cross[i] * weights[j])


@part
def _correct_parameters(model: Model, x: Floats, p: Floats, surprise: float, work: Work) -> None:
    """The second filter of a dual pair. The states follow the parameters that they rest on."""
    n, m = model.split, len(model.low)
    per_sigma = 1 / np.sqrt(project(model, p, n, m, work) + 1)
    for j in range(n, m):
        work.cross[j] *= per_sigma
        moved = clip(x[j] + work.cross[j] * surprise * per_sigma, model.low[j], model.high[j])
        for i in range(n):
            x[i] += p[i, j] * (moved - x[j])
        x[j] = moved
    hold_within_bounds(model, x)
    downdate(model, p, n, m, work.cross)


@inlined
def correct(
    model: Model,
    x: Floats,
    p: Floats,
    innovation_v: float,
    model_variance: float,
    noise_variance: float,
    trust: float,
    adapts: bool,
    work: Work,
) -> bool:
    """Apply one measurement, given `work.cross`. False if the covariance is broken.

    Trust below 1 acts as more noise, and 0 leaves everything as it was.
    """
    n, m, limit = model.split, len(x), model.innovation_limit_sigmas
    variance = trust**2 * model_variance + noise_variance
    if not variance > noise_variance / 2:
        return False
    per_v = trust / np.sqrt(variance)
    surprise = clip(innovation_v * per_v, -limit, limit)
    for i in range(n):
        work.cross[i] *= per_v
        x[i] += work.cross[i] * surprise
    hold_within_bounds(model, x)
    if n < m:
        _correct_sensitivities(model, p, per_v, work)
    downdate(model, p, 0, n, work.cross)
    if n < m and adapts:
        _correct_parameters(model, x, p, surprise, work)
    return settle(model, p, 0, n) and settle(model, p, n, m)
