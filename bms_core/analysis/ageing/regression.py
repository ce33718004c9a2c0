"""Least squares against the cycle number, with 95 % bands."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from bms_core.support.numeric import Floats

# The powers of the cycle number in each law of fade.
LAWS = {"line": (0, 1), "recent line": (0, 1), "square root": (0, 1, 0.5), "parabola": (0, 1, 2)}
_LINEAR_TERM = 1  # its place in every law
_ROUNDING = 1e-9  # a floor on the relative scatter, so that an exact fit has a finite BIC


@dataclass(frozen=True, eq=False)
class Regression:
    law: str
    last_cycle: float  # cycle numbers are divided by it, to keep the fit well conditioned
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
        margin = float(np.linalg.norm(self.spread[_LINEAR_TERM]))
        return float(self.coefficients[_LINEAR_TERM]) / self.last_cycle, margin / self.last_cycle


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
    # Residuals of neighbouring cycles are correlated, which lowers the effective sample size.
    autocorrelation = max(float(residual[1:] @ residual[:-1]) / squares, 0.0)
    share = (1 - autocorrelation) / (1 + autocorrelation)
    freedom = max(points * share - unknowns, min(points - unknowns, 3))
    scale = stdtrit(freedom, 0.975) * np.sqrt(squares / freedom)
    bic = points * np.log(squares / points) + unknowns * np.log(points)
    return Regression(law, float(cycle[-1]), coefficients, scale * inverse, float(bic))
