"""Fixed point: every value is an int32 whose scaling follows from its range."""

import math

import numpy as np

from bms_codegen.program.builder import Builder, Root, evenly_spaced
from bms_codegen.program.expr import Atom, Expr, Number
from bms_codegen.program.fixed_root import FixedRoot
from bms_codegen.program.graph import RANGES
from bms_codegen.program.ir import Column, Field, Kind, Node, Op, Place, Write
from bms_codegen.program.scaling import ALMOST_ONE, finest_frac, sum_frac
from bms_core.support.numeric import Floats


class FixedBuilder(Builder):
    scaled = True
    epsilon = 2.0**-28

    def real_field(
        self,
        name: str,
        place: Place,
        per_cell: bool,
        low: float,
        high: float,
        note: str,
        *,
        room: float = 0.0,
        remainder: bool = False,
        loose: bool = False,
    ) -> Field:
        frac = finest_frac(max(-low, high, room))
        span = math.floor(low * 2.0**frac), math.ceil(high * 2.0**frac)
        field = self.field(name, place, per_cell, span, note)
        field.frac, field.loose = frac, loose
        if remainder:
            field.remainder = self.field(
                f"{name}_remainder", place, per_cell, Kind.U32, "32 more bits"
            )
        return field

    def column(
        self, table: str, name: str, values: Floats, low: float, high: float, unit: str
    ) -> Column:
        frac = finest_frac(max(-low, high))
        raw = [round(value * 2.0**frac) for value in (low, high, *values)]
        return Column(table, name, Kind.I32, frac, raw[2:], raw[0], raw[1], unit)

    def _compute(self, expr: Expr) -> Atom:
        frac = self._scaler.cheapest_frac(expr)
        return Atom(self._scaler.narrow(expr, frac), frac, False, self._unnamed)

    def _align(self, exprs: list[Expr]) -> tuple[list[Node], int]:
        finest = min((sum_frac(expr) for expr in exprs if expr), default=0)
        own = [self._scaler.cheapest_frac(expr) for expr in exprs if expr.constant is None]
        # A constant needs bits of its own, unless it lies on the others' grid.
        frac = min(finest, max(own, default=finest))
        if frac < finest - 6 and any(
            not (e.terms.get((), 0.0) * 2.0**frac).is_integer() for e in exprs
        ):
            frac = finest
        return [self._scaler.narrow(expr, frac) for expr in exprs], frac

    def _rounded(self, expr: Expr) -> Node:
        expr += 0.5
        if sum_frac(expr) >= 5:
            frac = self._scaler.cheapest_frac(expr, spare_bits=sum_frac(expr) - 5)
            return self._scaler.shifted(self._scaler.narrow(expr, frac), -frac)
        frac = min(max(self._scaler.wide_frac(expr), 1), 62)
        low, high = (limit << frac for limit in RANGES[Kind.I32])
        wide = self._between_wide(self._scaler.wide(expr, frac), low, high)
        return self.graph.node(Op.NARROW, Kind.I32, wide, detail=frac)

    def _between_wide(self, node: Node, low: int, high: int) -> Node:
        if node.low < low:
            node = self.graph.node(Op.MAX, Kind.I64, node, self.graph.constant(low, Kind.I64))
        if node.high > high:
            node = self.graph.node(Op.MIN, Kind.I64, node, self.graph.constant(high, Kind.I64))
        return node

    def _for_field(self, field: Field, expr: Expr) -> Node:
        frac = field.frac or 0
        if expr and sum_frac(expr) < frac:
            expr = self.clamp("", expr, field.low * 2.0**-frac, field.high * 2.0**-frac)
        return self._scaler.narrow(expr, frac)

    def _sum_with_remainder(self, field: Field, name: str, change: Expr) -> Node:
        graph, frac, value = self.graph, field.frac or 0, self.load(field)
        room = 0.99 * (2.0 ** (31 - frac) - value.peak)
        if field.loose:  # a later change within the same routine needs room too
            room = min(room, 0.55 * 2.0 ** (31 - frac))
        if field.loose and _reach(change) > room:
            change = self.saturate(f"{name}_change", change, room)
        if not field.remainder:
            return self._scaler.narrow(value + change, frac)
        if _reach(change) > room:  # the sum is then held to a narrower range than this anyway
            step, step_frac = self._held_wide(f"{name}_change", change, room)
            step = self._scaler.shifted(step, frac + 32 - step_frac)
        else:
            step = self._scaler.wide(change, frac + 32)
        # These nodes are never computed: making them shows that the sum fits, and gives its range.
        start = graph.node(Op.JOIN, Kind.I64, self.read(field), self.read(field.remainder))
        total = graph.node(
            Op.NARROW, Kind.I32, graph.node(Op.ADD, Kind.I64, start, step), detail=32
        )
        write = Write(field, step, Op.ACCUMULATE, None, graph.tick(), graph.stage)
        self._memory.write(write, total)
        return self.read(field)

    def _held_wide(self, name: str, expr: Expr, bound: float) -> tuple[Node, int]:
        frac = self._scaler.wide_frac(expr)
        node = self._scaler.wide(expr, frac)
        self._named(name, "", node, frac)
        limit = int(bound * 2.0**frac)
        return self._between_wide(node, -limit, limit), frac

    def wide_clamp(self, name: str, expr: Number, bound: float) -> Expr:
        frac = finest_frac(bound)
        if Expr.of(expr).constant is not None or sum_frac(Expr.of(expr)) >= frac:
            return self.clamp(name, expr, -bound, bound)
        node, wide_frac = self._held_wide(
            name and f"{name}_wide", Expr.of(expr) + 2.0 ** (-frac - 1), bound
        )
        frac = min(frac, wide_frac - 1)
        node = self.graph.node(Op.NARROW, Kind.I32, node, detail=wide_frac - frac)
        return self._named(name, "", node, frac)

    def saturate(self, name: str, expr: Number, bound: float) -> Expr:
        value = self.let("", expr)
        if value.peak <= bound:
            return self.let(name, value)
        return self._apply(Op.SATURATE, name, "", value, -bound, bound, detail=self.status())

    def scale(self, name: str, expr: Number, doublings: Number, bound: float | None = None) -> Expr:
        value, count = Expr.of(expr), Expr.of(doublings)
        if not value:
            return value
        if count.constant is not None:
            value *= 2.0**count.constant
            return self.let(name, value) if bound is None else self.saturate(name, value, bound)
        node, frac = self.atom(value)
        if bound is None or value.peak * 2.0**count.high <= bound:
            # Shift from the largest that it can be, so that no bit is lost before it must be.
            down = self.minimum("", count.high - count, 31)
            node = self.graph.node(Op.SHIFT_RIGHT, Kind.I32, node, self._scaler.narrow(down, 0))
            return self._named(name, "", node, frac - int(count.high))
        new_frac = finest_frac(bound)
        limit = math.floor(bound * 2.0**new_frac)
        counts = self._scaler.narrow(self.clamp("", count + (new_frac - frac), -31, 31), 0)
        span = -limit * (node.low < 0), limit * (node.high > 0)
        args = node, counts, self.graph.constant(limit)
        node = self.graph.node(Op.SCALE, Kind.I32, *args, detail=self.status(), proven=span)
        return self._named(name, "", node, new_frac)

    def let_alike(self, names: list[str], values: list[Expr]) -> list[Expr]:
        frac = self._scaler.cheapest_frac(*filter(None, values)) if any(values) else 0
        # Each product is rounded down, and on a flat OCV that bias would show in the SOC.
        nodes = [self._scaler.narrow(v + len(v.terms) // 2 * 2.0**-frac, frac) for v in values]
        return [self._named(name, "", node, frac) for name, node in zip(names, nodes, strict=True)]

    def halved_alike(self, names: list[str], values: list[Expr], times: list[Expr]) -> list[Expr]:
        frac, halved = min((sum_frac(value) for value in values if value), default=0), []
        for name, value, count in zip(names, values, times, strict=True):
            node = self._scaler.narrow(value, frac)
            if count:
                node = self.graph.node(
                    Op.SHIFT_RIGHT, Kind.I32, node, self._scaler.narrow(count, 0)
                )
            halved.append(self._named(name, "", node, frac))
        return halved

    def shifted_unchecked(self, name: str, field: Field, up: int, down: Expr) -> Expr:
        """A loose field, shifted up and then down. It may wrap, so the caller must check it."""
        args = self.read(field, unchecked=True), self.graph.constant(up)
        lifted = self.graph.node(Op.WRAP_LEFT, Kind.I32, *args)
        node = self.graph.node(Op.SHIFT_RIGHT, Kind.I32, lifted, self._scaler.narrow(down, 0))
        return self._named(name, "", node, field.frac or 0)

    def band(self, value: Expr) -> Expr:
        """0 for a value below 1/16; 1 from there to 1; 2 for a larger or a negative one."""
        graph = self.graph
        node = self._scaler.narrow(value, 28)
        bits = graph.node(Op.OFFSET, Kind.U32, node, graph.constant(0, Kind.U32))
        bits = graph.node(Op.BIT_OR, Kind.U32, bits, graph.constant(2**20, Kind.U32))
        zeros = graph.node(Op.LEADING_ZEROS, Kind.I32, bits, proven=(0, 11))
        return 2 - self.halved("", self._expr(zeros, whole=True), 2)

    def normalised(self, name: str, value: Expr, most: Expr) -> tuple[Expr, Expr]:
        """A value from 0 to 1, doubled as often as keeps it below 1, and how often that was."""
        held = self.clamp("", self._expr(self._scaler.narrow(value, 30), 30), 0, 1 - 2**-30)
        node = self._scaler.narrow(self.let(f"{name}_held", held), 30)
        count = self.minimum(f"{name}_doublings", self.doublings_to("", held, 1), most)
        args = node, self._scaler.narrow(count, 0)
        doubled = self.graph.node(Op.SHIFT_LEFT, Kind.I32, *args, proven=(0, 2**30 - 1))
        return self._named(name, "", doubled, 30), count

    def boosted(self, names: list[str], values: list[Expr], most: int) -> tuple[list[Expr], Expr]:
        """Values in one scaling, doubled as often as their sum of sizes leaves room for."""
        total = self.let(
            "boost_sum", sum((self.magnitude("", value) for value in values), Expr.of(0))
        )
        peak = 2.0 ** math.floor(math.log2(max(value.peak for value in values)))
        count = self.clamp("boost", self.doublings_to("", total, peak), 0, most)
        doubled = []
        for name, value in zip(names, values, strict=True):
            if value:
                node, frac = self.atom(value)
                limit = min(max(node.peak, math.ceil(peak * 2.0**frac)), node.peak << most)
                args = node, self._scaler.narrow(count, 0)
                node = self.graph.node(Op.SHIFT_LEFT, Kind.I32, *args, proven=(-limit, limit))
                value = self._named(name, "", node, frac)
            doubled.append(value)
        return doubled, count

    def doublings_to(self, name: str, value: Expr, limit: float) -> Expr:
        """How often a positive value can double and stay below `limit`, a power of two."""
        node, frac = self.atom(value)
        if node.low < 1:
            node = self.graph.node(Op.MAX, Kind.I32, node, self.graph.constant(1))
        zeros = self._expr(self.graph.node(Op.LEADING_ZEROS, Kind.I32, node), whole=True)
        return self.let(name, zeros + (frac - 32 + round(math.log2(limit))))

    def bits_above(self, value: Expr, low: float) -> Node:
        """value - low in unsigned Q28, so that a value below `low` wraps to a large one."""
        lift = self.graph.constant(round(-low * 2.0**28) % 2**32, Kind.U32)
        return self.graph.node(Op.OFFSET, Kind.U32, self._scaler.narrow(value, 28), lift)

    def reaches(self, bits: Node, span: float) -> Node:
        """Whether `bits_above` is `span` or more. For a power of two, several may be ORed first."""
        top = self.graph.constant(round(span * 2.0**28) - 1, Kind.U32)
        return self.graph.node(Op.LESS, Kind.BOOL, top, bits)

    def root(self, name: str, square: Number, floor: float, halvings: Number = 0) -> Root:
        return FixedRoot(self, name, Expr.of(square), floor, Expr.of(halvings))

    def locate(self, name: str, value: Expr, axis: Floats) -> tuple[Expr, Expr, Expr]:
        graph, segments = self.graph, len(axis) - 1
        if len(value.terms) == 1 and len(factors := next(iter(value.terms))) == 1:
            axis, value = axis / value.terms[factors], Expr({factors: 1.0})  # spares a product
        if evenly_spaced(axis):
            reach = axis[-1] - axis[0]
            if value.peak > 16 * np.abs(axis).max():
                value = self.clamp("", value, math.floor(axis[0]), math.ceil(axis[-1]))
            scaled = (value - axis[0]) * (segments / reach)
            frac = min(sum_frac(scaled), finest_frac(segments))
            position = self._scaler.narrow(scaled, frac)
            position = self._between(position, 0, min((segments << frac) - 1, ALMOST_ONE), frac)
            self._named(f"{name}_position", "segments", position, frac)
            row = self._scaler.shifted(position, -frac)
            after = graph.node(Op.FRACTION, Kind.I32, position, detail=frac, proven=(0, ALMOST_ONE))
        else:
            row, after = self._search(name, value, axis)
        before = graph.node(Op.SUB, Kind.I32, graph.constant(ALMOST_ONE, symbol="1"), after)
        return (
            self._named(f"{name}_segment", "", row, whole=True),
            self._named(f"{name}_before", "", before, 31),
            self._named(f"{name}_after", "", after, 31),
        )

    def _search(self, name: str, value: Expr, axis: Floats) -> tuple[Node, Node]:
        graph, (node, frac) = self.graph, self.atom(value)
        if frac > (finest := finest_frac(2 * max(np.abs(axis).max(), value.peak))):
            node, frac = self._scaler.shifted(node, finest - frac), finest
        points = [round(point * 2.0**frac) for point in axis]
        widths = np.diff(points).tolist()
        if min(widths) < 1:
            raise OverflowError(f"the breakpoints of {name} are too close together")
        shift = min(widths).bit_length() - 1
        inverses = [((1 << (31 + shift)) - 1) // width for width in widths]
        table = self._axis_table(name, (frac, *points))
        starts = self._shared(
            Column(table, "", Kind.I32, frac, points[:-1], points[0], points[-2], "")
        )
        slopes = self._shared(
            Column(
                f"{table}_inverse_width",
                "",
                Kind.I32,
                31 + shift - frac,
                inverses,
                0,
                max(inverses),
                "",
            )
        )
        held = self._between(node, points[0], points[-1], frac)
        self._named(f"{name}_held", "", held, frac)
        row = graph.node(Op.SEARCH, Kind.I32, held, detail=starts, proven=(0, len(widths) - 1))
        past = graph.node(
            Op.SUB, Kind.I32, held, self._entry(starts, row, 0), proven=(0, max(widths))
        )
        op, detail = (Op.MUL_SHIFT, shift) if shift else (Op.MUL, None)
        inverse = self._entry(slopes, row, 0)
        return row, graph.node(op, Kind.I32, past, inverse, detail=detail, proven=(0, ALMOST_ONE))

    def share(self, name: str, a: Expr, b: Expr) -> Expr:
        (left, left_frac), (right, right_frac) = self.atom(a), self.atom(b)
        node = self.graph.node(Op.MUL_SHIFT, Kind.I32, left, right, detail=32)
        return self._named(name, "", node, left_frac + right_frac - 32)

    def blend(self, name: str, column: Column, row: Expr, weights: dict[int, Expr]) -> Expr:
        graph, index = self.graph, self._scaler.narrow(row, 0)
        if len(weights) == 1:
            return self._named(name, column.unit, self._entry(column, index, 0), column.frac)
        parts, lost = [], 0
        for offset, weight in weights.items():
            node, frac = self.atom(weight)
            entry, lost = self._entry(column, index, offset), 32 - frac
            parts.append(graph.node(Op.MUL_SHIFT, Kind.I32, entry, node, detail=32))
        # The weights sum to just under 1, and each product is rounded down.
        low, high = (column.low >> lost) - 3 * len(parts), (column.high >> lost) + 2 * len(parts)
        low = max(low, 0) if column.low >= 0 else low
        total = parts[0]
        for part in parts[1:]:
            span = (low, high) if part is parts[-1] else (min(low, 0), max(high, 0))
            total = graph.node(Op.ADD, Kind.I32, total, part, proven=span)
        return self._named(name, column.unit, total, column.frac - lost)


def _reach(expr: Expr) -> float:
    return sum(Expr({factors: size}).peak for factors, size in expr.terms.items())
