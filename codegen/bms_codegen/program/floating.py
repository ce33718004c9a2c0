"""float32 and float64: the same program with no scalings to manage."""

import math
from functools import reduce
from typing import Any

import numpy as np

from bms_codegen.program.builder import Builder, Root, evenly_spaced
from bms_codegen.program.expr import Atom, Expr, Number
from bms_codegen.program.ir import Column, Field, Kind, Node, Op, Place
from bms_core.support.numeric import Floats

_MAX_WHOLE = 2147483520.0  # the largest float32 that an int32 holds
_TINY_SQUARE = 1e-30


class FloatBuilder(Builder):
    scaled = False

    def __init__(self, single: bool) -> None:
        super().__init__()
        self._single = single
        self.epsilon = 2.0 ** (-24 if single else -44)

    def _round(self, value: float) -> float:
        return float(np.float32(value)) if self._single else float(value)

    def _constant(self, value: float) -> Node:
        return self.graph.constant(self._round(value), Kind.REAL)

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
        span = self._round(low), self._round(high)
        field = Field(name, place, per_cell, Kind.REAL, 0, *span, note)
        field.loose = loose
        self.fields.append(field)
        if remainder and self._single:
            reach = max(-low, high, room)
            note = "what rounding has left over"
            field.remainder = self.real_field(
                f"{name}_remainder", place, per_cell, -reach, reach, note, loose=True
            )
        return field

    def column(
        self, table: str, name: str, values: Floats, low: float, high: float, unit: str
    ) -> Column:
        rounded = [self._round(value) for value in (low, high, *values)]
        return Column(table, name, Kind.REAL, 0, rounded[2:], rounded[0], rounded[1], unit)

    def _real(self, op: Op, *args: Node, proven: Any = None) -> Node:
        return self.graph.node(op, Kind.REAL, *args, proven=proven)

    def _node(self, expr: Expr) -> Node:
        parts = []
        for factors, coefficient in expr.terms.items():
            nodes = [self._real(Op.TO_REAL, a.node) if a.whole else a.node for a in factors]
            if abs(coefficient) != 1 or not nodes:
                nodes.append(self._constant(abs(coefficient)))
            parts.append((coefficient < 0, reduce(lambda a, b: self._real(Op.MUL, a, b), nodes)))
        if expr.constant is not None:
            return self._constant(expr.constant)
        parts.sort(key=lambda part: part[0])
        total = self._real(Op.NEG, parts[0][1]) if parts[0][0] else parts[0][1]
        for negative, node in parts[1:]:
            total = self._real(Op.SUB if negative else Op.ADD, total, node)
        return total

    def _compute(self, expr: Expr) -> Atom:
        return Atom(self._node(expr), 0, False, self._unnamed)

    def _align(self, exprs: list[Expr]) -> tuple[list[Node], int]:
        return [self._node(expr) for expr in exprs], 0

    def _held(self, node: Node, low: float, high: float) -> Node:
        """Always emitted, because ranges are only approximate here. It also stops a NaN."""
        limits = self._constant(low), self._constant(high)
        return self._real(Op.CLAMP, node, *limits, proven=(limits[0].low, limits[1].high))

    def _truncated(self, node: Node, low: float, high: float) -> Node:
        held = self._held(node, low, high)
        return self.graph.node(Op.TO_WHOLE, Kind.I32, held, proven=(int(held.low), int(held.high)))

    def _rounded(self, expr: Expr) -> Node:
        low, high = max(expr.low, -_MAX_WHOLE), min(expr.high, _MAX_WHOLE)
        value = self._node(self.let("", expr))
        half = self._constant(0.5)
        if low < 0:
            negative = self.graph.node(Op.LESS, Kind.BOOL, value, self._constant(0.0))
            half = self._real(Op.SELECT, negative, self._constant(-0.5), half)
        return self._truncated(self._real(Op.ADD, value, half), math.floor(low), math.ceil(high))

    def _for_field(self, field: Field, expr: Expr) -> Node:
        node = self._node(expr)
        stored = field.place is Place.STATE and not field.loose and node.op is not Op.CONST
        return (
            self._held(node, field.low, field.high) if stored and node.op is not Op.CLAMP else node
        )

    def _sum_with_remainder(self, field: Field, name: str, change: Expr) -> Node:
        value, step = self.read(field), self._node(change)
        if not field.remainder:
            return self._real(Op.ADD, value, step)
        # Kahan's summation.
        step = self._real(Op.ADD, step, self.read(field.remainder), proven=(step.low, step.high))
        self._named(f"{name}_change", "", step)
        total = self._real(Op.ADD, value, step)
        self._named(f"{name}_sum", "", total)
        self.write(field.remainder, self._real(Op.SUB, step, self._real(Op.SUB, total, value)))
        return total

    def saturate(self, name: str, expr: Number, bound: float) -> Expr:
        return self.known(self.let(name, expr), -bound, bound)

    def scale(self, name: str, expr: Number, doublings: Number, bound: float | None = None) -> Expr:
        value = Expr.of(expr) * 2.0 ** Expr.of(doublings).high
        return self.let(name, value) if bound is None else self.saturate(name, value, bound)

    def root(self, name: str, square: Number, floor: float, halvings: Number = 0) -> Root:
        return _FloatRoot(self, name, Expr.of(square), max(floor, _TINY_SQUARE))

    def locate(self, name: str, value: Expr, axis: Floats) -> tuple[Expr, Expr, Expr]:
        segments = len(axis) - 1
        if evenly_spaced(axis):
            scaled = (value - axis[0]) * (segments / (axis[-1] - axis[0]))
            position = self._held(self._node(scaled), 0, segments)
            after = self._named(f"{name}_position", "segments", position)
            row = self._named(
                f"{name}_segment", "", self._truncated(position, 0, segments - 1), whole=True
            )
            after = self.saturate(f"{name}_after", after - row, 1.0)
        else:
            table = self._axis_table(name, tuple(axis))
            starts = self._shared(self.column(table, "", axis[:-1], axis[0], axis[-2], ""))
            inverses = 1 / np.diff(axis)
            slopes = self._shared(
                self.column(f"{table}_inverse_width", "", inverses, 0, inverses.max(), "")
            )
            held = self._held(self._node(value), axis[0], axis[-1])
            index = self.graph.node(
                Op.SEARCH, Kind.I32, held, detail=starts, proven=(0, segments - 1)
            )
            past = self._named(f"{name}_held", "", held) - self._expr(self._entry(starts, index, 0))
            row = self._named(f"{name}_segment", "", index, whole=True)
            after = self.saturate(
                f"{name}_after", past * self._expr(self._entry(slopes, index, 0)), 1.0
            )
        return row, self.let(f"{name}_before", 1 - after), after

    def share(self, name: str, a: Expr, b: Expr) -> Expr:
        return self.let(name, a * b)

    def blend(self, name: str, column: Column, row: Expr, weights: dict[int, Expr]) -> Expr:
        index = self._scaler.narrow(row, 0)
        entries = (
            weight * self._expr(self._entry(column, index, k)) for k, weight in weights.items()
        )
        node = self._node(sum(entries, Expr.of(0)))
        node.low, node.high = column.low, column.high
        return self._named(name, column.unit, node)


class _FloatRoot:
    def __init__(self, b: FloatBuilder, name: str, square: Expr, floor: float) -> None:
        self._b = b
        node, least = b._node(b.let(f"{name}_square", square)), b._constant(floor)
        self.floored = b.negate(b.graph.node(Op.LESS, Kind.BOOL, least, node, proven=(0, 1)))
        node = b._real(Op.MAX, node, least)
        self._square = b._named(f"{name}_floored", "", node)
        inverse = b._real(Op.INVERSE_ROOT, node, proven=(0.0, node.low**-0.5))
        self._inverse = b._named(f"{name}_inverse", "", inverse)

    def value(self, name: str, unit: str = "") -> Expr:
        return self._b.saturate(name, self._square * self._inverse, math.sqrt(self._square.high))

    def divide(self, name: str, expr: Number, bound: float, clips: bool = False) -> Expr:
        if clips:
            return self._b.clamp(name, expr * self._inverse, -bound, bound)
        return self._b.saturate(name, expr * self._inverse, bound)
