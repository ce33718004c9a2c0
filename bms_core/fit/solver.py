"""Bounded least squares for the tables."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from bms_core.fit.priors import Prior
from bms_core.fit.selection import NormalEquations
from bms_core.support.numeric import Floats


def solve(prior: Prior, normals: Iterable[NormalEquations]) -> tuple[Floats, float]:
    """The unknowns, and their cost up to a constant."""
    gram, moment, cost = prior.gram.copy(), prior.moment.copy(), 0.0
    for normal in normals:
        gram[np.ix_(normal.columns, normal.columns)] += normal.gram
        moment[normal.columns] += normal.moment
        cost += normal.square
    scale = 1 / np.sqrt(np.diag(gram))
    root = cholesky(gram * scale * scale[:, None] + 1e-12 * np.eye(len(gram)))
    target = solve_triangular(root, scale * (moment - gram @ prior.lower), trans="T")
    values = prior.lower + scale * nnls(root, target, maxiter=30 * len(gram))[0]
    return values, float(cost + values @ (gram @ values - 2 * moment))
