"""Values that carry how they change along one direction in the state space.

The model is written once over these. Its Jacobian and its sigma points both follow, with no
derivative of the whole written by hand, and with every part that is zero folded away.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import ZERO, Expr, Number


@dataclass(frozen=True)
class Jet:
    """At the two points x ± d, a value is exactly `value ± (linear + odd) + even`.

    Keeping the parts apart spares fixed point the difference of nearly equal numbers.
    """

    value: Expr
    linear: Expr = ZERO  # the Jacobian times d
    odd: Expr = ZERO
    even: Expr = ZERO

    @staticmethod
    def of(value: "Jet | Number") -> "Jet":
        return value if isinstance(value, Jet) else Jet(Expr.of(value))

    @property
    def parts(self) -> tuple[Expr, ...]:
        return self.value, self.linear, self.odd, self.even

    @property
    def is_curved(self) -> bool:
        return bool(self.odd or self.even)

    def __add__(self, other: "Jet | Number") -> "Jet":
        a, b = self, Jet.of(other)
        return Jet(a.value + b.value, a.linear + b.linear, a.odd + b.odd, a.even + b.even)

    def __mul__(self, other: "Jet | Number") -> "Jet":
        a, b = self, Jet.of(other)
        a_half_rise, b_half_rise = a.linear + a.odd, b.linear + b.odd
        return Jet(
            a.value * b.value,
            a.value * b.linear + a.linear * b.value,
            a.value * b.odd + a.odd * b.value + a.even * b_half_rise + a_half_rise * b.even,
            a.value * b.even + a.even * b.value + a.even * b.even + a_half_rise * b_half_rise,
        )

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: "Jet | Number") -> "Jet":
        return self + -Jet.of(other)


class Curves(Enum):
    """What is done with a function that is not a polynomial, such as the OCV."""

    DIFFERENTIATE = auto()  # for an EKF's Jacobian
    HOLD = auto()  # for the Jacobian that sigma points add to: they find the curve's slope
    EVALUATE = auto()  # at both sigma points


class Calculus:
    """Computes and names the parts of jets. `label` tells one direction's from another's."""

    def __init__(self, b: Builder, curves: Curves = Curves.HOLD, label: str = "") -> None:
        self._b, self._curves, self._label = b, curves, label

    def _name(self, name: str, part: str) -> str:
        return "_".join(filter(None, (name, part, self._label))) if self._label else ""

    def let(self, name: str, jet: Jet, unit: str = "") -> Jet:
        b, evaluates = self._b, self._curves is Curves.EVALUATE
        return Jet(
            b.let(name, jet.value, unit),
            b.let(self._name(name, "step" if evaluates else ""), jet.linear),
            b.let(self._name(name, "odd"), jet.odd, unit),
            b.let(self._name(name, "even"), jet.even, unit),
        )

    def curve(
        self,
        name: str,
        jet: Jet,
        function: Callable[[str, Expr], Expr],
        derivative: Callable[[Expr], Number],
    ) -> Jet:
        """`function` takes a name and the argument; `derivative` takes the function's value."""
        value = function(name, jet.value)
        if not (jet.linear or jet.is_curved) or self._curves is Curves.HOLD:
            return Jet(value)
        if self._curves is Curves.DIFFERENTIATE:
            return Jet(value, jet.linear * derivative(value))
        middle, half_rise = jet.value + jet.even, jet.linear + jet.odd
        upper = function(self._name(name, "upper"), middle + half_rise)
        lower = function(self._name(name, "lower"), middle - half_rise)
        return self.let(name, Jet(value, ZERO, (upper - lower) / 2, (upper + lower) / 2 - value))
