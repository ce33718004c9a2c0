"""The square-root sigma-point filter. It holds L, where P = L L', so P cannot turn indefinite."""

import math
from typing import NamedTuple

import numpy as np

from bms_core.reference.filter.matrices import apply_gain, cholesky_update, copy, fill, set_zero
from bms_core.reference.filter.sigma_points import SigmaPoints
from bms_core.reference.filter.system import Process, System
from bms_core.support.compiled import with_methods
from bms_core.support.numeric import Floats


@with_methods
class SqrtSpkf(NamedTuple):
    x: Floats
    L: Floats
    Q: Floats
    Pxy: Floats
    K: Floats
    column: Floats  # room for one vector
    points: SigmaPoints

    def predict(self, system: Process) -> None:
        """The QR decomposition of [weighted points, sqrt(Q)], one column at a time."""
        system.process_noise(self.x, self.Q)
        points = self.draw_points()
        points.through_f(system, self.x)
        set_zero(self.L)
        self.add_noise(self.Q)
        for point in range(len(points.X) - 1, -1, -1):  # the centre last: it may weigh below zero
            cholesky_update(self.L, points.Wc[point], points.Xf[point])

    def predict_measurement(self, system: System) -> tuple[float, float]:
        return self.draw_points().through_h(system, self.Pxy)

    def update(self, innovation: float, S: float) -> None:
        """K = Pxy / S, x += K innovation, and L L' -= K S K'."""
        apply_gain(self.Pxy, S, innovation, self.K, self.x)
        copy(self.K, self.column)
        cholesky_update(self.L, -S, self.column)

    def project(self, H: Floats) -> float:
        """For a linear measurement: return H P H', and set Pxy = P H'."""
        fill(self.Pxy, 0.0)
        variance = 0.0
        for j in range(len(self.x)):
            HL = 0.0
            for i in range(j, len(self.x)):
                HL += H[i] * self.L[i, j]
            for i in range(j, len(self.x)):
                self.Pxy[i] += self.L[i, j] * HL
            variance += HL**2
        return variance

    def add_noise(self, Q: Floats) -> None:
        for i in range(len(self.x)):
            fill(self.column, 0.0)
            self.column[i] = 1.0
            cholesky_update(self.L, Q[i], self.column)

    def linearise_f(self, system: System, F: Floats) -> None:
        self.draw_points().fit_f(system, self.L, F)

    def linearise_h(self, system: System, H: Floats) -> tuple[float, float]:
        return self.draw_points().fit_h(system, self.L, H)

    def draw_points(self) -> SigmaPoints:
        self.points.draw(self.x, self.L)
        return self.points

    def covariance(self, i: int, j: int) -> float:
        total = 0.0
        for k in range(min(i, j) + 1):
            total += self.L[i, k] * self.L[j, k]
        return total

    def is_positive(self) -> bool:
        """L L' is, as long as L holds numbers."""
        trace = 0.0
        for i in range(len(self.x)):
            trace += self.covariance(i, i)
        return math.isfinite(trace)

    def scale_sigma(self, i: int, factor: float) -> None:
        for j in range(i + 1):
            self.L[i, j] *= factor

    def reset(self, sigma: Floats) -> None:
        set_zero(self.L)
        for i in range(len(self.x)):
            self.L[i, i] = sigma[i]


def new_sqrt_spkf(x: Floats, L: Floats, points: SigmaPoints) -> SqrtSpkf:
    """It works on `x` and `L` in place."""
    Q, Pxy, K, column = np.zeros((4, len(x)))
    return SqrtSpkf(x, L, Q, Pxy, K, column, points)
