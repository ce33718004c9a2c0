"""Bounded least squares for the tables."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from bms_core.fit.priors import Prior
from bms_core.fit.selection import NormalEquations
from bms_core.support.numeric import Floats


class Solution(NamedTuple):
    values: Floats
    cost: float  # the regularised sum of squares, up to a constant


def solve(prior: Prior, normals: Iterable[NormalEquations]) -> Solution:
    """Sum the normal equations, and solve them with no unknown below its lower bound."""
    gram, moment, cost = prior.gram.copy(), prior.moment.copy(), 0.0
    for normal in normals:
        gram[np.ix_(normal.columns, normal.columns)] += normal.gram
        moment[normal.columns] += normal.moment
        cost += normal.sum_of_squares
    # NNLS takes a least-squares problem, which the Cholesky factor of the scaled Gram matrix gives.
    scale = 1 / np.sqrt(np.diag(gram))
    root = cholesky(gram * scale * scale[:, None] + 1e-12 * np.eye(len(gram)))
    target = solve_triangular(root, scale * (moment - gram @ prior.lower), trans="T")
    above_lower, _ = nnls(root, target, maxiter=30 * len(gram))
    values = prior.lower + scale * above_lower
    return Solution(values, float(cost + values @ (gram @ values - 2 * moment)))
