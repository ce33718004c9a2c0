"""A system as one half of a dual filter sees it."""

from typing import NamedTuple

import numpy as np

from bms_core.reference.filter.matrices import copy, fill
from bms_core.reference.filter.system import System
from bms_core.support.compiled import with_methods
from bms_core.support.numeric import Floats


class Workspace(NamedTuple):
    """Room for the whole system's vectors and matrices."""

    x: Floats
    x_next: Floats
    F: Floats
    Q: Floats
    H: Floats


def new_workspace(size: int) -> Workspace:
    x, x_next, Q, H = np.zeros((4, size))
    return Workspace(x, x_next, np.zeros((size, size)), Q, H)


@with_methods
class Subsystem(NamedTuple):
    """A function of v alone, where x = x_mean + T (v - v_mean). f gives the leading states."""

    system: System
    x_mean: Floats
    v_mean: Floats
    T: Floats
    whole: Workspace

    def set_x(self, v: Floats) -> None:
        x = self.whole.x
        for i in range(len(x)):
            x[i] = self.x_mean[i]
            for j in range(len(v)):
                x[i] += self.T[i, j] * (v[j] - self.v_mean[j])

    def chain_rule(self, by_x: Floats, by_v: Floats) -> None:
        fill(by_v, 0.0)
        for i in range(len(by_x)):
            if by_x[i] != 0:
                for j in range(len(by_v)):
                    by_v[j] += by_x[i] * self.T[i, j]

    def f(self, v: Floats, x_next: Floats) -> None:
        self.set_x(v)
        self.system.f(self.whole.x, self.whole.x_next)
        copy(self.whole.x_next, x_next)

    def f_jacobian(self, v: Floats, F: Floats) -> None:
        self.set_x(v)
        self.system.f_jacobian(self.whole.x, self.whole.F)
        for i in range(len(F)):
            self.chain_rule(self.whole.F[i], F[i])

    def process_noise(self, v: Floats, Q: Floats) -> None:
        self.set_x(v)
        self.system.process_noise(self.whole.x, self.whole.Q)
        copy(self.whole.Q, Q)

    def h(self, v: Floats) -> float:
        self.set_x(v)
        return self.system.h(self.whole.x)

    def h_jacobian(self, v: Floats, H: Floats) -> None:
        self.set_x(v)
        self.system.h_jacobian(self.whole.x, self.whole.H)
        self.chain_rule(self.whole.H, H)
