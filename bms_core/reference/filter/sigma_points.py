"""2n + 1 sigma points, each sent through the whole of f or h."""

from typing import NamedTuple

import numpy as np

from bms_core.reference.filter.matrices import divide_by_factor
from bms_core.reference.filter.system import Process, System
from bms_core.support.compiled import with_methods
from bms_core.support.numeric import Floats


@with_methods
class SigmaPoints(NamedTuple):
    """Point 0 is the mean. Points 1 + j and 1 + n + j lie either way along column j of L."""

    spread: float
    Wm: Floats  # weights in a mean
    Wc: Floats  # and in a covariance
    X: Floats  # [point, state]
    Xf: Floats  # [point, output of f]: f of each point, less their mean
    Y: Floats  # [point]: h of each point, less their mean

    def draw(self, x: Floats, L: Floats) -> None:
        n = len(x)
        for i in range(n):
            self.X[0, i] = x[i]
            for j in range(n):
                self.X[1 + j, i] = x[i] + self.spread * L[i, j]
                self.X[1 + n + j, i] = x[i] - self.spread * L[i, j]

    def through_f(self, system: Process, mean: Floats) -> None:
        for point in range(len(self.X)):
            system.f(self.X[point], self.Xf[point])
        for i in range(len(mean)):
            mean[i] = self.remove_mean(self.Xf[:, i])

    def through_h(self, system: System, Pxy: Floats) -> tuple[float, float]:
        """Return the measurement's mean and variance, and set its covariance with the state."""
        for point in range(len(self.X)):
            self.Y[point] = system.h(self.X[point])
        y, Pyy = self.remove_mean(self.Y), 0.0
        for point in range(len(self.X)):
            Pyy += self.Wc[point] * self.Y[point] ** 2
        for i in range(len(Pxy)):
            Pxy[i] = 0.0
            for point in range(len(self.X)):
                Pxy[i] += self.Wc[point] * (self.X[point, i] - self.X[0, i]) * self.Y[point]
        return y, Pyy

    def remove_mean(self, values: Floats) -> float:
        """Summed about the centre, so that large weights of either sign cost no precision."""
        centre, offset = values[0], 0.0
        for point in range(len(values)):
            offset += self.Wm[point] * (values[point] - centre)
        for point in range(len(values)):
            values[point] = (values[point] - centre) - offset
        return float(centre + offset)

    def fit_line(self, values: Floats, L: Floats, slopes: Floats) -> float:
        """Statistical linearisation: the least-squares slopes, and the variance they explain."""
        n, explained = len(L), 0.0
        for j in range(n):
            slopes[j] = (values[1 + j] - values[1 + n + j]) / (2 * self.spread)
            explained += slopes[j] ** 2
        divide_by_factor(slopes, L)
        return explained

    def fit_f(self, system: System, L: Floats, F: Floats) -> None:
        for point in range(len(self.X)):
            system.f(self.X[point], self.Xf[point])
        for i in range(len(F)):
            self.fit_line(self.Xf[:, i], L, F[i])

    def fit_h(self, system: System, L: Floats, H: Floats) -> tuple[float, float]:
        """Return the mean's offset from h(x), and the variance about the line."""
        Pyy = self.through_h(system, H)[1]
        return -self.Y[0], Pyy - self.fit_line(self.Y, L, H)


def new_sigma_points(
    states: int, f_outputs: int, spread: float, centre_weight_extra: float
) -> SigmaPoints:
    count = 2 * states + 1
    Wm = np.full(count, 1 / (2 * spread**2))
    Wm[0] = 1 - states / spread**2
    Wc = Wm.copy()
    Wc[0] += centre_weight_extra
    X, Xf, Y = np.zeros((count, states)), np.zeros((count, f_outputs)), np.zeros(count)
    return SigmaPoints(spread, Wm, Wc, X, Xf, Y)
