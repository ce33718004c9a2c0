"""A symmetric matrix, or its triangular factor, in the state: as floats or in block floating point.

In fixed point, state i has the unit max_sigma / 2**exponent, chosen so that its variance lies in
[1/16, 1). A variance can then span ten decades in 32 bits, and the step needs only shifts. The rare
change of an exponent is a routine of its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.fixed import FixedBuilder
from bms_codegen.program.ir import Field, Kind, Node, Op, Place
from bms_codegen.program.loops import Item, Loops, Pass
from bms_core.estimator.states import State

Index = tuple[int, int]
MAX_ROOT = 1.5  # of a variance in the covariance's units, between a prediction and its rescaling
_MAX_EXPONENT = 15
_Q28_PEAK = 7.9


@dataclass(frozen=True)
class Row:
    """One state, as far as storing its covariances goes."""

    state: State
    peak_noise: float  # the largest variance that one step adds
    slow: bool  # its variance changes by so little in a step that rounding would count


class Storage(ABC):
    units: list[float]  # of each state, at exponent 0
    exponents: Sequence[Item]
    room: float  # the peak that an entry may reach within a step
    least_sigma: float  # in the covariance's units, unless the variance has collapsed

    def __init__(self, b: Builder, name: str, rows: Sequence[Row], per_cell: bool, is_factor: bool):
        self.b, self.is_factor, self.size = b, is_factor, len(rows)
        self.names = [row.state.name for row in rows]
        self.max_sigmas = [row.state.max_sigma for row in rows]
        self._choose_units(name, rows, per_cell)
        self.entries = {
            (i, j): self._entry(i, j, per_cell, rows[i].slow and rows[j].slow)
            for i in range(self.size)
            for j in range(i + 1)
        }
        what = "its Cholesky factor" if is_factor else "its lower triangle"
        b.array(f"{name}covariance", f"{what}, row by row", list(self.entries.values()))
        remainders = [field.remainder for field in self.entries.values() if field.remainder]
        b.array(f"{name}remainder", "more bits, for the slow entries", remainders)

    @abstractmethod
    def _choose_units(self, name: str, rows: Sequence[Row], per_cell: bool) -> None: ...

    @abstractmethod
    def make_room(self, loops: Loops, inflows: list[Expr], noise: list[Expr]) -> Sequence[Item]:
        """Coarsen the unit of any state that a prediction could carry out of range.

        Both lists are in units of exponent 0. Returns the change of each exponent.
        """

    @abstractmethod
    def in_own_units(self, name: str, value: Expr, doublings: Expr, bound: float) -> Expr:
        """From the units of exponent 0, once `make_room` has made it fit."""

    @abstractmethod
    def needs_settling(self, loops: Loops) -> Node: ...

    @abstractmethod
    def settle(self, loops: Loops) -> Node:
        """Halve any sigma that has reached its cap. Returns whether the matrix is broken."""

    @abstractmethod
    def _set_sigma(self, each: Pass, rows: list[int], sigma: Expr) -> Expr:
        """Choose the exponent for a sigma in units of exponent 0, and return it in its own."""

    def _entry(self, i: int, j: int, per_cell: bool, slow: bool) -> Field:
        names, peak = self.names, 1.001 * self.max_sigmas[i] / self.units[i]
        name = f"l_{names[i]}_{names[j]}"
        if not self.is_factor:
            peak *= self.max_sigmas[j] / self.units[j]
            name = f"p_{names[i]}" if i == j else f"p_{names[j]}_{names[i]}"
        low = 0 if i == j and not self.is_factor else -peak
        return self.b.real_field(
            name, Place.STATE, per_cell, low, peak, "", room=self.room, loose=True, remainder=slow
        )

    def get(self, i: int, j: int) -> Expr:
        return self.b.load(self.entries[max(i, j), min(i, j)])

    def exponent(self, i: int) -> Expr:
        return self.b.load(self.exponents[i])

    def peak_sigma(self, i: int) -> float:
        return MAX_ROOT * self.max_sigmas[i] / self.units[i]

    def variance(self, i: int, unchecked: bool = False) -> Expr:
        if not self.is_factor:
            return self.b.load(self.entries[i, i], unchecked)
        row = [self.b.load(self.entries[i, j], unchecked) for j in range(i + 1)]
        if unchecked:
            row = [
                self.b.clamp("", entry, -self.peak_sigma(i), self.peak_sigma(i)) for entry in row
            ]
        return sum((entry * entry for entry in row), ZERO)

    def variances(self, loops: Loops, unchecked: bool = False) -> Sequence[Item]:
        """For a loop to pick among."""
        if not self.is_factor:
            return [self.entries[i, i] for i in range(self.size)]
        self.b.stage("sum_variances", "P = L L', on the diagonal.")
        sums = [
            self.b.let(f"variance_{name}", self.variance(i, unchecked))
            for i, name in enumerate(self.names)
        ]
        return loops.hold("variance", self.names, sums)

    def labels(self, indices: Sequence[Index]) -> list[str]:
        return [f"{self.names[j]}_{self.names[i]}" for i, j in indices]

    def fields(self, indices: Sequence[Index]) -> list[Field]:
        return [self.entries[index] for index in indices]

    def groups(self, loops: Loops, indices: Sequence[Index]) -> list[list[Index]]:
        """Entries that one loop can add to: either all have a remainder, or none has."""
        slow = [index for index in indices if self.entries[index].remainder]
        fast = [index for index in indices if index not in slow]
        return [group for group in ([list(indices)] if loops.unrolled else [fast, slow]) if group]

    def by_row_and_column(
        self, each: Pass, indices: Sequence[Index], items: Sequence[Item]
    ) -> list[Expr]:
        """What scales an entry: a factor's row, or a covariance's row and column."""
        roles = ["row"] if self.is_factor else ["row", "column"]
        return [
            each.value(role, [items[index[axis]] for index in indices])
            for axis, role in enumerate(roles)
        ]

    def reset(self, loops: Loops, sigmas: Sequence[Expr]) -> None:
        """Give each state a standard deviation, and no correlation."""
        note = "No state is correlated with another."
        for group in self.groups(loops, list(self.entries)):
            for each in loops.over("clear_covariance", note, "entry", self.labels(group)):
                self.b.store(each.field("index", self.fields(group)), 0)
        self.set_sigmas(loops, dict(enumerate(sigmas)))

    def set_sigmas(self, loops: Loops, sigmas: dict[int, Expr]) -> None:
        """Of states that are not correlated."""
        b, rows = self.b, list(sigmas)
        names = [self.names[i] for i in rows]
        held = loops.hold("start_sigma", names, [sigmas[i] / self.units[i] for i in rows])
        for group in self.groups(loops, [(i, i) for i in rows]):
            chosen = [i for i, _ in group]
            labels = [self.names[i] for i in chosen]
            for each in loops.over(
                "set_variances", "The diagonal, from each sigma.", "row", labels
            ):
                sigma = each.value("sigma", [held[rows.index(i)] for i in chosen])
                sigma = self._set_sigma(each, chosen, sigma)
                diagonal = each.field("diagonal", self.fields(group))
                b.store(diagonal, sigma if self.is_factor else sigma * sigma)


class FloatStorage(Storage):
    room, least_sigma = 0.0, 1e-9

    def _choose_units(self, name: str, rows: Sequence[Row], per_cell: bool) -> None:
        self.units, self.exponents = [1.0] * self.size, [ZERO] * self.size

    def make_room(self, loops: Loops, inflows: list[Expr], noise: list[Expr]) -> Sequence[Item]:
        return [ZERO] * self.size

    def in_own_units(self, name: str, value: Expr, doublings: Expr, bound: float) -> Expr:
        return self.b.let(name, value)

    def _set_sigma(self, each: Pass, rows: list[int], sigma: Expr) -> Expr:
        return sigma

    def _any_beyond(self, loops: Loops, variances: Sequence[Item], caps: float) -> Node:
        """Whether a variance is negative, not a number, or so many times its cap."""
        limits = [caps * sigma**2 for sigma in self.max_sigmas]

        def beyond(each: Pass) -> Node:
            variance = each.value("diagonal", variances, unchecked=caps > 1)
            return self.b.beyond(variance, each.value("limit", limits))

        note = "Each variance must be below its cap."
        return loops.union("check_variances", note, "row", self.names, beyond)

    def needs_settling(self, loops: Loops) -> Node:
        return self._any_beyond(loops, self.variances(loops), 1)

    def settle(self, loops: Loops) -> Node:
        b, indices, variances = self.b, list(self.entries), self.variances(loops, unchecked=True)
        broken = b.all_of("beyond_repair", self._any_beyond(loops, variances, 4))
        caps = [sigma**2 for sigma in self.max_sigmas]

        def factor(each: Pass) -> Expr:
            variance = each.value("diagonal", variances, unchecked=True)
            return b.select("", b.less(variance, each.value("cap", caps)), 1.0, 0.5)

        note = "A sigma that has reached its cap is to be halved."
        factors = loops.map("choose_factors", note, "factor", self.names, factor)
        for each in loops.over("scale_entries", "Apply that.", "entry", self.labels(indices)):
            entry = each.field("index", self.fields(indices))
            scale = math.prod(self.by_row_and_column(each, indices, factors), start=Expr.of(1))
            b.store(entry, b.load(entry, unchecked=True) * scale, keep_remainder=True)
        return broken


class BlockFloatStorage(Storage):
    b: FixedBuilder
    exponents: list[Field]
    room, least_sigma = _Q28_PEAK, 1 / 4

    def _choose_units(self, name: str, rows: Sequence[Row], per_cell: bool) -> None:
        self.units, self.exponents = self.max_sigmas, []
        for row in rows:
            # In the finest unit, one step's noise is still at most a quarter.
            ratio = row.state.max_sigma / (2.01 * math.sqrt(max(row.peak_noise, 1e-30)))
            span = 0, min(max(math.floor(math.log2(ratio)), 0), _MAX_EXPONENT)
            self.exponents.append(
                self.b.field(f"exponent_{row.state.name}", Place.STATE, per_cell, span, "")
            )
        units = ", ".join(f"{unit:g}" for unit in self.units)
        self.b.array(
            f"{name}exponent", f"the covariance's units are {units} over 2^exponent", self.exponents
        )

    def _max_exponent(self, each: Pass, rows: Sequence[int]) -> Expr:
        return each.value("max_exponent", [self.exponents[i].high for i in rows])

    def make_room(self, loops: Loops, inflows: list[Expr], noise: list[Expr]) -> Sequence[Item]:
        b, names, indices = self.b, self.names, list(self.entries)
        self.b.stage("size_prediction", "What the prediction adds to each sigma, at most.")
        exponents = [self.exponent(i) for i in range(self.size)]
        # Only what could exceed a quarter of the finest unit matters.
        inflows = [
            b.minimum(f"inflow_{name}", inflow, 1) if inflow.high * 2**k.high > 0.25 else ZERO
            for name, inflow, k in zip(names, inflows, exponents, strict=True)
        ]
        noise = [
            q if q.high * 4**k.high > 0.25 else ZERO for q, k in zip(noise, exponents, strict=True)
        ]
        if not any(inflows) and not any(noise):
            return [ZERO] * self.size
        held_inflows = loops.hold("inflow", names, inflows)
        held_noise = loops.hold("large_noise", names, [b.minimum("", q, 1) for q in noise])

        def coarsen(each: Pass) -> Expr:
            exponent = each.field("index", self.exponents)
            allowed = b.load(exponent)
            if inflow := each.value("inflow", held_inflows):
                allowed = b.minimum(
                    "", allowed, b.doublings_to(each.name("coupling_room"), inflow, 0.25)
                )
            if q := each.value("noise", held_noise):
                room = b.halved(each.name("noise_room"), b.doublings_to("", q, 0.25), 1)
                allowed = b.minimum("", allowed, room)
            allowed = b.maximum(each.name("new_exponent"), allowed, 0)
            change = allowed - b.load(exponent)
            if change:
                change = b.minimum(each.name("exponent_change"), change, 0)
                b.store(exponent, allowed)
            return change

        note = "Coarsen the unit of any state that the prediction could carry out of range."
        changes = loops.map("coarsen_units", note, "exponent_change", names, coarsen)
        for each in loops.over(
            "coarsen_entries", "The same entries, in the new units.", "entry", self.labels(indices)
        ):
            if count := sum(self.by_row_and_column(each, indices, changes), ZERO):
                entry = each.field("index", self.fields(indices))
                b.store(
                    entry, b.scale(each.name("coarser"), b.load(entry), count), keep_remainder=True
                )
        return changes

    def in_own_units(self, name: str, value: Expr, doublings: Expr, bound: float) -> Expr:
        return self.b.scale(name, value, doublings, bound)

    def _set_sigma(self, each: Pass, rows: list[int], sigma: Expr) -> Expr:
        most = self._max_exponent(each, rows)
        sigma, doublings = self.b.normalised(each.name("scaled"), sigma, most)
        self.b.store(each.field("row", [self.exponents[i] for i in rows]), doublings)
        return sigma

    def needs_settling(self, loops: Loops) -> Node:
        b, indices, variances = self.b, list(self.entries), self.variances(loops)
        note = "Each variance must be within its band."
        if self.is_factor:

            def out_of_band(each: Pass) -> Node:
                variance = b.clamp("", each.value("diagonal", variances), 0, 2)
                return b.reaches(b.bits_above(variance, 1 / 16), 15 / 16)

            return loops.union("check_variances", note, "row", self.names, out_of_band)
        # One comparison tests every entry against [-1, 1), and every variance against 1/16.
        entries = loops.union(
            "check_entries",
            "Each entry must be between -1 and 1.",
            "entry",
            self.labels(indices),
            lambda each: b.bits_above(each.value("index", self.fields(indices)), -1),
        )
        diagonal = loops.union(
            "check_variances",
            note,
            "row",
            self.names,
            lambda each: b.bits_above(each.value("diagonal", variances), 1 / 16),
        )
        bits = b.graph.node(Op.BIT_OR, Kind.U32, entries, diagonal)
        return b.all_of("out_of_band", b.reaches(bits, 2))

    def settle(self, loops: Loops) -> Node:
        """Double or halve each unit whose variance has left its band.

        One halving is always enough. A variance that has fallen far comes back over several steps.
        At exponent 0 the unit stays, so it is the sigma itself that is halved.
        """
        b, indices, variances = self.b, list(self.entries), self.variances(loops, unchecked=True)
        negative = b.truth(False)
        if not self.is_factor:
            bits = loops.union(
                "check_signs",
                "A negative variance cannot be mended.",
                "row",
                self.names,
                lambda each: b.bits_above(each.value("diagonal", variances, unchecked=True), 0),
            )
            negative = b.all_of("negative", b.reaches(bits, 2))

        def choose(each: Pass) -> Expr:
            variance = each.value("diagonal", variances, unchecked=True)
            field = each.field("index", self.exponents)
            exponent, most = b.load(field), self._max_exponent(each, range(self.size))
            wanted = b.band(b.clamp("", variance, 0, 2) if self.is_factor else variance)
            halvings = b.maximum(each.name("halvings"), wanted, exponent + 1 - most)
            halvings = b.known(halvings, 0, 2)
            b.store(
                field,
                b.known(b.let(each.name("next_exponent"), exponent + 1 - halvings), -1, field.high),
            )
            return halvings

        note = "Each sigma is doubled, and then halved 0, 1 or 2 times."
        halvings = loops.map("choose_exponents", note, "halvings", self.names, choose)

        def rescale(each: Pass) -> Node:
            entry, counts = (
                each.field("index", self.fields(indices)),
                self.by_row_and_column(each, indices, halvings),
            )
            moved = b.shifted_unchecked(
                each.name("rescaled"), entry, len(counts), sum(counts, ZERO)
            )
            b.write(entry, b.atom(moved)[0])  # a remainder is too small to be worth rescaling
            return b.bits_above(moved, -1)

        note = "Apply that to every entry, which must then be between -1 and 1."
        bits = loops.union("rescale_entries", note, "entry", self.labels(indices), rescale)
        return b.any_of("", negative, b.reaches(bits, 2))


def new_storage(
    b: Builder, name: str, rows: Sequence[Row], per_cell: bool, is_factor: bool
) -> Storage:
    kind = BlockFloatStorage if isinstance(b, FixedBuilder) else FloatStorage
    return kind(b, name, rows, per_cell, is_factor)
