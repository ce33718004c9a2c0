"""Where a filter starts."""

import numpy as np

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.reference.lookup import clip, look_up, look_up_all
from bms_core.reference.model import instant_drop_v
from bms_core.reference.packed import OCV, RC_NOISE, RESISTANCE_SIGMA, Model, Work
from bms_core.support.compiled import kernel, part
from bms_core.support.numeric import Floats


@part
def start_v(model: Model, pair: int, current_a: float, temperature_c: float) -> float:
    r_ohm = look_up(model.start, 2 * pair + 1, 0.5, temperature_c)
    return clip(r_ohm * current_a, model.low[1], model.high[1])


@part
def soc_from_voltage(
    model: Model, current_a: float, voltage_v: float, temperature_c: float, work: Work
) -> float:
    """Invert the OCV, then again allowing for the load and the temperature at that SOC.

    The first pass takes the load's drop at mid SOC: near empty it would be far too large.
    """
    soc = 0.5
    for pair in range(model.rc_pairs):
        voltage_v += start_v(model, pair, current_a, temperature_c)
    for _ in range(2):
        look_up_all(model.impedance, soc, temperature_c, work.impedance)
        rest_v = voltage_v + instant_drop_v(model, work.impedance, current_a, 0.0)
        rest_v -= look_up(model.ocv, OCV, soc, temperature_c)
        rest_v += look_up(model.ocv, OCV, soc, ROOM_TEMPERATURE_C)
        soc = look_up(model.inverse_ocv, 0, rest_v, ROOM_TEMPERATURE_C)
    return soc


@part
def _reset_covariance(model: Model, p: Floats, current_a: float, temperature_c: float) -> None:
    for i in range(len(p)):
        sigma = model.start_sigma[i]
        if 1 <= i <= model.rc_pairs:
            unseen_v = look_up(model.start, 2 * (i - 1), 0.5, temperature_c)
            seen_v = start_v(model, i - 1, current_a, temperature_c)
            noise_v = look_up(model.noise, RC_NOISE, 0.5, temperature_c)
            sigma = min(np.sqrt(unseen_v**2 + seen_v**2 + noise_v**2), model.max_sigma[i] / 2)
        elif i == model.resistance_at:
            sigma = look_up(model.noise, RESISTANCE_SIGMA, 0.5, temperature_c)
        for j in range(len(p)):
            p[i, j] = 0.0
        p[i, i] = sigma if model.square_root else sigma**2


@part
def restart(
    model: Model, x: Floats, p: Floats, soc: float, current_a: float, temperature_c: float
) -> None:
    """Keep the parameters and the sensors' biases, but be as unsure of them as at first."""
    x[0] = soc
    for pair in range(model.rc_pairs):
        x[1 + pair] = start_v(model, pair, current_a, temperature_c)
    for at in (model.hysteresis_at, model.error_at, model.resistance_at):
        if at >= 0:
            x[at] = 0.0
    _reset_covariance(model, p, current_a, temperature_c)


@kernel
def first_soc(
    model: Model, current_a: float, voltage_v: float, temperature_c: float, work: Work
) -> float:
    return soc_from_voltage(model, current_a, voltage_v, temperature_c, work)


@kernel
def first_state(
    model: Model, x: Floats, p: Floats, soc: float, current_a: float, temperature_c: float
) -> None:
    restart(model, x, p, soc, current_a, temperature_c)
