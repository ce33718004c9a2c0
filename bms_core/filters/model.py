"""The state-space model that the reference filters run, in a form that Numba can take.

Parameters are looked up at the predicted SOC and held for the step. The model is then
linear in every state but for the OCV curve:

    x' = x + decay * (target - x) - charge drawn
    voltage = ocv(soc) + weights . x - instant drop
"""

from typing import NamedTuple

import numpy as np

from bms_core.cell.discrete import DiscreteModel
from bms_core.cell.tables import Grid
from bms_core.numeric import Floats, inlined

# Column positions, in the order that `discretise` makes them.
OCV, SLOPE = 0, 1
R0, R0_CHARGE_EXTRA, R_KINETIC, FIRST_PAIR = 0, 1, 2, 3
SOC_NOISE, RC_NOISE, VOLTAGE_NOISE, ERROR_NOISE_GAIN, ERROR_STATE_GAIN, RESISTANCE_SIGMA = range(6)


class Lookup(NamedTuple):
    soc: Floats
    temperature_c: Floats
    values: Floats  # [temperature, soc, column]


class Model(NamedTuple):
    """`DiscreteModel` as plain arrays and numbers. An absent state has index -1."""

    ocv: Lookup
    impedance: Lookup
    hysteresis: Lookup
    error: Lookup
    noise: Lookup
    low: Floats
    high: Floats
    rc_pairs: int
    hysteresis_index: int
    error_index: int
    resistance_index: int
    soc_per_discharge_a: float
    soc_per_charge_a: float
    kinetic_current_a: float
    hysteresis_per_a: float
    hysteresis_sigma: float
    error_decay: float
    resistance_decay: float
    slope_error: float
    current_range_a: float
    voltage_range_v: float
    sigma_spread: float
    centre_weight_extra: float


class Step(NamedTuple):
    """The model's coefficients for one step, and room to look them up in."""

    decay: Floats
    target: Floats
    process_variance: Floats
    weights: Floats
    impedance: Floats
    noise: Floats


def pack(model: DiscreteModel) -> Model:
    def lookup(grid: Grid) -> Lookup:
        return Lookup(grid.soc, grid.temperature_c, np.stack(list(grid.columns.values()), axis=-1))

    fields = {name: getattr(model, name) for name in Model._fields if hasattr(model, name)}
    fields |= {name: lookup(grid) for name, grid in fields.items() if isinstance(grid, Grid)}
    return Model(
        low=np.array([state.low for state in model.states]),
        high=np.array([state.high for state in model.states]),
        hysteresis_index=model.index("hysteresis"),
        error_index=model.index("error"),
        resistance_index=model.index("resistance"),
        **fields,
    )


@inlined
def new_step(model: Model) -> Step:
    n = len(model.low)
    impedance, noise = model.impedance.values.shape[2], model.noise.values.shape[2]
    return Step(
        np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(impedance), np.zeros(noise)
    )


@inlined
def _locate(axis: Floats, value: float) -> tuple[int, int, float]:
    low, high = 0, len(axis) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if value < axis[middle]:
            high = middle
        else:
            low = middle
    if low == high:
        return 0, 0, 0.0
    return low, high, min(max((value - axis[low]) / (axis[high] - axis[low]), 0.0), 1.0)


@inlined
def _blend(
    values: Floats, row: tuple[int, int, float], place: tuple[int, int, float], column: int
) -> float:
    cold, warm, warmth = row
    left, right, along = place
    lower = values[cold, left, column] * (1 - along) + values[cold, right, column] * along
    upper = values[warm, left, column] * (1 - along) + values[warm, right, column] * along
    value: float = lower * (1 - warmth) + upper * warmth
    return value


@inlined
def look_up(table: Lookup, column: int, soc: float, temperature_c: float) -> float:
    row, place = _locate(table.temperature_c, temperature_c), _locate(table.soc, soc)
    return _blend(table.values, row, place, column)


@inlined
def _look_up_all(table: Lookup, soc: float, temperature_c: float, out: Floats) -> None:
    row, place = _locate(table.temperature_c, temperature_c), _locate(table.soc, soc)
    for column in range(len(out)):
        out[column] = _blend(table.values, row, place, column)


@inlined
def count_charge(model: Model, soc: float, current_a: float) -> float:
    soc_per_a = model.soc_per_discharge_a if current_a > 0 else model.soc_per_charge_a
    return min(max(soc - soc_per_a * current_a, 0.0), 1.0)


@inlined
def _relax(step: Step, index: int, decay: float, target: float, sigma: float) -> None:
    """A first-order lag, with the noise that keeps its spread at `sigma`."""
    step.decay[index] = decay
    step.target[index] = target
    step.process_variance[index] = sigma**2 * decay * (2 - decay)


@inlined
def transition(model: Model, soc: float, current_a: float, temperature_c: float, step: Step) -> None:
    """Fill in the step's tables, decays, targets and process noise."""
    _look_up_all(model.impedance, soc, temperature_c, step.impedance)
    _look_up_all(model.noise, soc, temperature_c, step.noise)
    step.process_variance[0] = step.noise[SOC_NOISE] ** 2
    for pair in range(model.rc_pairs):
        r_ohm = step.impedance[FIRST_PAIR + 2 * pair]
        decay = step.impedance[FIRST_PAIR + 2 * pair + 1]
        _relax(step, 1 + pair, decay, r_ohm * current_a, step.noise[RC_NOISE])
    if model.hysteresis_index >= 0:
        decay = -np.expm1(-model.hysteresis_per_a * abs(current_a))
        _relax(step, model.hysteresis_index, decay, -np.sign(current_a), model.hysteresis_sigma)
    if model.error_index >= 0:
        _relax(step, model.error_index, model.error_decay, 0.0, 1.0)
    if model.resistance_index >= 0:
        sigma = step.noise[RESISTANCE_SIGMA]
        _relax(step, model.resistance_index, model.resistance_decay, 0.0, sigma)


@inlined
def measurement(
    model: Model, x: Floats, current_a: float, temperature_c: float, step: Step
) -> tuple[float, float]:
    """Fill in the weights. Return the instant voltage drop and the white noise's variance."""
    drop_v = (
        step.impedance[R0] * current_a
        + step.impedance[R0_CHARGE_EXTRA] * min(current_a, 0.0)
        + step.impedance[R_KINETIC] * current_a / np.sqrt(1 + (current_a / model.kinetic_current_a) ** 2)
    )
    error_v = look_up(model.error, 0, x[0], temperature_c)
    overpotential_v = drop_v
    step.weights[0] = 0.0
    for index in range(1, 1 + model.rc_pairs):
        step.weights[index] = -1.0
        overpotential_v += x[index]
    if model.hysteresis_index >= 0:
        step.weights[model.hysteresis_index] = look_up(model.hysteresis, 0, x[0], temperature_c)
    if model.error_index >= 0:
        step.weights[model.error_index] = step.noise[ERROR_STATE_GAIN] * error_v
    if model.resistance_index >= 0:
        step.weights[model.resistance_index] = min(max(-overpotential_v, model.low[1]), model.high[1])
    return drop_v, step.noise[VOLTAGE_NOISE] ** 2 + (step.noise[ERROR_NOISE_GAIN] * error_v) ** 2
