"""The sigma-point Kalman filter. The UKF and the CDKF differ only in their points' weights."""

from typing import NamedTuple

import numpy as np

from bms_core.reference.filter.matrices import (
    add_diagonal,
    add_outer,
    apply_gain,
    cholesky,
    quadratic_form,
    scale_state,
    set_variances,
    set_zero,
)
from bms_core.reference.filter.sigma_points import SigmaPoints
from bms_core.reference.filter.system import Process, System
from bms_core.support.compiled import with_methods
from bms_core.support.numeric import Floats


@with_methods
class Spkf(NamedTuple):
    x: Floats
    P: Floats
    L: Floats  # P = L L'
    Q: Floats
    Pxy: Floats
    K: Floats
    points: SigmaPoints

    def predict(self, system: Process) -> None:
        """x and P become the mean and the covariance of f(points), and P gains Q."""
        system.process_noise(self.x, self.Q)
        points, was_positive = self.points, cholesky(self.P, self.L)
        points.draw(self.x, self.L)
        points.through_f(system, self.x)
        set_zero(self.P)
        for point in range(len(points.X)):
            add_outer(self.P, points.Wc[point], points.Xf[point])
        self.add_noise(self.Q)
        if not was_positive:  # the points' covariance always is, and would hide the damage
            self.P[0, 0] = np.nan

    def predict_measurement(self, system: System) -> tuple[float, float]:
        """The points are drawn again, so that they include Q."""
        return self.draw_points().through_h(system, self.Pxy)

    def linearise_f(self, system: System, F: Floats) -> None:
        self.draw_points().fit_f(system, self.L, F)

    def linearise_h(self, system: System, H: Floats) -> tuple[float, float]:
        return self.draw_points().fit_h(system, self.L, H)

    def draw_points(self) -> SigmaPoints:
        cholesky(self.P, self.L)
        self.points.draw(self.x, self.L)
        return self.points

    def is_positive(self) -> bool:
        return cholesky(self.P, self.L)

    def update(self, innovation: float, S: float) -> None:
        """K = Pxy / S, x += K innovation, and P -= K S K'."""
        apply_gain(self.Pxy, S, innovation, self.K, self.x)
        add_outer(self.P, -S, self.K)

    def project(self, H: Floats) -> float:
        return quadratic_form(self.P, H, self.Pxy)

    def add_noise(self, Q: Floats) -> None:
        add_diagonal(self.P, Q)

    def covariance(self, i: int, j: int) -> float:
        return float(self.P[i, j])

    def scale_sigma(self, i: int, factor: float) -> None:
        scale_state(self.P, i, factor)

    def reset(self, sigma: Floats) -> None:
        set_variances(self.P, sigma)


def new_spkf(x: Floats, P: Floats, points: SigmaPoints) -> Spkf:
    """It works on `x` and `P` in place."""
    Q, Pxy, K = np.zeros((3, len(x)))
    return Spkf(x, P, np.zeros_like(P), Q, Pxy, K, points)
