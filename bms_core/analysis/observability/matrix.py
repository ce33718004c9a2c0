"""The observability matrix at one SOC, and its rank.

A row is H(t) F(t, 0): the voltage's derivative, at time t, by each state's value at time 0.
Parameters show only under load, so the rows run along a test load around that SOC. F and H are the
reference model's own, with its tables held at that SOC.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.states import Role, State
from bms_core.reference.cell.data import SOC, data_of, uncompiled
from bms_core.reference.cell.model import CellModel, Interval, terms_at
from bms_core.support.numeric import Floats

SWING_SOC = 0.05  # the test load moves SOC this far each way
_LOAD_C = np.array([1.0, 0.0, -1.0, 0.0, 1.0, 0.0])
_LENGTH_S = 3600 * SWING_SOC * np.array([1, 1, 2, 1, 1, 4])
_SAMPLES_PER_STAGE = 30
_OCV_DEGREE = 3
_SILENT_V = 1e-9
_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Rank:
    rank: int
    condition: float  # with columns of unit length; infinite below full rank
    hidden: tuple[str, ...]  # the states that take part in a change which leaves no trace


def _with_pairs(model: DiscreteModel) -> tuple[State, ...]:
    """The states, with the RC voltages even where they lie outside the filter."""
    names = (f"rc{number}" for number in range(1, model.rc_pairs + 1))
    pairs = (State(name, Role.RELAXATION, "V", -math.inf, math.inf, 0.0) for name in names)
    return (*model.states, *(pair for pair in pairs if model.index(pair.name) < 0))


def examined_states(model: DiscreteModel) -> list[str]:
    """The model's own errors are left out: their decay and their sigma are given, not found."""
    noise = Role.VOLTAGE_ERROR, Role.RESISTANCE_ERROR
    return [state.name for state in _with_pairs(model) if state.role not in noise]


def load_samples(dt_s: float) -> tuple[Floats, Floats]:
    """Times, and the C-rate up to each. They crowd after each edge, so that fast RC pairs show."""
    edges_s = np.cumsum(_LENGTH_S) - _LENGTH_S
    time_s = (edges_s + np.geomspace(dt_s, _LENGTH_S, _SAMPLES_PER_STAGE)).T.ravel()
    return time_s, np.repeat(_LOAD_C, _SAMPLES_PER_STAGE)


def observability_matrices(
    model: DiscreteModel, soc: float, temperature_c: float
) -> tuple[Floats, Floats]:
    """By [sample, examined state]: on the OCV's tangent, and with its next two derivatives too."""
    names, states = examined_states(model), _with_pairs(model)
    # `impedance` scales every resistance, so its column is the sum of theirs.
    scaled = [f"r{number}" for number in range(model.rc_pairs + 1) if "impedance" in names]
    states += tuple(State(name, Role.PARAMETER, "", -1.0, 1.0, 0.0) for name in scaled)
    model = replace(model, states=states, grids=model.exact)
    cell, n = uncompiled(data_of(model)), len(states)
    x, F, transition = np.zeros(n), np.zeros((n, n)), np.eye(n)
    x[SOC] = soc
    time_s, load_c = load_samples(model.config.dt_s)
    H, transitions, socs = np.zeros((len(time_s), n)), [], []
    for row, awake_s, c_rate in zip(H, np.diff(time_s, prepend=0.0), load_c, strict=True):
        interval = Interval(c_rate * model.cell.capacity_ah, temperature_c, awake_s, 0.0, False)
        system = CellModel(cell, interval, terms_at(cell, interval, soc, interval.current_a))
        system.f_jacobian(x, F)
        system.f(x.copy(), x)
        system.h_jacobian(x, row)
        transition = F @ transition
        transitions.append(transition)
        socs.append(x[SOC])

    def with_slope(slope_v: Floats) -> Floats:
        H[:, SOC] = slope_v
        rows: Floats = np.einsum("ki,kij->kj", H, transitions)
        for name in scaled:
            rows[:, model.index("impedance")] += rows[:, model.index(name)]
        return rows[:, [model.index(name) for name in names]]

    curve = _local_ocv(model, soc, temperature_c).deriv()
    return with_slope(model.exact.ocv.at("slope_v", soc, temperature_c)), with_slope(
        curve(np.array(socs))
    )


def _local_ocv(model: DiscreteModel, soc: float, temperature_c: float) -> Polynomial:
    """A table has no higher derivatives of its own; those of a cubic through it serve."""
    around = soc + np.linspace(-SWING_SOC, SWING_SOC, 41)
    ocv_v = model.exact.ocv.at("ocv_v", around, temperature_c)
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
