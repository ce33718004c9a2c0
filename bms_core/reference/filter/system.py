"""All that a filter knows of what it estimates."""

from typing import Protocol

from bms_core.support.numeric import Floats


class Process(Protocol):
    """x' = f(x) + w, for one step with its inputs already given."""

    def f(self, x: Floats, x_next: Floats) -> None: ...

    def f_jacobian(self, x: Floats, F: Floats) -> None: ...

    def process_noise(self, x: Floats, Q: Floats) -> None:
        """The variance of each entry of w. They are independent, so Q is a diagonal."""


class System(Process, Protocol):
    """A process that is measured: y = h(x) + v."""

    def h(self, x: Floats) -> float: ...

    def h_jacobian(self, x: Floats, H: Floats) -> None: ...
