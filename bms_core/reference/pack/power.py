"""State of power: the largest current that every cell can hold for a horizon."""

from typing import NamedTuple

import numpy as np

from bms_core.estimator.base import Outputs
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import MIN_HEADROOM_V, POWER_REFINEMENTS
from bms_core.reference.kalman import History
from bms_core.reference.lookup import clip, look_up, look_up_all
from bms_core.reference.model import instant_drop_v, optional, settled_v
from bms_core.reference.packed import OCV, PAIR_COLUMNS, PAIR_RATE, Model, new_work
from bms_core.reference.screen import Samples
from bms_core.support.compiled import kernel, part
from bms_core.support.numeric import Floats


class Question(NamedTuple):
    sign: float  # 1 for discharge, -1 for charge
    horizon_s: float
    limit_v: float
    limit_a: float
    limit_soc: float
    margin_sigmas: float


def questions(model: DiscreteModel, horizon_s: float) -> tuple[Question, Question]:
    limits, options = model.cell.limits, model.config.power
    range_a = model.guards.current_range_ua / 1e6
    discharge = limits.min_voltage_v, min(limits.max_discharge_a, range_a), options.min_soc
    charge = limits.max_voltage_v, min(limits.max_charge_a, range_a), options.max_soc
    return (
        Question(1.0, horizon_s, *discharge, options.margin_sigmas),
        Question(-1.0, horizon_s, *charge, options.margin_sigmas),
    )


def power_outputs(
    model: DiscreteModel, packed: Model, cells: History, samples: Samples, request_a: Floats
) -> Outputs:
    horizons_s = model.config.power.horizons_s
    found = np.empty((2, len(horizons_s), 2, len(request_a)))
    soc_sigma, impedance = np.minimum(cells.sigma[:, :, 0], 1.0), new_work(packed).impedance
    for place, horizon_s in enumerate(horizons_s):
        for side, ask in enumerate(questions(model, horizon_s)):
            out = found[side, place]
            _limits(packed, ask, cells.x, soc_sigma, samples.temperature_c, impedance, out)
    (discharge_a, discharge_w), (charge_a, charge_w) = found.transpose(0, 2, 3, 1)
    return {
        "discharge_limit_a": discharge_a,
        "charge_limit_a": charge_a,
        "discharge_power_w": discharge_w,
        "charge_power_w": charge_w,
        "allowed_current_a": np.clip(request_a[:, None], -charge_a, discharge_a),
    }


@kernel
def end_voltage_v(
    model: Model,
    x: Floats,
    soc: float,
    current_a: float,
    sign: float,
    horizon_s: float,
    temperature_c: float,
    impedance: Floats,
) -> float:
    """The voltage after holding a current. An RC pair that would recover is left as it is."""
    drawn = clip(current_a * model.soc_per_discharge_a * horizon_s / model.dt_s, -1.0, 1.0)
    soc -= drawn * (1 + optional(x, model.capacity_at))
    look_up_all(model.impedance, soc, temperature_c, impedance)
    overpotential_v = instant_drop_v(model, impedance, current_a, optional(x, model.r0_at))
    for pair in range(model.rc_pairs):
        rate = impedance[PAIR_RATE + PAIR_COLUMNS * pair]
        rate *= 1 + optional(x, model.pair_tau_at[pair])
        rise_v = max(sign * (settled_v(model, x, impedance, pair, current_a) - x[1 + pair]), 0.0)
        overpotential_v += x[1 + pair] - sign * np.expm1(-horizon_s * rate) * rise_v
    overpotential_v = clip(overpotential_v, model.low[1], model.high[1])
    # The resistance state is a guess from the last minutes: believe it only when it warns.
    overpotential_v *= 1 + max(optional(x, model.resistance_at), 0.0)
    hysteresis = optional(x, model.hysteresis_at)
    hysteresis -= (sign + hysteresis) * -np.expm1(-model.hysteresis_per_soc * abs(drawn))
    return float(
        look_up(model.ocv, OCV, soc, temperature_c)
        + look_up(model.hysteresis, 0, soc, temperature_c) * hysteresis
        - overpotential_v
    )


@part
def _probe(
    model: Model,
    ask: Question,
    x: Floats,
    soc_sigma: Floats,
    temperature_c: Floats,
    size_a: float,
    impedance: Floats,
) -> tuple[float, float]:
    """The least headroom of any cell, and the string's voltage."""
    headroom_v, total_v = model.high[1], 0.0
    for cell in range(len(x)):
        soc = x[cell, 0] - ask.sign * ask.margin_sigmas * soc_sigma[cell]
        load = ask.sign * size_a, ask.sign, ask.horizon_s, temperature_c[cell]
        voltage_v = end_voltage_v(model, x[cell], soc, *load, impedance)
        voltage_v = clip(voltage_v, 0.0, model.guards.voltage_range_uv / 1e6)
        margin_v = ask.margin_sigmas * look_up(model.error, 0, x[cell, 0], temperature_c[cell])
        headroom_v = min(headroom_v, ask.sign * (voltage_v - ask.limit_v) - margin_v)
        total_v += voltage_v
    return max(headroom_v, model.low[1]), total_v


@kernel
def _limits(
    model: Model,
    ask: Question,
    x: Floats,
    soc_sigma: Floats,
    temperature_c: Floats,
    impedance: Floats,
    out: Floats,
) -> None:
    """Regula falsi with Anderson and Bjorck's weights, for a fixed number of rounds."""
    for k in range(len(x)):
        cells = x[k], soc_sigma[k], temperature_c[k]
        low_a, high_a = 0.0, ask.limit_a
        for cell in range(x.shape[1]):
            room = (
                ask.sign * (x[k, cell, 0] - ask.limit_soc) - ask.margin_sigmas * soc_sigma[k, cell]
            )
            room /= 1 + optional(x[k, cell], model.capacity_at)
            high_a = clip(
                room * model.dt_s / model.soc_per_discharge_a / ask.horizon_s, 0.0, high_a
            )
        spare_v = max(_probe(model, ask, *cells, low_a, impedance)[0], 0.0)
        short_v = max(-_probe(model, ask, *cells, high_a, impedance)[0], 0.0)
        size_a = total_v = 0.0
        for _ in range(POWER_REFINEMENTS + 1):
            size_a = low_a + (high_a - low_a) * spare_v / max(spare_v + short_v, MIN_HEADROOM_V)
            headroom_v, total_v = _probe(model, ask, *cells, size_a, impedance)
            if headroom_v > 0:
                short_v *= max(1 - headroom_v / max(spare_v, MIN_HEADROOM_V), 0.25)
                low_a, spare_v = size_a, headroom_v
            else:
                spare_v *= max(1 + headroom_v / max(short_v, MIN_HEADROOM_V), 0.25)
                high_a, short_v = size_a, -headroom_v
        out[0, k], out[1, k] = size_a, size_a * total_v
