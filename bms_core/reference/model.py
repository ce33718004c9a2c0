"""The state-space model that every reference filter runs.

Tables are looked up at the predicted SOC and held for the step. With i the current less its
bias, and each parameter a relative change that is zero for a new cell:

    soc'  = soc - (1 + capacity) i dt / Q
    rc'   = rc + decay ((1 + r) R i - rc)
    drop  = (1 + r0) (R0 i + the kinetic term)
    volts = ocv(soc) + hysteresis + error + bias - (1 + resistance) (drop + sum of rc)

Only the OCV curve is strongly nonlinear. Products of two states are taken to first order.
"""

import numpy as np

from bms_core.reference.lookup import clip, look_up, look_up_all
from bms_core.reference.packed import (
    ERROR_NOISE_GAIN,
    ERROR_STATE_GAIN,
    PAIR_COLUMNS,
    PAIR_DECAY,
    PAIR_R,
    R0,
    R0_CHARGE_EXTRA,
    R_KINETIC,
    RC_NOISE,
    RESISTANCE_SIGMA,
    SOC_NOISE,
    VOLTAGE_NOISE,
    Model,
    Work,
)
from bms_core.support.compiled import inlined
from bms_core.support.numeric import Floats


@inlined
def optional(x: Floats, at: int) -> float:
    return x[at] if at >= 0 else 0.0


@inlined
def hold_within_bounds(model: Model, x: Floats) -> None:
    for i in range(len(x)):
        x[i] = clip(x[i], model.low[i], model.high[i])


@inlined
def soc_drawn(model: Model, current_a: float) -> float:
    """By one step, from a new cell."""
    return current_a * (model.soc_per_discharge_a if current_a > 0 else model.soc_per_charge_a)


@inlined
def instant_drop_v(model: Model, impedance: Floats, current_a: float, r0_change: float) -> float:
    kinetic_a = current_a
    if impedance[R_KINETIC]:
        kinetic_a /= np.sqrt(1 + (current_a / model.kinetic_current_a) ** 2)
    drop_v: float = (
        impedance[R0] * current_a
        + impedance[R0_CHARGE_EXTRA] * min(current_a, 0.0)
        + impedance[R_KINETIC] * kinetic_a
    )
    return (1 + r0_change) * drop_v


@inlined
def settled_v(model: Model, x: Floats, impedance: Floats, pair: int, current_a: float) -> float:
    """Where a steady current takes an RC pair."""
    r_ohm = impedance[PAIR_R + PAIR_COLUMNS * pair] * (1 + optional(x, model.pair_r_at[pair]))
    return clip(r_ohm * current_a, model.low[1], model.high[1])


@inlined
def relax(x: Floats, work: Work, at: int, decay: float, target: float, sigma: float) -> None:
    """A first-order lag, with the noise that keeps its spread at `sigma`."""
    x[at] += decay * (target - x[at])
    work.jacobian[at, at] = 1 - decay
    work.process_variance[at] = sigma**2 * decay * (2 - decay)


@inlined
def begin_transition(model: Model, work: Work, steps: float) -> None:
    """Every state is a random walk until it is told otherwise."""
    for i in range(len(model.low)):
        work.jacobian[i, i] = 1.0
        work.process_variance[i] = model.walk_sigma[i] ** 2 * steps


@inlined
def transition(model: Model, x: Floats, current_a: float, temperature_c: float, work: Work) -> None:
    """Advance `x` one step. `work` gets the tables, the Jacobian and the process noise."""
    begin_transition(model, work, 1.0)
    jacobian, bias_at = work.jacobian, model.current_bias_at
    drawn, shrinkage = soc_drawn(model, current_a), 1 + optional(x, model.capacity_at)
    x[0] = clip(x[0] - drawn * shrinkage, 0.0, 1.0)
    look_up_all(model.impedance, x[0], temperature_c, work.impedance)
    look_up_all(model.noise, x[0], temperature_c, work.noise)
    work.process_variance[0] = work.noise[SOC_NOISE] ** 2
    if model.capacity_at >= 0:
        jacobian[0, model.capacity_at] = -drawn
    if bias_at >= 0:
        jacobian[0, bias_at] = model.soc_per_discharge_a * shrinkage

    for pair in range(model.rc_pairs):
        at, r_at, tau_at = 1 + pair, model.pair_r_at[pair], model.pair_tau_at[pair]
        r_ohm = work.impedance[PAIR_R + PAIR_COLUMNS * pair]
        decay = work.impedance[PAIR_DECAY + PAIR_COLUMNS * pair]
        target_v = settled_v(model, x, work.impedance, pair, current_a)
        if tau_at >= 0:
            # Exact at the nominal rate and at twice that, and never past 1.
            jacobian[at, tau_at] = decay * (1 - decay) * (target_v - x[at])
            decay += decay * (1 - decay) * x[tau_at]
        if r_at >= 0:
            jacobian[at, r_at] = decay * clip(r_ohm * current_a, model.low[1], model.high[1])
        if bias_at >= 0:
            jacobian[at, bias_at] = -decay * r_ohm * (1 + optional(x, r_at))
        relax(x, work, at, decay, target_v, work.noise[RC_NOISE])

    if model.hysteresis_at >= 0:
        decay = -np.expm1(-model.hysteresis_per_soc * model.soc_per_discharge_a * abs(current_a))
        relax(x, work, model.hysteresis_at, decay, -np.sign(current_a), model.hysteresis_sigma)
    if model.error_at >= 0:
        relax(x, work, model.error_at, model.error_decay, 0.0, 1.0)
    if model.resistance_at >= 0:
        sigma = work.noise[RESISTANCE_SIGMA]
        relax(x, work, model.resistance_at, model.resistance_decay, 0.0, sigma)


@inlined
def measurement(
    model: Model, x: Floats, current_a: float, temperature_c: float, work: Work
) -> tuple[float, float, float]:
    """Return the voltage less the OCV, the overpotential and the white noise's variance.

    `work.weights` gets the derivative by every state but SOC.
    """
    weights, limit_v = work.weights, model.high[1]
    for i in range(len(x)):
        weights[i] = 0.0
    r0_change = optional(x, model.r0_at)
    overpotential_v = instant_drop_v(model, work.impedance, current_a, r0_change)
    for at in range(1, 1 + model.rc_pairs):
        weights[at] = -1.0
        overpotential_v += x[at]
    overpotential_v = clip(overpotential_v, -limit_v, limit_v)
    error_v = look_up(model.error, 0, x[0], temperature_c)

    if model.hysteresis_at >= 0:
        weights[model.hysteresis_at] = look_up(model.hysteresis, 0, x[0], temperature_c)
    if model.error_at >= 0:
        weights[model.error_at] = work.noise[ERROR_STATE_GAIN] * error_v
    if model.resistance_at >= 0:
        weights[model.resistance_at] = -overpotential_v
        if model.r0_is_learnt_alone:
            weights[model.resistance_at] = -clip(x[1 : 1 + model.rc_pairs].sum(), -limit_v, limit_v)
    if model.voltage_bias_at >= 0:
        weights[model.voltage_bias_at] = 1.0
    offset_v = -overpotential_v
    for at in (model.hysteresis_at, model.error_at, model.resistance_at, model.voltage_bias_at):
        offset_v += optional(weights, at) * optional(x, at)

    if model.current_bias_at >= 0:
        weights[model.current_bias_at] = work.impedance[R0] * (1 + r0_change)
    if model.r0_at >= 0:
        new_drop_v = instant_drop_v(model, work.impedance, current_a, 0.0)
        weights[model.r0_at] = -clip(new_drop_v, -limit_v, limit_v)
    variance = work.noise[VOLTAGE_NOISE] ** 2 + (work.noise[ERROR_NOISE_GAIN] * error_v) ** 2
    return offset_v, overpotential_v, variance
