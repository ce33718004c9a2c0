"""Time that passes outside the regular step: a late sample, or sleep."""

import numpy as np

from bms_core.reference.covariance import entry, propagate, settle
from bms_core.reference.lookup import clip, look_up, look_up_all
from bms_core.reference.model import (
    begin_transition,
    instant_drop_v,
    optional,
    relax,
    settled_v,
    soc_drawn,
)
from bms_core.reference.packed import (
    OCV,
    PAIR_COLUMNS,
    PAIR_RATE,
    RC_NOISE,
    RESISTANCE_SIGMA,
    SOC_NOISE,
    Model,
    Work,
)
from bms_core.support.compiled import part
from bms_core.support.numeric import Floats


@part
def elapse(
    model: Model,
    x: Floats,
    p: Floats,
    late_s: float,
    sleep_s: float,
    current_a: float,
    temperature_c: float,
    work: Work,
) -> None:
    """Pass `late_s` under load, or `sleep_s` at rest. An early sample only gives charge back."""
    drawn = soc_drawn(model, current_a) * late_s / model.dt_s
    x[0] -= drawn
    drawn = clip(drawn, -1.0, 1.0)
    x[0] = clip(x[0] - drawn * optional(x, model.capacity_at), 0.0, 1.0)
    look_up_all(model.impedance, x[0], temperature_c, work.impedance)
    look_up_all(model.noise, x[0], temperature_c, work.noise)
    late_s = max(late_s, 0.0)
    passed_s = late_s + sleep_s
    work.jacobian[:] = 0.0  # no state drives another here
    begin_transition(model, work, late_s / model.dt_s)
    work.process_variance[0] = min(
        work.noise[SOC_NOISE] ** 2 * late_s / model.dt_s
        + model.sleep_noise_per_sqrt_day**2 * sleep_s / 86400,
        0.25,
    )
    for pair in range(model.rc_pairs):
        decay = -np.expm1(-passed_s * work.impedance[PAIR_RATE + PAIR_COLUMNS * pair])
        target_v = settled_v(model, x, work.impedance, pair, current_a)
        relax(x, work, 1 + pair, decay, target_v, work.noise[RC_NOISE])
    if model.hysteresis_at >= 0:
        decay = -np.expm1(-model.hysteresis_per_soc * abs(drawn) * (late_s > 0))
        relax(x, work, model.hysteresis_at, decay, -np.sign(current_a), model.hysteresis_sigma)
    if model.error_at >= 0:
        relax(x, work, model.error_at, -np.expm1(-passed_s / model.error_time_s), 0.0, 1.0)
    if model.resistance_at >= 0:
        decay = -np.expm1(-passed_s / model.resistance_time_s)
        relax(x, work, model.resistance_at, decay, 0.0, work.noise[RESISTANCE_SIGMA])

    n, m = model.split, len(x)
    for i in range(n):
        for j in range(n, m):
            p[i, j] *= work.jacobian[i, i]
    for first, last in ((0, n), (n, m)):
        propagate(model, p, first, last, work)
        settle(model, p, first, last)


@part
def changed_in_sleep(
    model: Model,
    x: Floats,
    p: Floats,
    current_a: float,
    voltage_v: float,
    temperature_c: float,
    work: Work,
) -> bool:
    """Whether no SOC within three sigma explains the first voltage after a sleep."""
    look_up_all(model.impedance, x[0], temperature_c, work.impedance)
    overpotential_v = instant_drop_v(model, work.impedance, current_a, optional(x, model.r0_at))
    for at in range(1, 1 + model.rc_pairs):
        overpotential_v += x[at]
    rest_v = voltage_v + overpotential_v - optional(x, model.voltage_bias_at)
    margin_v = (
        model.guards.wake_margin_v
        + abs(overpotential_v)
        + look_up(model.hysteresis, 0, x[0], temperature_c)
        + look_up(model.error, 0, x[0], temperature_c)
    )
    reach = 3 * np.sqrt(entry(model, p, 0, 0, 0))
    return (
        rest_v < look_up(model.ocv, OCV, x[0] - reach, temperature_c) - margin_v
        or rest_v > look_up(model.ocv, OCV, x[0] + reach, temperature_c) + margin_v
    )
