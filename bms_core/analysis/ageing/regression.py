"""Least squares against the cycle number, with 95 % bands."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from bms_core.support.numeric import Floats

# The powers of the cycle number in each law of fade.
LAWS = {"line": (0, 1), "recent line": (0, 1), "square root": (0, 1, 0.5), "parabola": (0, 1, 2)}
_ROUNDING = 1e-9  # relative scatter below this is the arithmetic's, not the cell's


@dataclass(frozen=True, eq=False)
class Regression:
    law: str
    last_cycle: float  # the unit of the cycle number, which keeps the terms alike in size
    coefficients: Floats
    spread: Floats  # a band's half-width is the norm of terms @ spread
    bic: float  # the Bayesian information criterion; lower fits better

    def at(self, cycle: ArrayLike) -> Floats:
        return np.asarray(_terms(self.law, cycle, self.last_cycle) @ self.coefficients)

    def margin(self, cycle: ArrayLike) -> Floats:
        terms = _terms(self.law, cycle, self.last_cycle)
        return np.asarray(np.linalg.norm(terms @ self.spread, axis=-1))

    def slope(self) -> tuple[float, float]:
        """The linear term per cycle, and its margin."""
        margin = float(np.linalg.norm(self.spread[1]))
        return float(self.coefficients[1]) / self.last_cycle, margin / self.last_cycle


def _terms(law: str, cycle: ArrayLike, last_cycle: float) -> Floats:
    return np.stack([(np.asarray(cycle, float) / last_cycle) ** power for power in LAWS[law]], -1)


def regress(cycle: Floats, values: Floats, law: str = "line") -> Regression:
    terms = _terms(law, cycle, cycle[-1])
    points, unknowns = terms.shape
    orthogonal, triangle = np.linalg.qr(terms)
    inverse = np.asarray(np.linalg.inv(triangle), np.float64)
    coefficients = inverse @ (orthogonal.T @ values)
    residual = values - terms @ coefficients
    squares = float(residual @ residual + (_ROUNDING * values.max()) ** 2 * points)
    # Neighbouring cycles err alike, so they count as fewer independent points.
    alike = max(float(residual[1:] @ residual[:-1]) / squares, 0.0)
    share = (1 - alike) / (1 + alike)
    freedom = max(points * share - unknowns, min(points - unknowns, 3))
    scale = stdtrit(freedom, 0.975) * np.sqrt(squares / freedom)
    bic = points * np.log(squares / points) + unknowns * np.log(points)
    return Regression(law, float(cycle[-1]), coefficients, scale * inverse, float(bic))
