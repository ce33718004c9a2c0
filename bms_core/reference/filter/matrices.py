"""The small matrix operations that the filters need, in place."""

import math

from bms_core.support.compiled import part
from bms_core.support.numeric import Floats


@part
def clip(value: float, low: float, high: float) -> float:
    """`low` for a NaN."""
    return (value if value < high else high) if value > low else low


@part
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@part
def fill(vector: Floats, value: float) -> None:
    for i in range(len(vector)):
        vector[i] = value


@part
def set_zero(A: Floats) -> None:
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            A[i, j] = 0.0


@part
def add_outer(P: Floats, weight: float, v: Floats) -> None:
    """P += weight v v'."""
    for i in range(len(P)):
        for j in range(len(P)):
            P[i, j] += weight * (v[i] * v[j])


@part
def add_diagonal(P: Floats, diagonal: Floats) -> None:
    for i in range(len(P)):
        P[i, i] += diagonal[i]


@part
def set_variances(P: Floats, sigma: Floats) -> None:
    """P = diag(sigma^2)."""
    set_zero(P)
    for i in range(len(P)):
        P[i, i] = sigma[i] ** 2


@part
def apply_gain(Pxy: Floats, S: float, innovation: float, K: Floats, x: Floats) -> None:
    for i in range(len(K)):
        K[i] = Pxy[i] / S
        x[i] += K[i] * innovation


@part
def sandwich(F: Floats, P: Floats, FP: Floats) -> None:
    """P = F P F'. Most of F is zero, and is passed over."""
    n = len(P)
    for i in range(n):
        for j in range(n):
            FP[i, j] = F[i, i] * P[i, j]
        for k in range(n):
            if k != i and F[i, k] != 0:
                for j in range(n):
                    FP[i, j] += F[i, k] * P[k, j]
    for j in range(n):
        for i in range(j, n):
            P[i, j] = FP[i, j] * F[j, j]
        for k in range(n):
            if k != j and F[j, k] != 0:
                for i in range(j, n):
                    P[i, j] += FP[i, k] * F[j, k]
        for i in range(j, n):
            P[j, i] = P[i, j]


@part
def quadratic_form(P: Floats, H: Floats, PH: Floats) -> float:
    """Return H P H', and leave P H' in `PH`."""
    total = 0.0
    for i in range(len(P)):
        entry = 0.0
        for j in range(len(P)):
            entry += P[i, j] * H[j]
        PH[i] = entry
        total += H[i] * entry
    return total


@part
def scale_state(P: Floats, i: int, factor: float) -> None:
    """Scale one state's standard deviation, and keep its correlations."""
    for j in range(len(P)):
        P[i, j] *= factor
        P[j, i] *= factor


@part
def cholesky(P: Floats, L: Floats) -> bool:
    """The lower factor, L L' = P. False if P is not positive semidefinite.

    Unlike LAPACK's, it accepts a state with no variance.
    """
    positive = True
    for j in range(len(P)):
        for i in range(j, len(P)):
            rest = P[i, j]
            for k in range(j):
                rest -= L[i, k] * L[j, k]
            if i == j:
                positive &= rest >= -1e-9 * P[j, j]
                L[j, j] = math.sqrt(max(rest, 0.0))
            else:
                L[i, j] = rest / L[j, j] if L[j, j] > 0 else 0.0
    return positive


@part
def cholesky_update(L: Floats, weight: float, v: Floats) -> None:
    """L L' += weight v v', by rotations that use up `v`. An impossible downdate leaves a NaN."""
    n, sign = len(L), math.copysign(1.0, weight)
    for i in range(n):
        v[i] *= math.sqrt(abs(weight))
    for j in range(n):
        if v[j] == 0:
            continue
        square = L[j, j] ** 2 + sign * v[j] ** 2
        length = math.sqrt(square) if square > 0 else math.nan
        cos, sin = L[j, j] / length, v[j] / length
        L[j, j] = length
        for i in range(j + 1, n):
            L[i, j], v[i] = cos * L[i, j] + sign * sin * v[i], cos * v[i] - sin * L[i, j]


@part
def divide_by_factor(row: Floats, L: Floats) -> None:
    """row = row inv(L), with zero for a state that has no variance."""
    for j in range(len(L) - 1, -1, -1):
        for i in range(j + 1, len(L)):
            row[j] -= row[i] * L[i, j]
        row[j] = row[j] / L[j, j] if L[j, j] > 0 else 0.0
