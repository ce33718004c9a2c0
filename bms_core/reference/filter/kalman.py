"""The extended Kalman filter, for one scalar measurement at a time."""

from typing import NamedTuple

import numpy as np

from bms_core.reference.filter.matrices import (
    add_diagonal,
    add_outer,
    apply_gain,
    cholesky,
    copy,
    quadratic_form,
    sandwich,
    scale_state,
    set_variances,
)
from bms_core.reference.filter.system import Process, System
from bms_core.support.compiled import with_methods
from bms_core.support.numeric import Floats


@with_methods
class Ekf(NamedTuple):
    x: Floats
    P: Floats
    F: Floats
    Q: Floats
    H: Floats
    Pxy: Floats
    K: Floats
    x_next: Floats
    product: Floats  # room for one matrix

    def predict(self, system: Process) -> None:
        """x = f(x), and P = F P F' + Q."""
        system.f_jacobian(self.x, self.F)
        system.process_noise(self.x, self.Q)
        system.f(self.x, self.x_next)
        copy(self.x_next, self.x)
        sandwich(self.F, self.P, self.product)
        self.add_noise(self.Q)

    def predict_measurement(self, system: System) -> tuple[float, float]:
        """The measurement's mean and variance, without the sensor's noise."""
        system.h_jacobian(self.x, self.H)
        return system.h(self.x), self.project(self.H)

    def update(self, innovation: float, S: float) -> None:
        """K = Pxy / S, x += K innovation, and P -= K S K'."""
        apply_gain(self.Pxy, S, innovation, self.K, self.x)
        add_outer(self.P, -S, self.K)

    def project(self, H: Floats) -> float:
        """For a linear measurement: return H P H', and set Pxy = P H'."""
        return quadratic_form(self.P, H, self.Pxy)

    def add_noise(self, Q: Floats) -> None:
        add_diagonal(self.P, Q)

    def linearise_f(self, system: System, F: Floats) -> None:
        system.f_jacobian(self.x, F)

    def linearise_h(self, system: System, H: Floats) -> tuple[float, float]:
        """Set the slopes H. Return the mean's offset from h(x), and the variance about the line."""
        system.h_jacobian(self.x, H)
        return 0.0, 0.0

    def covariance(self, i: int, j: int) -> float:
        return float(self.P[i, j])

    def is_positive(self) -> bool:
        return cholesky(self.P, self.product)

    def scale_sigma(self, i: int, factor: float) -> None:
        scale_state(self.P, i, factor)

    def reset(self, sigma: Floats) -> None:
        set_variances(self.P, sigma)


def new_ekf(x: Floats, P: Floats) -> Ekf:
    """It works on both in place."""
    F, product = np.zeros((2, *P.shape))
    Q, H, Pxy, K = np.zeros((4, len(P)))
    return Ekf(x, P, F, Q, H, Pxy, K, np.zeros_like(x), product)
