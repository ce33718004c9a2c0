"""The cell's tables for compiled code: linear between breakpoints, and level beyond the ends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms_core.cell.tables import Grid
from bms_core.estimator.discrete import DiscreteModel
from bms_core.reference.matrices import clip
from bms_core.support.compiled import inlined
from bms_core.support.numeric import Floats

Table = Floats  # [temperature, soc, column]; the last two columns are the axes themselves
PerPair = tuple[float, float, float]  # zero for an RC pair that the cell lacks
_SOC_AXIS, _TEMPERATURE_AXIS = -2, -1
_PAIRS = 1, 2, 3


class Tables(NamedTuple):
    ocv: Table
    inverse_ocv: Table
    circuit: Table
    hysteresis: Table
    error: Table
    noise: Table
    start: Table


class Circuit(NamedTuple):
    r0_ohm: float
    r0_charge_extra_ohm: float
    r_kinetic_ohm: float
    r_ohm: PerPair
    decay: PerPair  # 1 - exp(-dt / tau), for the config's step
    rate_per_s: PerPair  # 1 / tau


class Noise(NamedTuple):
    """The tuning at one temperature, for the config's step."""

    soc_noise: float
    rc_noise_v: float
    voltage_noise_v: float
    error_noise_gain: float
    error_state_gain: float
    resistance_sigma: float


def table_of(grid: Grid, columns: Sequence[str]) -> Table:
    axes = np.meshgrid(grid.soc, grid.temperature_c)
    return np.stack([*(grid.columns.get(name, 0 * axes[0]) for name in columns), *axes], axis=-1)


def tables_of(model: DiscreteModel) -> Tables:
    def per_pair(*patterns: str) -> list[str]:
        return [pattern.format(pair) for pattern in patterns for pair in _PAIRS]

    circuit = [*Circuit._fields[:3], *per_pair("r{}_ohm", "rc{}_decay", "rc{}_rate_per_s")]
    return Tables(
        ocv=table_of(model.ocv, ["ocv_v", "slope_v"]),
        inverse_ocv=table_of(model.inverse_ocv, ["soc"]),
        circuit=table_of(model.impedance, circuit),
        hysteresis=table_of(model.hysteresis, ["hysteresis_v"]),
        error=table_of(model.error, ["model_error_v"]),
        noise=table_of(model.noise, Noise._fields),
        start=table_of(model.start, per_pair("rc{}_start_ohm", "rc{}_start_v")),
    )


class _Segment(NamedTuple):
    lower: int
    upper: int
    along: float  # from 0 to 1


class _Point(NamedTuple):
    table: Table
    soc: _Segment
    temperature: _Segment


@inlined
def _segment(axis: Floats, value: float) -> _Segment:
    last = len(axis) - 1
    if last == 0:
        return _Segment(0, 0, 0.0)
    # Most axes are even, and then the first guess is right.
    low = int(clip((value - axis[0]) * (last / (axis[last] - axis[0])), 0.0, last - 1.0))
    while low > 0 and value < axis[low]:
        low -= 1
    while low < last - 1 and value >= axis[low + 1]:
        low += 1
    return _Segment(low, low + 1, clip((value - axis[low]) / (axis[low + 1] - axis[low]), 0.0, 1.0))


@inlined
def _locate(table: Table, soc: float, temperature_c: float) -> _Point:
    socs, temperatures_c = table[0, :, _SOC_AXIS], table[:, 0, _TEMPERATURE_AXIS]
    return _Point(table, _segment(socs, soc), _segment(temperatures_c, temperature_c))


@inlined
def _value(point: _Point, column: int) -> float:
    table, (left, right, along), (cold, warm, warmth) = point
    value = table[cold, left, column] * (1 - along) + table[cold, right, column] * along
    if warmth > 0:
        upper = table[warm, left, column] * (1 - along) + table[warm, right, column] * along
        value = value * (1 - warmth) + upper * warmth
    return float(value)


@inlined
def _three(point: _Point, first: int) -> PerPair:
    return _value(point, first), _value(point, first + 1), _value(point, first + 2)


@inlined
def read(table: Table, soc: float, temperature_c: float) -> float:
    """The first column, or the only one."""
    return _value(_locate(table, soc, temperature_c), 0)


@inlined
def read_slope_v(ocv: Table, soc: float, temperature_c: float) -> float:
    return _value(_locate(ocv, soc, temperature_c), 1)


@inlined
def read_circuit(table: Table, soc: float, temperature_c: float) -> Circuit:
    point = _locate(table, soc, temperature_c)
    return Circuit(*_three(point, 0), _three(point, 3), _three(point, 6), _three(point, 9))


@inlined
def read_noise(table: Table, temperature_c: float) -> Noise:
    point = _locate(table, 0.5, temperature_c)
    return Noise(*(_three(point, 0) + _three(point, 3)))


@inlined
def read_start(table: Table, temperature_c: float) -> tuple[PerPair, PerPair]:
    """Each pair's mean voltage per ampere at the start, and its sigma with no current."""
    point = _locate(table, 0.5, temperature_c)
    return _three(point, 0), _three(point, 3)
