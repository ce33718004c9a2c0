"""Arithmetic as written: a sum of products that is not computed until it is named."""

from collections.abc import Callable
from dataclasses import dataclass, field

from bms_codegen.program.ir import Node


@dataclass(frozen=True)
class Atom:
    """A computed value: the node's result times 2**-frac."""

    node: Node
    frac: int
    whole: bool
    compute: Callable[["Expr"], "Expr"] = field(compare=False)

    @property
    def low(self) -> float:
        return float(self.node.low * 2.0**-self.frac)

    @property
    def high(self) -> float:
        return float(self.node.high * 2.0**-self.frac)


Factors = tuple[Atom, ...]


def term_range(factors: Factors, coefficient: float) -> tuple[float, float]:
    ends = [coefficient]
    if len(factors) == 2 and factors[0] == factors[1]:
        low, high = factors[0].low, factors[0].high
        ends = [coefficient * size**2 for size in (max(low, -high, 0), max(-low, high))]
    else:
        for atom in factors:
            ends = [end * limit for end in ends for limit in (atom.low, atom.high)]
    return min(ends), max(ends)


class Expr:
    """Terms of at most two factors, by coefficient. The empty product is the constant term."""

    def __init__(self, terms: dict[Factors, float]) -> None:
        self.terms = {factors: float(value) for factors, value in terms.items() if value != 0}

    @staticmethod
    def of(value: "Number") -> "Expr":
        return value if isinstance(value, Expr) else Expr({(): value})

    @property
    def constant(self) -> float | None:
        return None if any(self.terms) else self.terms.get((), 0.0)

    @property
    def atom(self) -> Atom | None:
        """The one value that this is, if it needs no computing."""
        if len(self.terms) != 1:
            return None
        ((factors, coefficient),) = self.terms.items()
        return factors[0] if len(factors) == 1 and coefficient == 1 else None

    @property
    def whole(self) -> bool:
        return all(
            coefficient.is_integer() and all(atom.whole for atom in factors)
            for factors, coefficient in self.terms.items()
        )

    @property
    def low(self) -> float:
        return sum(term_range(*term)[0] for term in self.terms.items())

    @property
    def high(self) -> float:
        return sum(term_range(*term)[1] for term in self.terms.items())

    @property
    def peak(self) -> float:
        return max(-self.low, self.high)

    def __bool__(self) -> bool:
        """False for a structural zero."""
        return bool(self.terms)

    def __add__(self, other: "Number") -> "Expr":
        terms = dict(self.terms)
        for factors, coefficient in Expr.of(other).terms.items():
            terms[factors] = terms.get(factors, 0.0) + coefficient
        return Expr(terms)

    def __mul__(self, other: "Number") -> "Expr":
        left, right = self, Expr.of(other)
        if left.constant is None and right.constant is None:
            left, right = left._factor(), right._factor()
        total = Expr({})
        for first, a in left.terms.items():
            for second, b in right.terms.items():
                factors = tuple(sorted(first + second, key=lambda atom: atom.node.order))
                total += Expr({factors: a * b})
        return total

    def _factor(self) -> "Expr":
        """A sum is computed before it is multiplied: one product is cheaper than several."""
        factors = max(self.terms, key=len)
        return self if len(self.terms) == len(factors) == 1 else factors[0].compute(self)

    def __neg__(self) -> "Expr":
        return self * -1.0

    def __sub__(self, other: "Number") -> "Expr":
        return self + -Expr.of(other)

    def __rsub__(self, other: float) -> "Expr":
        return -self + other

    def __truediv__(self, other: float) -> "Expr":
        return self * (1 / other)

    __radd__ = __add__
    __rmul__ = __mul__


Number = Expr | float
ZERO = Expr({})
