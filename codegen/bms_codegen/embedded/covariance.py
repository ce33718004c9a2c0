"""A covariance in block floating point, and what its dense and square-root forms share.

In fixed point state i is measured in units of max_sigma * 2**-exponent, chosen so that its
variance lies in [1/16, 1). A variance can then span ten decades in 32 bits, and the step needs
only shifts. The rare change of exponent is a routine of its own. Floats need none of this.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from bms_codegen.program.builder import Builder, Root
from bms_codegen.program.expr import Expr, Number
from bms_codegen.program.fixed import FixedBuilder
from bms_codegen.program.ir import Field, Node, Place
from bms_core.estimator.states import State

Couplings = dict[tuple[int, int], Expr]  # the Jacobian less the identity, without its zeros
MAX_WHITENED = 1.5  # a gain in the state's own sigmas is at most sqrt(variance)
_FINEST = 15
_ROOM = 7.9  # Q28


@dataclass(frozen=True)
class Member:
    state: State
    peak_noise: float  # the largest variance that one step adds
    slow: bool  # its variance changes by so little in a step that rounding would count


class Covariance(ABC):
    square_root: bool

    def __init__(self, b: Builder, members: Sequence[Member], per_cell: bool) -> None:
        self.b, self.size = b, len(members)
        self.names = [member.state.name for member in members]
        self.caps = [member.state.max_sigma for member in members]
        self.units = self.caps if b.scaled else [1.0] * self.size
        self.exponents: list[Field | Expr] = [Expr.of(0)] * self.size
        self.entries: dict[tuple[int, int], Field] = {}
        for i, member in enumerate(members):
            room = self.caps[i] / (2.01 * math.sqrt(max(member.peak_noise, 1e-30)))
            finest = min(max(math.floor(math.log2(room)), 0), _FINEST)
            if b.scaled and finest:
                note = f"its unit in the covariance is {self.caps[i]:g} / 2^exponent"
                self.exponents[i] = b.field(
                    f"exponent_{self.names[i]}", Place.STATE, per_cell, (0, finest), note
                )
            for j in range(i + 1):
                self.entries[i, j] = self._entry(i, j, per_cell, member.slow and members[j].slow)

    def _entry(self, i: int, j: int, per_cell: bool, slow: bool) -> Field:
        peak = 1.001 * self.caps[i] / self.units[i]
        if self.square_root:
            name, note = f"factor_{self.names[i]}_{self.names[j]}", "Cholesky factor"
        else:
            peak *= self.caps[j] / self.units[j]
            name = (
                f"variance_{self.names[i]}"
                if i == j
                else f"covariance_{self.names[j]}_{self.names[i]}"
            )
            note = ""
        low = 0 if i == j and not self.square_root else -peak
        room = _ROOM if self.b.scaled else 0.0
        return self.b.real_field(
            name, Place.STATE, per_cell, low, peak, note, room=room, loose=True, remainder=slow
        )

    @abstractmethod
    def _propagate(self, couplings: Couplings, noise: list[Expr]) -> None:
        """P = F P F' + Q, all in the states' own units."""

    @abstractmethod
    def _correct(
        self, label: str, weights: list[Expr], noise: Expr, floor: float
    ) -> tuple[Root, list[Expr]]: ...

    @abstractmethod
    def _quadratic(self, label: str, weights: list[Expr]) -> Expr: ...

    @abstractmethod
    def _variance(self, i: int, unchecked: bool = False) -> Expr: ...

    def get(self, i: int, j: int) -> Expr:
        return self.b.load(self.entries[max(i, j), min(i, j)])

    def exponent(self, i: int) -> Expr:
        return self.b.load(self.exponents[i])

    def _per_unit(self, name: str, i: int, value: Number) -> Expr:
        """What a quantity per unit of state i comes to for one of the covariance's units."""
        return self.b.scale(name, value * self.units[i], -self.exponent(i))

    def _weights(self, label: str, weights: Sequence[Number]) -> list[Expr]:
        """All in one scaling, so that their products with the covariance add without shifts."""
        names = [f"{label}by_{name}" for name in self.names]
        sized = [Expr.of(h * unit) for h, unit in zip(weights, self.units, strict=True)]
        return self.b.halved_alike(names, sized, [self.exponent(i) for i in range(self.size)])

    def quadratic(self, label: str, weights: Sequence[Number]) -> Expr:
        """h P h', as a sum of products that is not yet rounded."""
        return self._quadratic(label, self._weights(label, weights))

    def root(self, name: str, i: int) -> Root:
        """Of the variance of state i."""
        return self.b.root(name, self._variance(i) * self.units[i] ** 2, 0.0, self.exponent(i))

    def correct(
        self, label: str, weights: Sequence[Number], noise: Expr, floor: float
    ) -> tuple[Root, list[Expr]]:
        """Apply a measurement. Returns its sigma, and each state's gain per sigma of surprise."""
        sigma, whitened = self._correct(label, self._weights(label, weights), noise, floor)
        self.b.stage(
            f"compute_{label}gains", "The gains, from the covariance's units to the states' own."
        )
        return sigma, [
            self._per_unit(f"gain_{self.names[i]}", i, w) for i, w in enumerate(whitened)
        ]

    def propagate(self, couplings: Couplings, noise: Sequence[Expr]) -> None:
        b, names = self.b, self.names
        noise = [b.let(f"noise_{names[i]}", q) / self.units[i] ** 2 for i, q in enumerate(noise)]
        if isinstance(b, FixedBuilder):
            self._make_room(b, self._spills(couplings), noise)
        scaled = couplings | {
            (i, j): b.scale(
                f"coupling_{names[i]}_{names[j]}", g, self.exponent(i), self._bound(0.5)
            )
            for (i, j), g in self._spills(couplings).items()
        }
        added = [
            b.scale(f"added_{names[i]}", q, 2 * self.exponent(i), self._bound(1.0))
            for i, q in enumerate(noise)
        ]
        self._propagate(scaled, added)

    def _spills(self, couplings: Couplings) -> Couplings:
        """How much of state i's coarsest unit one unit of state j adds."""
        return {
            (i, j): self._per_unit(f"{self.names[i]}_from_{self.names[j]}", j, g / self.units[i])
            for (i, j), g in couplings.items()
            if i != j
        }

    def _bound(self, bound: float) -> float:
        return bound if self.b.scaled else math.inf

    def _make_room(self, b: FixedBuilder, spills: Couplings, noise: list[Expr]) -> None:
        """Coarsen the unit of any state that this step could carry out of range."""
        shrinks = [Expr.of(0)] * self.size
        for i, name in enumerate(self.names):
            exponent, rooms = self.exponent(i), []
            inflow = sum((b.size("", g) for (row, _), g in spills.items() if row == i), Expr.of(0))
            if inflow.high * 2**exponent.high > 0.25:
                rooms.append(b.doublings_to(f"room_for_coupling_{name}", inflow, 0.25))
            if noise[i].high * 4**exponent.high > 0.25:
                rooms.append(
                    b.halved(f"room_for_noise_{name}", b.doublings_to("", noise[i], 0.25), 1)
                )
            if rooms and exponent:
                room = b.minimum("", rooms[0], rooms[-1]) if len(rooms) > 1 else rooms[0]
                shrinks[i] = b.minimum(f"shrink_{name}", b.maximum("", room, 0) - exponent, 0)
        for (i, j), field in self.entries.items():
            count = shrinks[i] if self.square_root else shrinks[i] + shrinks[j]
            if count:
                b.store(
                    field, b.scale(f"coarser_{field.name}", b.load(field), count), keep_rest=True
                )
        for exponent_field, count in zip(self.exponents, shrinks, strict=True):
            if count and isinstance(exponent_field, Field):
                b.store(exponent_field, b.load(exponent_field) + count)

    def unsettled(self) -> list[Node]:
        """Conditions, any of which calls for `settle`."""
        b = self.b
        variances = [
            b.let(f"new_variance_{name}", self._variance(i)) for i, name in enumerate(self.names)
        ]
        if not isinstance(b, FixedBuilder):
            return [b.beyond(v, cap**2) for v, cap in zip(variances, self.caps, strict=True)]
        if self.square_root:
            return [b.outside(15 / 16, ([variance], 1 / 16)) for variance in variances]
        entries = [self.get(i, j) for i, j in self.entries]
        return [b.all_of("out_of_band", b.outside(2, (entries, -1), (variances, 1 / 16)))]

    def settle(self) -> list[Node]:
        """Halve or double each sigma that is out of band. Returns conditions for being broken.

        No step takes a variance so far up that once is not enough; one that has fallen further
        comes back over the next steps. At the coarsest unit, it is sigma itself that is halved.
        """
        b = self.b
        variances = [
            b.let(f"variance_{name}", self._variance(i, True)) for i, name in enumerate(self.names)
        ]
        if not isinstance(b, FixedBuilder):
            factors = [
                b.select(f"factor_{name}", b.less(variance, cap**2), 1.0, 0.5)
                for name, variance, cap in zip(self.names, variances, self.caps, strict=True)
            ]
            for (i, j), field in self.entries.items():
                factor = factors[i] if self.square_root else factors[i] * factors[j]
                b.store(field, b.load(field, unchecked=True) * factor, keep_rest=True)
            return [b.beyond(v, 4 * cap**2) for v, cap in zip(variances, self.caps, strict=True)]

        halvings = []  # after one doubling
        for name, variance, kept in zip(self.names, variances, self.exponents, strict=True):
            exponent = b.load(kept)
            wanted = b.band(b.clamp("", variance, 0, 2) if self.square_root else variance)
            halvings.append(b.maximum(f"halvings_{name}", wanted, exponent + 1 - exponent.high))
            if isinstance(kept, Field):
                next_one = b.let(f"next_{kept.name}", exponent + 1 - halvings[-1])
                b.store(kept, b.known(next_one, -1, kept.high))
        moved = []
        for (i, j), field in self.entries.items():
            count = halvings[i] if self.square_root else halvings[i] + halvings[j]
            moved.append(
                b.shifted_blindly(f"moved_{field.name}", field, 2 - self.square_root, count)
            )
            b.store(field, moved[-1], keep_rest=True)
        return [b.outside(2, (moved, -1), ([] if self.square_root else variances, 0))]

    def reset(self, sigmas: dict[int, Expr]) -> None:
        """Give these states a standard deviation each, and no correlation with earlier ones."""
        b = self.b
        for i, sigma in sigmas.items():
            size, exponent = sigma / self.units[i], self.exponents[i]
            if isinstance(b, FixedBuilder) and isinstance(exponent, Field):
                size, doublings = b.normalised(f"start_{self.names[i]}", size, exponent.high)
                b.store(exponent, doublings)
            b.store(self.entries[i, i], size if self.square_root else size * size)
            for j in range(i):
                b.store(self.entries[i, j], 0)
