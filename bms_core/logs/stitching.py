"""The SOC across gaps in which charge may have moved unseen.

Each spell between two gaps keeps its count, and is shifted as a whole. The shifts are the likeliest
path (Viterbi's), given how well each spell's voltage then fits, and how far a count can drift.
Costs are negative logarithms of a likelihood.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.ndimage import grey_erosion

from bms_core.logs.trials import Record
from bms_core.support.numeric import Floats, Ints, Mask

_STEP_SOC = 0.002
_STARTS = np.arange(-0.75, 1.75, _STEP_SOC)
_SAMPLES = 16  # of a spell
_INDEPENDENT_SOC = 0.1  # the voltage's error is new after so much charge has moved
_LEAST_WEIGHT = 0.3
_KNOWN_SIGMA = 0.002
_LEAST_DRIFT, _GAIN_ERROR, _DRIFT_PER_DAY = 0.001, 0.02, 0.002

# For some steps, and a row of SOCs at them for each candidate: the cost of each voltage.
Misfit = Callable[[Ints, Floats], Floats]


def stitched(
    record: Record, counted: Floats, misfit: Misfit, known: dict[int, float], jump_costs: Floats
) -> tuple[Floats, Ints]:
    """The SOC, and the steps at which it jumps.

    `known` has the SOC at some steps. `jump_costs` is for a change of any size, in each gap.
    """
    gaps = record.unbridged_gaps
    spells = [slice(*ends) for ends in pairwise([0, *gaps, len(counted)])]
    moves = np.array([np.abs(np.diff(counted[spell])).sum() for spell in spells])
    # Each spell's candidates are whole steps from its count, so that one of them is no change.
    shifts = [_STARTS - _STEP_SOC * round(counted[spell.start] / _STEP_SOC) for spell in spells]
    costs = []
    for spell, shift, move in zip(spells, shifts, moves, strict=True):
        steps = spell.start + np.flatnonzero(record.measured[spell])
        steps = steps[:: len(steps) // _SAMPLES + 1]
        each = misfit(steps, counted[steps] + shift[:, None])
        cost = (_LEAST_WEIGHT + move / _INDEPENDENT_SOC) * each.sum(axis=1) / max(len(steps), 1)
        if step := [at for at in known if spell.start <= at < spell.stop][:1]:
            cost += 0.5 * ((counted[step] + shift - known[step[0]]) / _KNOWN_SIGMA) ** 2
        costs.append(cost)
    days = (record.time_s[gaps] - record.time_s[gaps - 1]) / 86400
    drifts = _LEAST_DRIFT + _GAIN_ERROR * (moves[:-1] + moves[1:]) / 2 + _DRIFT_PER_DAY * days
    chosen, jumps = _likeliest(shifts, costs, drifts.clip(max=0.1), jump_costs)
    return counted + np.repeat(chosen, np.diff([0, *gaps, len(counted)])), gaps[jumps]


def _likeliest(
    shifts: list[Floats], costs: list[Floats], drifts: Floats, jump_costs: Floats
) -> tuple[Floats, Mask]:
    """Across each gap the shift either drifts, with that sigma, or jumps anywhere at that cost."""
    totals = [costs[0]]
    for gap, sigma in enumerate(drifts):
        reach = int(5 * sigma / _STEP_SOC)
        drift = 0.5 * (_STEP_SOC * np.arange(-reach, reach + 1) / sigma) ** 2
        drifted = grey_erosion(totals[-1], structure=-drift, mode="nearest")
        drifted = np.interp(shifts[gap + 1], shifts[gap], drifted, np.inf, np.inf)
        totals.append(costs[gap + 1] + np.minimum(drifted, totals[-1].min() + jump_costs[gap]))
    chosen, jumps = np.zeros(len(shifts)), np.zeros(len(drifts), bool)
    chosen[-1] = shifts[-1][np.argmin(totals[-1])]
    for gap in reversed(range(len(drifts))):
        drift = 0.5 * ((chosen[gap + 1] - shifts[gap]) / drifts[gap]) ** 2
        best = np.argmin(totals[gap] + np.minimum(drift, jump_costs[gap]))
        chosen[gap], jumps[gap] = shifts[gap][best], drift[best] > jump_costs[gap]
    return chosen, jumps
