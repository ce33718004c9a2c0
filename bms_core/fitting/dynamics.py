"""The nonlinear parameters, by a coordinate search that solves coarse tables at each try."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bms_core.fitting.circuit import Dynamics, TableLayout
from bms_core.fitting.priors import make_prior
from bms_core.fitting.selection import StepSelection
from bms_core.fitting.solver import Solution, solve
from bms_core.logs.true_soc import RestCurve
from bms_core.support.numeric import Floats, rounded

_START_TAU_S = {1: (60.0,), 2: (15.0, 300.0), 3: (4.0, 30.0, 300.0)}
# A slower pair fits the voltage better, but after a start under load a filter mistakes it for SOC.
_TAU_RANGE_S = (1.5, 450.0)
_MIN_TAU_RATIO = 3.0
_KINETIC_RANGE_C = (0.2, 5.0)
_RATE_RANGE = (30.0, 1000.0)
# A rate and a gap limit. Iron phosphate crosses linearly, and other cells exponentially.
_HYSTERESIS_LAWS = (400.0, 0.2), (100.0, None)
_FACTORS = (2.0, 2.0, 1.4, 1.4, 1.15, 1.15)
_TOTAL_ROWS = 12_000


def first_guess(layout: TableLayout, capacity_ah: float) -> Dynamics:
    law = _HYSTERESIS_LAWS[0] if layout.hysteresis else (None, None)
    return Dynamics(_START_TAU_S[layout.rc_pairs], capacity_ah, *law)


def choose_dynamics(
    selections: Sequence[StepSelection],
    layout: TableLayout,
    curve: RestCurve,
    room_ohm: float,
    capacity_ah: float,
    progress: Callable[[float], None],
) -> Dynamics:
    if not layout.evidence.stepped:  # a steady load shows no time constant
        return first_guess(layout, capacity_ah)
    coarse = replace(layout, soc=np.linspace(0, 1, 6))
    prior = make_prior(coarse, curve, room_ohm)
    few = [selection.thinned(max(_TOTAL_ROWS // len(selections), 500)) for selection in selections]
    pairs, guess = layout.rc_pairs, first_guess(layout, capacity_ah)

    solved: dict[Dynamics, Solution] = {}

    def cost_of(tried: Dynamics) -> float:
        if tried not in solved:
            normals = (each.normal_equations(each.design(coarse, tried)) for each in few)
            nearest = min(solved.values(), key=lambda each: each.cost, default=None)
            solved[tried] = solve(prior, normals, nearest.values if nearest else None)
        return solved[tried].cost

    def dynamics(point: Floats) -> Dynamics:
        values = rounded(point, 3)
        rate = values[-1] if layout.hysteresis else None
        return Dynamics(tuple(values[:pairs]), values[pairs], rate, guess.hysteresis_gap_limit)

    def cost(point: Floats) -> float:
        too_close = np.any(point[1:pairs] < _MIN_TAU_RATIO * point[: pairs - 1])
        return np.inf if too_close else cost_of(dynamics(point))

    best = np.array([*guess.tau_s, guess.kinetic_current_a])
    if layout.hysteresis:
        laws = (Dynamics(guess.tau_s, guess.kinetic_current_a, *law) for law in _HYSTERESIS_LAWS)
        guess = min(laws, key=cost_of)
        best = np.append(best, guess.hysteresis_rate_per_soc or 0)
    ranges = [*[_TAU_RANGE_S] * pairs, np.multiply(_KINETIC_RANGE_C, capacity_ah), _RATE_RANGE]
    for sweep, factor in enumerate(_FACTORS):
        for index in range(len(best)):
            progress((sweep + index / len(best)) / len(_FACTORS))
            for move in (factor, 1 / factor):
                trial = best.copy()
                trial[index] = np.clip(best[index] * move, *ranges[index])
                if cost(trial) < cost(best):
                    best = trial
                    break
    return dynamics(best)
