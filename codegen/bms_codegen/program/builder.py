"""Building a program: fields, routines, and all that is the same in every arithmetic."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, Protocol

import numpy as np

from bms_codegen.program.expr import Atom, Expr, Number
from bms_codegen.program.graph import RANGES, Graph
from bms_codegen.program.ir import (
    Array,
    Column,
    Definition,
    Field,
    Function,
    Kind,
    Loop,
    Node,
    Op,
    Place,
    Stage,
    Write,
    described,
)
from bms_codegen.program.memory import Memory
from bms_codegen.program.scaling import Scaler
from bms_codegen.program.schedule import Draft
from bms_core.estimator.status import Status
from bms_core.support.numeric import Floats

_NEED_NO_NAME = Op.CONST, Op.NAMED, Op.LOAD, Op.INDEX, Op.COUNTER, Op.PARAMETER, Op.RESULT


def evenly_spaced(axis: Floats) -> bool:
    even = np.linspace(axis[0], axis[-1], len(axis))
    return bool(np.abs(axis - even).max() <= 1e-13 * np.ptp(axis))


class Root(Protocol):
    """A square root, held so that it can be divided by."""

    floored: Node  # true if the value was below its floor

    def value(self, name: str, unit: str = "") -> Expr: ...

    def divide(self, name: str, expr: Number, bound: float, clips: bool = False) -> Expr:
        """expr / root, within ±bound: by design if `clips`, else with a flag."""


class Builder(ABC):
    """Conditions are nodes, and numbers are `Expr`. Whole numbers are exact in any arithmetic."""

    scaled: bool  # whether values have a fixed point, and so need their ranges managed
    epsilon: float

    def __init__(self) -> None:
        self.fields: list[Field] = []
        self.drafts: list[Draft] = []
        self.columns: dict[tuple[str, str], Column] = {}
        self.functions: dict[str, Function] = {}
        self._axes: dict[tuple[float, ...], str] = {}
        self._status = {
            per_cell: self.field("status", Place.SCRATCH, per_cell, Kind.U32, "status flags")
            for per_cell in (False, True)
        }

    # What each arithmetic does its own way.

    @abstractmethod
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
        """`room` is the peak that sums may reach before they are held within the range."""

    @abstractmethod
    def column(
        self, table: str, name: str, values: Floats, low: float, high: float, unit: str
    ) -> Column: ...

    @abstractmethod
    def locate(self, name: str, value: Expr, axis: Floats) -> tuple[Expr, Expr, Expr]:
        """The segment of an axis that holds a value, and the weights of its lower and upper end."""

    @abstractmethod
    def share(self, name: str, a: Expr, b: Expr) -> Expr:
        """The product of two weights."""

    @abstractmethod
    def blend(self, name: str, column: Column, row: Expr, weights: dict[int, Expr]) -> Expr:
        """A mean of the entries at offsets from `row`, by weights whose sum is 1."""

    @abstractmethod
    def root(self, name: str, square: Number, floor: float, halvings: Number = 0) -> Root:
        """sqrt(max(square, floor)) / 2**halvings. The square's terms are summed unrounded."""

    @abstractmethod
    def scale(self, name: str, expr: Number, doublings: Number, bound: float | None = None) -> Expr:
        """expr * 2**doublings. Without a bound it may only shrink."""

    @abstractmethod
    def saturate(self, name: str, expr: Number, bound: float) -> Expr:
        """Hold a value that only a fault can take beyond ±bound, and flag it if so."""

    @abstractmethod
    def _compute(self, expr: Expr) -> Atom: ...

    @abstractmethod
    def _align(self, exprs: list[Expr]) -> tuple[list[Node], int]: ...

    @abstractmethod
    def _rounded(self, expr: Expr) -> Node: ...

    @abstractmethod
    def _for_field(self, field: Field, expr: Expr) -> Node: ...

    @abstractmethod
    def _sum_with_remainder(self, field: Field, name: str, change: Expr) -> Node: ...

    # Structure.

    @contextmanager
    def routine(self, name: str, note: str, per_cell: bool) -> Iterator[str]:
        self.graph = Graph()
        self._scaler = Scaler(self.graph)
        self._draft = Draft(name, note, per_cell, [Stage("", "")], [])
        self._memory = Memory(self.graph, self._draft.writes, set(self._status.values()))
        yield name
        self.drafts.append(self._draft)

    @property
    def per_cell(self) -> bool:
        """Of the routine that is being built."""
        return self._draft.per_cell

    @contextmanager
    def loop(self, name: str, note: str, loop: Loop) -> Iterator[Expr]:
        """A stage that is run `loop.count` times. Gives the counter."""
        self.stage(name, note)
        self._draft.stages[-1].loop, first = loop, self.graph.tick()
        self._memory.forget_values()
        span = 0, loop.count - 1
        yield self._expr(
            self.graph.node(Op.COUNTER, Kind.I32, detail=loop, proven=span), whole=True
        )
        self._memory.forget_values()
        self.graph.forget_since(first)
        self.stage("", "")

    def function(
        self,
        name: str,
        note: str,
        parameters: Sequence[Field],
        body: Callable[..., dict[str, Expr]],
    ) -> Function:
        """Built on first use. `body` gets a value in each field's format, and names its results."""
        if name not in self.functions:
            outer = self.graph, self._scaler
            self.graph = Graph()
            self._scaler = Scaler(self.graph)
            nodes = {
                f: self.graph.node(Op.PARAMETER, f.kind, detail=f.name, proven=(f.low, f.high))
                for f in parameters
            }
            values = body(
                *(self._expr(node, f.frac or 0, f.frac is None) for f, node in nodes.items())
            )
            atoms = {key: value.atom for key, value in values.items() if value.atom}
            results = {key: atom.node for key, atom in atoms.items()}
            fracs = {key: None if atom.whole else atom.frac for key, atom in atoms.items()}
            self.functions[name] = Function(name, note, nodes, results, fracs)
            self.graph, self._scaler = outer
        return self.functions[name]

    def call(self, name: str, function: Function, *arguments: Number) -> dict[str, Expr]:
        """Each argument is held within its parameter's range."""
        pairs = zip(function.parameters, arguments, strict=True)
        nodes = [self._fitted(parameter, argument) for parameter, argument in pairs]
        found = {}
        for key, result in function.results.items():
            span, frac = (result.low, result.high), function.fracs[key]
            if len(function.results) == 1:
                node = self.graph.node(Op.CALL, result.kind, *nodes, detail=function, proven=span)
            else:
                call = self.graph.node(
                    Op.CALL, Kind.RESULTS, *nodes, detail=function, proven=(0, 0)
                )
                call.name = call.name or name
                node = self.graph.node(Op.RESULT, result.kind, call, detail=key, proven=span)
            found[key] = self._expr(node, frac or 0, frac is None)
        return found

    def stage(self, name: str, note: str) -> None:
        self._memory.end_stage()
        self.graph.stage = len(self._draft.stages)
        self._draft.stages.append(Stage(name, note))

    def status(self, per_cell: bool | None = None) -> Field:
        return self._status[self._draft.per_cell if per_cell is None else per_cell]

    def field(
        self,
        name: str,
        place: Place,
        per_cell: bool,
        span: Kind | tuple[int, int],
        note: str,
        slot: int | None = None,
    ) -> Field:
        """A whole number or a condition: of a kind, or an int32 within a span."""
        kind, (low, high) = (span, RANGES[span]) if isinstance(span, Kind) else (Kind.I32, span)
        self.fields.append(Field(name, place, per_cell, kind, None, low, high, note, slot))
        return self.fields[-1]

    def array(self, name: str, note: str, elements: Sequence[Field]) -> None:
        """Make one C array of fields that have the same kind, place and scaling."""
        array = Array(name, note, list(elements))
        for element in elements:
            element.array = array

    # Values.

    def define(self, name: str, value: int, note: str) -> Expr:
        """A whole constant that appears in the C by its name."""
        definition = Definition(name, value, note)
        node = self.graph.node(Op.NAMED, Kind.I32, detail=definition, proven=(value, value))
        return self._expr(node, whole=True)

    def atom(self, value: Number) -> tuple[Node, int]:
        """The node that holds a value, and its fractional bits."""
        expr = self.let("", value)
        if expr.atom:
            return expr.atom.node, expr.atom.frac
        (node,), frac = self._align([expr])
        return node, frac

    def _unnamed(self, value: Expr) -> Expr:
        return self.let("", value)

    def _expr(self, node: Node, frac: int = 0, whole: bool = False) -> Expr:
        if node.op is Op.CONST:
            return Expr.of(node.low * 2.0**-frac)
        return Expr({(Atom(node, frac, whole, self._unnamed),): 1.0})

    def _named(self, name: str, unit: str, node: Node, frac: int = 0, whole: bool = False) -> Expr:
        if name and not node.name and node.op not in _NEED_NO_NAME:
            plain = whole or node.kind is Kind.REAL
            scaling = "" if plain else described(node.low, node.high, node.kind, frac)
            node.name, node.note = name, ", ".join(filter(None, (unit, scaling)))
        return self._expr(node, frac, whole)

    def let(self, name: str, value: Number, unit: str = "") -> Expr:
        expr = Expr.of(value)
        if expr.constant is not None:
            return expr
        if expr.whole and expr.peak < 2**31:
            return self._named(name, unit, self._scaler.narrow(expr, 0), whole=True)
        atom = expr.atom or self._compute(expr)
        return self._named(name, unit, atom.node, atom.frac, atom.whole)

    def let_alike(self, names: list[str], values: list[Expr]) -> list[Expr]:
        """As `let` for each, and in fixed point with one scaling for all."""
        return [self.let(name, value) for name, value in zip(names, values, strict=True)]

    def halved_alike(self, names: list[str], values: list[Expr], times: list[Expr]) -> list[Expr]:
        """The same for values that are each divided by 2**times."""
        return [self.scale(n, value, -k) for n, value, k in zip(names, values, times, strict=True)]

    def known(self, value: Expr, low: float, high: float) -> Expr:
        """Narrow a value's range to what the caller has shown it to be."""
        if value.atom:
            node, scale = value.atom.node, 2.0**value.atom.frac
            exact = node.kind is Kind.REAL
            if low > value.low:
                node.low = low if exact else math.floor(low * scale)
            if high < value.high:
                node.high = high if exact else math.ceil(high * scale)
        return value

    def whole(self, name: str, value: Number) -> Expr:
        """The nearest whole number, held within an int32."""
        expr = Expr.of(value)
        if expr.constant is not None:
            return Expr.of(round(expr.constant))
        return (
            self.let(name, expr)
            if expr.whole
            else self._named(name, "", self._rounded(expr), 0, True)
        )

    def _aligned(self, values: Sequence[Number]) -> tuple[list[Node], int, bool]:
        exprs = [Expr.of(value) for value in values]
        if all(expr.whole and expr.peak <= 2**31 for expr in exprs):
            return [self._scaler.narrow(expr, 0) for expr in exprs], 0, True
        return *self._align(exprs), False

    def _apply(self, op: Op, name: str, unit: str, *values: Number, detail: Any = None) -> Expr:
        nodes, frac, whole = self._aligned(values)
        node = self.graph.node(op, nodes[0].kind, *nodes, detail=detail)
        return self._named(name, unit, node, frac, whole)

    def minimum(self, name: str, a: Number, b: Number, unit: str = "") -> Expr:
        for first, second in ((a, b), (b, a)):
            if Expr.of(first).high <= Expr.of(second).low:
                return self.let(name, first, unit)
        return self._apply(Op.MIN, name, unit, a, b)

    def maximum(self, name: str, a: Number, b: Number, unit: str = "") -> Expr:
        for first, second in ((a, b), (b, a)):
            if Expr.of(first).low >= Expr.of(second).high:
                return self.let(name, first, unit)
        return self._apply(Op.MAX, name, unit, a, b)

    def clamp(self, name: str, value: Number, low: Number, high: Number, unit: str = "") -> Expr:
        expr = self.let("", value)
        if expr.low >= Expr.of(low).high:
            return self.minimum(name, expr, high, unit)
        if expr.high <= Expr.of(high).low:
            return self.maximum(name, expr, low, unit)
        return self._apply(Op.CLAMP, name, unit, expr, low, high)

    def wide_clamp(self, name: str, expr: Number, bound: float) -> Expr:
        """A clamp to ±bound, for a sum whose terms could be far larger than that."""
        return self.clamp(name, expr, -bound, bound)

    def magnitude(self, name: str, value: Expr, unit: str = "") -> Expr:
        if value.low >= 0 or value.high <= 0:
            return self.let(name, value if value.low >= 0 else -value, unit)
        return self._apply(Op.ABS, name, unit, value)

    def select(self, name: str, condition: Node, a: Number, b: Number, unit: str = "") -> Expr:
        if condition.op is Op.CONST or not Expr.of(a) - b:
            return self.let(name, a if condition.high else b, unit)
        nodes, frac, whole = self._aligned([a, b])
        node = self.graph.node(Op.SELECT, nodes[0].kind, condition, *nodes)
        return self._named(name, unit, node, frac, whole)

    def halved(self, name: str, whole: Expr, times: int) -> Expr:
        """A whole number over 2**times, rounded down."""
        node = self._scaler.shifted(self._scaler.narrow(whole, 0), -times)
        return self._named(name, "", node, whole=True)

    def cell_index(self, cells: int) -> Expr:
        return self._expr(self.graph.node(Op.INDEX, Kind.I32, proven=(0, cells - 1)), whole=True)

    def _axis_table(self, name: str, points: tuple[float, ...]) -> str:
        """Equal axes share a table, whatever asks for them."""
        taken = sum(table.startswith(f"{name}_axis") for table in self._axes.values())
        return self._axes.setdefault(points, f"{name}_axis" + f"_{taken + 1}" * bool(taken))

    def _shared(self, column: Column) -> Column:
        return self.columns.setdefault((column.table, column.name), column)

    def _entry(self, column: Column, row: Node, offset: int) -> Node:
        """Calibration data can change after generation, so it is held to its range."""
        span = column.low, column.high
        trusted = span if column.axes is None else RANGES.get(column.kind, (-math.inf, math.inf))
        node = self.graph.node(Op.TABLE, column.kind, row, detail=(column, offset), proven=trusted)
        if column.axes is None:
            return node
        limits = (self.graph.constant(limit, column.kind) for limit in span)
        return self.graph.node(Op.CLAMP, column.kind, node, *limits)

    def whole_entry(self, column: Column, row: Expr) -> Expr:
        return self._expr(self._entry(column, self._scaler.narrow(row, 0), 0), whole=True)

    # Conditions.

    def truth(self, value: bool) -> Node:
        return self.graph.constant(int(value), Kind.BOOL)

    def less(self, a: Number, b: Number) -> Node:
        if Expr.of(a).high < Expr.of(b).low or Expr.of(a).low >= Expr.of(b).high:
            return self.truth(Expr.of(a).high < Expr.of(b).low)
        return self.graph.node(Op.LESS, Kind.BOOL, *self._aligned([a, b])[0])

    def beyond(self, value: Expr, limit: Number) -> Node:
        """Whether a value is outside [0, limit), or not a number, whatever its range claims."""
        node, zero, top = self._aligned([value, 0.0, limit])[0]
        negative = self.graph.node(Op.LESS, Kind.BOOL, node, zero, proven=(0, 1))
        below = self.graph.node(Op.LESS, Kind.BOOL, node, top, proven=(0, 1))
        return self.any_of("", negative, self.negate(below))

    def equal(self, a: Number, b: Number) -> Node:
        if not Expr.of(a) - b:
            return self.truth(True)
        return self.graph.node(Op.EQUAL, Kind.BOOL, *self._aligned([a, b])[0])

    def negate(self, condition: Node) -> Node:
        if condition.op is Op.NOT:
            return condition.args[0]
        return self.graph.node(Op.NOT, Kind.BOOL, condition)

    def any_of(self, name: str, *conditions: Node) -> Node:
        return self._joined(Op.OR, name, False, conditions)

    def all_of(self, name: str, *conditions: Node) -> Node:
        return self._joined(Op.AND, name, True, conditions)

    def _joined(self, op: Op, name: str, neutral: bool, conditions: Sequence[Node]) -> Node:
        open_ = [c for c in conditions if c is not self.truth(neutral)] or [self.truth(neutral)]
        node = reduce(lambda a, b: self.graph.node(op, Kind.BOOL, a, b), open_)
        self._named(name, "", node, whole=True)
        return node

    def has_flag(self, field: Field, flags: Status) -> Node:
        return self.graph.node(Op.TEST, Kind.BOOL, self.read(field), self._flags(flags))

    def _flags(self, flags: Status) -> Node:
        return self.graph.constant(int(flags), Kind.U32, "flags")

    # Memory.

    def read(self, field: Field, unchecked: bool = False) -> Node:
        """`unchecked` is for the routine that mends a loose field."""
        node = self._memory.read(field, unchecked)
        self._named(field.name, "", node, field.frac or 0, field.frac is None)
        return node

    def load(self, field: Field | Number, unchecked: bool = False) -> Expr:
        if not isinstance(field, Field):
            return Expr.of(field)
        return self._expr(self.read(field, unchecked), field.frac or 0, field.frac is None)

    def write(
        self, field: Field, node: Node, combine: Op | None = None, when: Node | None = None
    ) -> None:
        if when is self.truth(False):
            return
        when = None if when is self.truth(True) else when
        self._memory.write(Write(field, node, combine, when, self.graph.tick(), self.graph.stage))

    def _within(self, field: Field, node: Node) -> Node:
        return node if field.loose else self._between(node, field.low, field.high, field.frac)

    def _between(self, node: Node, least: Any, most: Any, frac: int | None = None) -> Node:
        """A clamp in raw counts, of only the sides that the node can pass."""
        if least <= node.low and node.high <= most:
            return node
        low, high = (
            self.graph.constant(
                limit, node.kind, f"{limit / 2**frac:.6g}" if frac and limit else ""
            )
            for limit in (least, most)
        )
        if node.kind is not Kind.REAL and (node.low >= least or node.high <= most):
            op, limit = (Op.MIN, high) if node.low >= least else (Op.MAX, low)
            return self.graph.node(op, node.kind, node, limit)
        return self.graph.node(Op.CLAMP, node.kind, node, low, high)

    def _fitted(self, field: Field, value: Number) -> Node:
        if field.frac is None:
            return self._within(field, self._scaler.narrow(self.whole("", value), 0))
        return self._within(field, self._for_field(field, Expr.of(value)))

    def store(
        self, field: Field, value: Number, when: Node | None = None, keep_remainder: bool = False
    ) -> None:
        """Held within the field's range."""
        self.write(field, self._fitted(field, value), when=when)
        if field.remainder and not keep_remainder:
            self.write(field.remainder, self.graph.constant(0, field.remainder.kind), when=when)

    def gather(self, field: Field, how: Op, value: Number, when: Node | None = None) -> None:
        """Take the MIN or MAX over cells, or ADD a share that cannot overflow the field."""
        self.write(field, self._fitted(field, value), how, when)

    def add(self, field: Field, name: str, change: Number, hold: bool = True) -> Expr:
        """Add to a field, losing nothing if it has a remainder. Returns the new value."""
        node = self.read(field)
        if Expr.of(change):
            node = self._sum_with_remainder(field, name, Expr.of(change))
        node = self._within(field, node) if hold else node
        if node.op is not Op.LOAD:
            self.write(field, node)
        return self._named(name, "", node, field.frac or 0)

    def keep(self, name: str, value: Number, note: str) -> Field | Expr:
        """Hand a value on to later routines of the same call."""
        expr = self.let("", value)
        if expr.atom is None:
            return expr
        node, frac = expr.atom.node, None if expr.atom.whole else expr.atom.frac
        per_cell = self._draft.per_cell
        self.fields.append(
            Field(name, Place.SCRATCH, per_cell, node.kind, frac, node.low, node.high, note)
        )
        self.write(self.fields[-1], node)
        return self.fields[-1]

    def clear_status(self) -> None:
        self.write(self.status(), self.graph.constant(0, Kind.U32))

    def flag(self, flags: Status, when: Node) -> None:
        self.write(self.status(), self._flags(flags), Op.BIT_OR, when)
