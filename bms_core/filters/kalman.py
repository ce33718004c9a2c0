"""The extended and the unscented Kalman filter."""

import numpy as np

from bms_core.filters.model import (
    OCV,
    SLOPE,
    Lookup,
    Model,
    Step,
    count_charge,
    look_up,
    measurement,
    new_step,
    transition,
)
from bms_core.numeric import Floats, Ints, inlined, jit
from bms_core.status import Status

_CURRENT_RANGE, _VOLTAGE_RANGE = int(Status.CURRENT_RANGE), int(Status.VOLTAGE_RANGE)


@inlined
def _predict(x: Floats, p: Floats, step: Step) -> None:
    """The transition is linear, so this is exact for both filters."""
    for i in range(len(x)):
        x[i] += step.decay[i] * (step.target[i] - x[i])
        for j in range(i + 1):
            p[i, j] *= (1 - step.decay[i]) * (1 - step.decay[j])
            p[j, i] = p[i, j]
        p[i, i] += step.process_variance[i]


@inlined
def _linearised(
    ocv_v: float, slope_v: float, x: Floats, p: Floats, weights: Floats, cross: Floats
) -> tuple[float, float]:
    """The voltage's mean and variance by its Jacobian; `cross` gets its covariance with x."""
    mean_v, variance = ocv_v, 0.0
    for i in range(len(x)):
        mean_v += weights[i] * x[i]
        cross[i] = p[i, 0] * slope_v
        for j in range(1, len(x)):
            cross[i] += p[i, j] * weights[j]
        variance += (slope_v if i == 0 else weights[i]) * cross[i]
    return mean_v, variance


@inlined
def _cholesky(p: Floats, root: Floats) -> None:
    """Lower-triangular, and unlike LAPACK's it accepts a singular matrix."""
    for j in range(len(p)):
        for i in range(j, len(p)):
            rest = p[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j:
                root[j, j] = np.sqrt(max(rest, 0.0))
            else:
                root[i, j] = rest / root[j, j] if root[j, j] > 0 else 0.0


@inlined
def _unscented(
    ocv: Lookup,
    temperature_c: float,
    spread: float,
    centre_weight_extra: float,
    x: Floats,
    root: Floats,
    weights: Floats,
    cross: Floats,
    voltages_v: Floats,
) -> tuple[float, float]:
    """The same moments from 2n + 1 sigma points."""
    n = len(x)
    outer_weight, centre_weight = 1 / (2 * spread**2), 1 - n / spread**2
    mean_v = 0.0
    for point in range(2 * n + 1):
        reach = spread if point < n else -spread if point < 2 * n else 0.0
        column = point % n
        voltages_v[point] = look_up(ocv, OCV, x[0] + reach * root[0, column], temperature_c)
        for i in range(n):
            voltages_v[point] += weights[i] * (x[i] + reach * root[i, column])
        mean_v += (outer_weight if point < 2 * n else centre_weight) * voltages_v[point]
    variance = (centre_weight + centre_weight_extra) * (voltages_v[2 * n] - mean_v) ** 2
    cross[:] = 0.0
    for point in range(2 * n):
        reach = spread if point < n else -spread
        variance += outer_weight * (voltages_v[point] - mean_v) ** 2
        for i in range(n):
            cross[i] += outer_weight * reach * root[i, point % n] * (voltages_v[point] - mean_v)
    return mean_v, variance


@inlined
def _correct(x: Floats, p: Floats, cross: Floats, innovation_v: float, variance: float) -> None:
    for i in range(len(x)):
        gain = cross[i] / variance
        x[i] += gain * innovation_v
        for j in range(i + 1):
            p[i, j] -= gain * cross[j]
            p[j, i] = p[i, j]


@jit
def run_filter(
    model: Model,
    unscented: bool,
    states: Floats,
    covariances: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    outputs: Floats,
    status: Ints,
    state_history: Floats,
    covariance_history: Floats,
) -> None:
    """Advance `states` [cell, state] and `covariances` in place over inputs [step, cell].

    `outputs` gets SOC, its sigma and the predicted voltage. The histories may have no rows.
    """
    n = states.shape[1]
    step = new_step(model)
    cross, root, voltages_v = np.zeros(n), np.zeros((n, n)), np.zeros(2 * n + 1)
    for cell in range(len(states)):
        x, p = states[cell], covariances[cell]
        for k in range(len(current_a)):
            current = min(max(current_a[k], -model.current_range_a), model.current_range_a)
            measured_v = min(max(voltage_v[k, cell], 0.0), model.voltage_range_v)
            temperature = temperature_c[k, cell]
            status[k, cell] = _CURRENT_RANGE * (current != current_a[k]) + _VOLTAGE_RANGE * (
                measured_v != voltage_v[k, cell]
            )

            x[0] = count_charge(model, x[0], current)
            transition(model, x[0], current, temperature, step)
            _predict(x, p, step)
            for i in range(n):
                x[i] = min(max(x[i], model.low[i]), model.high[i])

            drop_v, noise_variance = measurement(model, x, current, temperature, step)
            slope_v = look_up(model.ocv, SLOPE, x[0], temperature)
            # The slope is only right near the estimate: trust it less while the SOC is unsure.
            noise_variance += (model.slope_error * slope_v) ** 2 * p[0, 0]
            if unscented:
                _cholesky(p, root)
                mean_v, variance = _unscented(
                    model.ocv,
                    temperature,
                    model.sigma_spread,
                    model.centre_weight_extra,
                    x,
                    root,
                    step.weights,
                    cross,
                    voltages_v,
                )
            else:
                ocv_v = look_up(model.ocv, OCV, x[0], temperature)
                mean_v, variance = _linearised(ocv_v, slope_v, x, p, step.weights, cross)
            predicted_v = mean_v - drop_v
            _correct(x, p, cross, measured_v - predicted_v, variance + noise_variance)
            for i in range(n):
                x[i] = min(max(x[i], model.low[i]), model.high[i])

            outputs[0, k, cell] = x[0]
            outputs[1, k, cell] = min(np.sqrt(p[0, 0]), 1.0)
            outputs[2, k, cell] = predicted_v
            if len(state_history):
                for i in range(n):
                    state_history[k, cell, i] = x[i]
                    for j in range(n):
                        covariance_history[k, cell, i, j] = p[i, j]
