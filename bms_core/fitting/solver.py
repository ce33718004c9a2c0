"""Least squares for the tables, whose positive entries are solved for as logarithms."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bms_core.fitting.priors import Prior
from bms_core.fitting.selection import NormalEquations
from bms_core.support.numeric import Floats

_MAX_ITERATIONS = 100
_MAX_LOG_STEP = 1.0
_HALVINGS = 12
_TOLERANCE = 1e-5  # of the cost, to which each drive adds about 1


class Solution(NamedTuple):
    values: Floats
    cost: float  # the regularised sum of squares


def solve(
    prior: Prior, normals: Iterable[NormalEquations], start: Floats | None = None
) -> Solution:
    """Newton's method. The voltage is linear in the values, so the logs are summed only once."""
    size, logarithmic = len(prior.centre), prior.logarithmic
    gram, moment, constant = np.zeros((size, size)), np.zeros(size), 0.0
    for normal in (*prior.typical, *normals):
        gram[np.ix_(normal.columns, normal.columns)] += normal.gram
        moment[normal.columns] += normal.moment
        constant += normal.sum_of_squares

    def solution(unknowns: Floats) -> Solution:
        values, away = np.where(logarithmic, np.exp(unknowns), unknowns), unknowns - prior.centre
        misfit = constant + values @ (gram @ values - 2 * moment)
        return Solution(values, float(misfit + away @ prior.gram @ away))

    unknowns = prior.centre.copy() if start is None else start.copy()
    if start is not None:
        unknowns[logarithmic] = np.log(start[logarithmic])
    best = solution(unknowns)
    for _ in range(_MAX_ITERATIONS):
        slope = np.where(logarithmic, best.values, 1.0)
        pull = slope * (gram @ best.values - moment)
        hessian = gram * slope * slope[:, None] + prior.gram
        # The exponential's own curvature, where that keeps the matrix positive definite.
        hessian[np.diag_indices(size)] += logarithmic * np.maximum(pull, 0)
        gradient = pull + prior.gram @ (unknowns - prior.centre)
        step = -cho_solve(cho_factor(hessian, check_finite=False), gradient)
        if -gradient @ step < _TOLERANCE:
            break
        step /= max(np.abs(step[logarithmic]).max() / _MAX_LOG_STEP, 1.0)
        for _ in range(_HALVINGS):
            if (tried := solution(unknowns + step)).cost < best.cost:
                break
            step /= 2
        else:
            break
        unknowns, best = unknowns + step, tried
    return best
