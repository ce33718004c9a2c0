"""What the dense and the square-root form of a covariance share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bms_codegen.embedded.covariance.storage import MAX_ROOT, Index, Storage
from bms_codegen.embedded.maths import shared_square_root
from bms_codegen.program.builder import Root
from bms_codegen.program.expr import ZERO, Expr, Number
from bms_codegen.program.loops import Loops, Pass


class Scatter(NamedTuple):
    """A term sign v v' of the sigma points' covariance that no line explains."""

    sign: float
    v: list[Expr]


@dataclass
class Prediction:
    """P = F P F' + Q + the scatter, with F = I - diag(decays) + couplings + fitted."""

    decays: list[Expr]
    Q: list[Expr]
    couplings: dict[Index, Expr] = field(default_factory=dict)
    fitted: dict[Index, Expr] = field(default_factory=dict)  # per covariance unit of the column
    scatter: list[Scatter] = field(default_factory=list)


@dataclass
class Factor:
    """The leading columns of L, in the covariance's units. `pivots` divide by its diagonal."""

    L: dict[Index, Expr]
    pivots: list[Root]


class ScaledNoise:
    """Q, each entry with a shift of its own: their sizes differ too much for one scaling."""

    def __init__(self, storage: Storage, loops: Loops, Q: list[Expr]) -> None:
        self._storage = storage
        shifts = storage.b.scaled and not loops.unrolled
        self._shifts = [-math.frexp(q.high)[1] if shifts and q else 0 for q in Q]
        lifted = [q * 2.0**shift for q, shift in zip(Q, self._shifts, strict=True)]
        self._held = loops.hold("noise", storage.names, lifted)

    def value(self, each: Pass, rows: Sequence[int]) -> Expr:
        """In the covariance's units."""
        storage = self._storage
        exponent = each.value("row", [storage.exponents[i] for i in rows])
        doublings = 2 * exponent - each.value("noise_shift", [self._shifts[i] for i in rows])
        q = each.value("row", [self._held[i] for i in rows])
        return storage.in_own_units(each.name("added"), q, doublings, 1.0)


class Covariance(ABC):
    def __init__(self, storage: Storage) -> None:
        self.b, self.storage, self.names, self.size = (
            storage.b,
            storage,
            storage.names,
            storage.size,
        )

    @abstractmethod
    def _predict(self, loops: Loops, step: Prediction) -> None:
        """With the couplings and the scatter in the covariance's units, and Q in the coarsest."""

    @abstractmethod
    def _correct(
        self, loops: Loops, label: str, H: list[Expr], R: Expr, least_S: float
    ) -> tuple[Root, list[Expr]]:
        """Returns sqrt(S), and w = P H' / sqrt(S)."""

    @abstractmethod
    def _quadratic_form(self, label: str, H: list[Expr]) -> Expr: ...

    @abstractmethod
    def factor(self, label: str, columns: int) -> Factor: ...

    def times_unit(self, name: str, i: int, value: Number) -> Expr:
        """The value times the covariance's present unit for state i."""
        return self.b.scale(name, value * self.storage.units[i], -self.storage.exponent(i))

    def over_unit(self, name: str, i: int, value: Expr, bound: float) -> Expr:
        """The value over that unit, held within ±bound."""
        if not value:
            return value
        b, storage = self.b, self.storage
        limit = self.times_unit(f"{name}_limit", i, bound)
        held = b.clamp(f"{name}_held", value, -limit, limit) / storage.units[i]
        return b.scale(name, held, storage.exponent(i), 2 * bound)

    def _per_unit(self, label: str, H: Sequence[Number]) -> list[Expr]:
        """All in one scaling, so that their products with the covariance add without shifts."""
        names, storage = [f"{label}h_{name}" for name in self.names], self.storage
        sized = [Expr.of(h * unit) for h, unit in zip(H, storage.units, strict=True)]
        return self.b.halved_alike(names, sized, [storage.exponent(i) for i in range(self.size)])

    def quadratic_form(self, label: str, H: Sequence[Number]) -> Expr:
        """H P H', as a sum of products that is not yet rounded."""
        return self._quadratic_form(label, self._per_unit(label, H))

    def sigma(self, name: str, i: int) -> Expr:
        storage = self.storage
        if self.b.scaled and not storage.is_factor:
            own = shared_square_root(self.b, "", storage.variance(i), MAX_ROOT**2)
            return self.times_unit(name, i, own)
        variance = storage.variance(i) * storage.units[i] ** 2
        return self.b.root(name, variance, 0.0, storage.exponent(i)).value(name)

    def correct(
        self,
        loops: Loops,
        label: str,
        H: Sequence[Number],
        fitted: Sequence[Expr],
        R: Expr,
        least_S: float,
    ) -> tuple[Root, list[Expr]]:
        """P -= K S K'. Returns sqrt(S), and K sqrt(S): the gain for a normalised innovation.

        `fitted` adds to H, and is per covariance unit already.
        """
        slopes = self._per_unit(label, H)
        if any(fitted):
            sums = [h + more for h, more in zip(slopes, fitted, strict=True)]
            slopes = self.b.let_alike([f"{label}slope_{name}" for name in self.names], sums)
        sqrt_S, w = self._correct(loops, label, slopes, R, least_S)
        self.b.stage(f"compute_{label}gains", "K sqrt(S) = w, in the states' own units.")
        return sqrt_S, [
            self.times_unit(f"gain_{name}", i, w[i]) for i, name in enumerate(self.names)
        ]

    def predict(self, loops: Loops, step: Prediction) -> None:
        b, names, storage, units = self.b, self.names, self.storage, self.storage.units
        Q = [b.let(f"noise_{names[i]}", q) / units[i] ** 2 for i, q in enumerate(step.Q)]
        # What one covariance unit of state j adds to state i, in the coarsest unit of i.
        flows = {}
        for i, j in dict.fromkeys([*step.couplings, *step.fitted]):
            flow = self.times_unit("", j, step.couplings.get((i, j), ZERO) / units[i])
            flow += step.fitted.get((i, j), ZERO) / units[i]
            flows[i, j] = b.let(f"{names[i]}_from_{names[j]}", flow)
        inflows = [
            sum((b.magnitude("", flow) for (row, _), flow in flows.items() if row == i), ZERO)
            + sum((b.magnitude("", term.v[i]) for term in step.scatter), ZERO) / units[i]
            for i in range(self.size)
        ]
        changes = storage.make_room(loops, inflows, Q)

        b.stage("scale_f_and_q", "F and Q, in the covariance's present units.")
        couplings = {
            (i, j): storage.in_own_units(
                f"coupling_{names[i]}_{names[j]}",
                flow,
                storage.exponent(i) - b.load(changes[j]),
                0.5,
            )
            for (i, j), flow in flows.items()
        }
        scatter = [
            Scatter(
                sign,
                [
                    storage.in_own_units(
                        f"scatter_{name}", v[i] / units[i], storage.exponent(i), 0.5
                    )
                    for i, name in enumerate(names)
                ],
            )
            for sign, v in step.scatter
        ]
        self._predict(loops, Prediction(step.decays, Q, couplings, scatter=scatter))


def f_less_identity(step: Prediction) -> dict[Index, Expr]:
    """Without its zeros."""
    G = {(i, i): -decay for i, decay in enumerate(step.decays)}
    for index, coupling in step.couplings.items():
        G[index] = G.get(index, ZERO) + coupling
    return {index: entry for index, entry in G.items() if entry}
