"""Covariance algebra, dense or in square-root form.

`p` holds a covariance, or its lower Cholesky factor, in the block from `first` to `last`.
A dual filter keeps two such blocks, and its sensitivities to the right of the first.
"""

import numpy as np

from bms_core.reference.packed import Model, Work
from bms_core.support.compiled import inlined, part
from bms_core.support.numeric import Floats


@inlined
def _multiply(jacobian: Floats, p: Floats, first: int, last: int, out: Floats) -> None:
    for i in range(first, last):
        for j in range(first, last):
            out[i, j] = jacobian[i, i] * p[i, j]
        for k in range(first, last):
            if k != i and jacobian[i, k] != 0:
                for j in range(first, last):
                    out[i, j] += jacobian[i, k] * p[k, j]


@part
def _triangularise(a: Floats, first: int, last: int, columns: int) -> None:
    """The QR decomposition of a's transpose, by Givens rotations: `a` becomes R's transpose."""
    for row in range(first, last):
        for column in range(row + 1, columns):
            if a[row, column] != 0:
                length = np.hypot(a[row, row], a[row, column])
                cos, sin = a[row, row] / length, a[row, column] / length
                for i in range(row, last):
                    left, right = a[i, row], a[i, column]
                    a[i, row], a[i, column] = cos * left + sin * right, cos * right - sin * left


@inlined
def propagate(model: Model, p: Floats, first: int, last: int, work: Work) -> None:
    """P = F P F' + Q."""
    a, jacobian = work.matrix, work.jacobian
    if not (model.coupled or model.square_root):  # F is diagonal
        for i in range(first, last):
            for j in range(first, last):
                p[i, j] *= jacobian[i, i] * jacobian[j, j]
            p[i, i] += work.process_variance[i]
        return
    _multiply(jacobian, p, first, last, a)
    if model.square_root:
        for i in range(first, last):
            for j in range(first, last):
                a[i, last + j - first] = np.sqrt(work.process_variance[i]) * (i == j)
        _triangularise(a, first, last, 2 * last - first)
        for i in range(first, last):
            for j in range(first, i + 1):
                p[i, j] = a[i, j]
        return
    for j in range(first, last):
        for i in range(j, last):
            p[i, j] = a[i, j] * jacobian[j, j]
        for k in range(first, last):
            if k != j and jacobian[j, k] != 0:
                for i in range(j, last):
                    p[i, j] += a[i, k] * jacobian[j, k]
        p[j, j] += work.process_variance[j]
        for i in range(j, last):
            p[j, i] = p[i, j]


@inlined
def entry(model: Model, p: Floats, first: int, i: int, j: int) -> float:
    """P[i, j], in either form."""
    if not model.square_root:
        return float(p[i, j])
    total = 0.0
    for k in range(first, min(i, j) + 1):
        total += p[i, k] * p[j, k]
    return total


@inlined
def project(model: Model, p: Floats, first: int, last: int, work: Work) -> float:
    """Return h P h' for the weights h; `work.cross` gets P h'."""
    variance = 0.0
    for i in range(first, last):
        cross = 0.0
        if model.square_root:
            for j in range(first, last):
                cross += entry(model, p, first, i, j) * work.weights[j]
        else:
            for j in range(first, last):
                cross += p[i, j] * work.weights[j]
        work.cross[i] = cross
        variance += work.weights[i] * cross
    return variance


@part
def factorise(model: Model, p: Floats, last: int, root: Floats) -> None:
    """The lower Cholesky factor. Unlike LAPACK's, it accepts a frozen state."""
    for j in range(last):
        for i in range(j, last):
            rest = p[i, j]
            if model.square_root:
                root[i, j] = rest
                continue
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j:
                root[j, j] = np.sqrt(max(rest, 0.0))
            else:
                root[i, j] = rest / root[j, j] if root[j, j] > 0 else 0.0


@part
def is_positive(model: Model, p: Floats, last: int, root: Floats) -> bool:
    """Only then does the factor give the matrix back."""
    factorise(model, p, last, root)
    for i in range(last):
        variance = 0.0
        for j in range(i + 1):
            variance += root[i, j] ** 2
        if not variance <= entry(model, p, 0, i, i) * (1 + 1e-9):
            return False
    return True


@inlined
def downdate(model: Model, p: Floats, first: int, last: int, w: Floats) -> None:
    """P = P - w w'. The square-root form overwrites `w`, and fails with a NaN."""
    if not model.square_root:
        for i in range(first, last):
            for j in range(first, last):
                p[i, j] -= w[i] * w[j]
        return
    for j in range(first, last):
        if p[j, j] != 0:
            sin = w[j] / p[j, j]
            cos = np.sqrt(1 - sin**2)
            p[j, j] *= cos
            for i in range(j + 1, last):
                p[i, j] = (p[i, j] - sin * w[i]) / cos
                w[i] = cos * w[i] - sin * p[i, j]


@inlined
def settle(model: Model, p: Floats, first: int, last: int) -> bool:
    """Halve any standard deviation that has reached its cap. False if one is not a number."""
    for i in range(first, last):
        variance = entry(model, p, first, i, i)
        if not variance >= 0:
            return False
        if variance >= model.max_sigma[i] ** 2:
            for j in range(first, last):
                p[i, j] /= 2
                if not model.square_root:
                    p[j, i] /= 2
    return True
