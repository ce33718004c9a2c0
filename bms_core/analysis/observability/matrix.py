"""The observability matrix at one SOC, and its rank.

A row is H(t) F(t, 0): the voltage's derivative, at time t, by each state's value at time 0.
Parameters show only under load, so the rows run along a test load around that SOC.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from bms_core.estimator.discrete import DiscreteModel
from bms_core.support.numeric import Floats

SWING_SOC = 0.05  # the test load moves SOC this far each way
_LOAD_C = np.array([1.0, 0.0, -1.0, 0.0, 1.0, 0.0])
_LENGTH_S = 3600 * SWING_SOC * np.array([1, 1, 2, 1, 1, 4])
_SAMPLES_PER_STAGE = 30
_OCV_DEGREE = 3
_NOISE_MODELS = ("error", "resistance")  # their decay and spread are given, not to be found
_SILENT_V = 1e-9
_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Rank:
    rank: int
    condition: float  # with columns of unit length; infinite below full rank
    hidden: tuple[str, ...]  # the states that take part in a change which leaves no trace


def examined_states(model: DiscreteModel) -> list[str]:
    return [state.name for state in model.states if state.name not in _NOISE_MODELS]


def load_samples(dt_s: float) -> tuple[Floats, Floats, Floats]:
    """Times, the time since each edge of the load [sample, edge], and each edge's size in C.

    Samples crowd after each edge, so that fast and slow RC pairs both show.
    """
    edges_s = np.cumsum(_LENGTH_S) - _LENGTH_S
    time_s = (edges_s + np.geomspace(dt_s, _LENGTH_S, _SAMPLES_PER_STAGE)).T.ravel()
    since_s = time_s[:, None] - edges_s
    return time_s, np.where(since_s > 1e-9, since_s, 0.0), np.diff(_LOAD_C, prepend=0.0)


def observability_matrix(
    model: DiscreteModel, soc: float, temperature_c: float, *, curved: bool
) -> Floats:
    """[sample, examined state]. `curved` adds the OCV's second and third derivatives."""

    def impedance(column: str) -> float:
        return float(model.impedance.at(column, soc, temperature_c))

    capacity_ah = model.cell.capacity_ah
    time_s, since_s, edge_c = load_samples(model.config.dt_s)
    edge_a = edge_c * capacity_ah
    current_a, drawn = (since_s > 0) @ edge_a, since_s @ edge_c / 3600
    if curved:
        slope_v = _local_ocv(model, soc, temperature_c).deriv()(soc - drawn)
    else:
        slope_v = np.full_like(time_s, model.ocv.at("slope_v", soc, temperature_c))
    moved = since_s @ np.diff(np.abs(_LOAD_C), prepend=0.0) / 3600
    hysteresis_v = model.hysteresis.at("hysteresis_v", soc, temperature_c)
    ohmic_v = impedance("r0_ohm") * current_a
    columns = {
        "soc": slope_v,
        "hysteresis": hysteresis_v * np.exp(-model.hysteresis_per_soc * moved),
        "current_bias": impedance("r0_ohm") + slope_v * time_s / (3600 * capacity_ah),
        "voltage_bias": np.ones_like(time_s),
        "capacity": -slope_v * drawn,
        "r0": -ohmic_v - impedance("r0_charge_extra_ohm") * np.minimum(current_a, 0),
    }
    for number in range(1, model.rc_pairs + 1):
        r_ohm, tau_s = impedance(f"r{number}_ohm"), impedance(f"tau{number}_s")
        columns[f"rc{number}"] = -np.exp(-(time_s - time_s[0]) / tau_s)
        columns[f"r{number}"] = r_ohm * np.expm1(-since_s / tau_s) @ edge_a
        columns[f"tau{number}"] = -r_ohm * (since_s / tau_s * np.exp(-since_s / tau_s)) @ edge_a
        columns["current_bias"] -= r_ohm * np.expm1(-time_s / tau_s)
    return np.column_stack([columns[name] for name in examined_states(model)])


def _local_ocv(model: DiscreteModel, soc: float, temperature_c: float) -> Polynomial:
    """A table has no higher derivatives of its own; those of a cubic through it serve."""
    around = soc + np.linspace(-SWING_SOC, SWING_SOC, 41)
    ocv_v = model.ocv.at("ocv_v", around, temperature_c)
    return Polynomial.fit(around, ocv_v - ocv_v[0], _OCV_DEGREE)


def rank_of(matrix: Floats, names: list[str]) -> Rank:
    """Columns are brought to unit length first, so that the states' units do not matter."""
    length = np.linalg.norm(matrix, axis=0)
    unit = matrix / np.where(length > _SILENT_V, length, np.inf)
    _, singular, directions = np.linalg.svd(unit, full_matrices=False)
    rank = int(np.sum(singular > _RANK_TOLERANCE * singular[0]))
    share = np.linalg.norm(directions[rank:], axis=0)
    hidden = tuple(name for name, part in zip(names, share, strict=True) if part > 0.01)
    return Rank(rank, math.inf if hidden else float(singular[0] / singular[-1]), hidden)
