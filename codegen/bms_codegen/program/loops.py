"""Doing the same for each of several things, as a counted loop or unrolled.

The code that fills a loop is written once, and serves either way. Unrolled, each pass has its own
constants and ranges, so zeros fold away; as a loop, the C is short.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Column, Field, Kind, Loop, Node, Op, Pick, Place

Item = Field | Expr | float  # in a loop, fields must be of one array and the rest constants


class UnrolledPass:
    def __init__(self, b: Builder, number: int, label: str) -> None:
        self._b, self._number, self._label = b, number, label

    def name(self, stem: str) -> str:
        return f"{stem}_{self._label}"

    def field(self, role: str, fields: Sequence[Field]) -> Field:
        return fields[self._number]

    def value(self, role: str, items: Sequence[Item], unchecked: bool = False) -> Expr:
        return self._b.load(items[self._number], unchecked)


class CountedPass:
    """`role` names the table that tells the passes apart, if one is needed."""

    def __init__(self, b: Builder, loop: Loop, counter: Expr) -> None:
        self._b, self._loop, self._counter = b, loop, counter
        self._picks: dict[tuple[Field, ...], Field] = {}

    def name(self, stem: str) -> str:
        return stem

    def field(self, role: str, fields: Sequence[Field]) -> Field:
        if tuple(fields) not in self._picks:
            array = fields[0].array
            assert array
            indices = [array.elements.index(field) for field in fields]
            table = None if indices == list(range(len(fields))) else self._table(role, indices)
            remainders = [field.remainder for field in fields if field.remainder]
            if len(remainders) < len(fields):  # then the loop may scale them, but not add to them
                remainders = []
            self._picks[tuple(fields)] = replace(
                fields[0],
                name=array.name,
                low=min(field.low for field in fields),
                high=max(field.high for field in fields),
                remainder=self.field(f"{role}_remainder", remainders) if remainders else None,
                pick=Pick(self._loop, list(fields), table),
            )
        return self._picks[tuple(fields)]

    def value(self, role: str, items: Sequence[Item], unchecked: bool = False) -> Expr:
        b = self._b
        if fields := [item for item in items if isinstance(item, Field)]:
            return b.load(self.field(role, fields), unchecked)
        constants = [_constant(item) for item in items]
        if len(set(constants)) == 1:
            return Expr.of(constants[0])
        if all(constant.is_integer() for constant in constants):
            return b.whole_entry(self._table(role, [*map(int, constants)]), self._counter)
        column = b.column("", "", np.array(constants), min(constants), max(constants), "")
        return b.blend(role, self._shared(role, column), self._counter, {0: Expr.of(1)})

    def _table(self, role: str, values: list[int]) -> Column:
        return self._shared(role, Column("", "", Kind.I32, 0, values, min(values), max(values), ""))

    def _shared(self, role: str, column: Column) -> Column:
        """Loops that need the same numbers in the same role share a table."""
        table, columns = f"{role}_of_{self._loop.counter}", self._b.columns
        for number in range(1, len(columns) + 2):
            column.table = table + f"_{number}" * (number > 1)
            found = columns.setdefault((column.table, ""), column)
            if (found.kind, found.frac, found.values) == (column.kind, column.frac, column.values):
                break
        return found


Pass = UnrolledPass | CountedPass


def _constant(item: Item) -> float:
    assert not isinstance(item, Field)
    constant = Expr.of(item).constant
    assert constant is not None, "a loop picks among computed values only after `Loops.hold`"
    return constant


class Loops:
    def __init__(self, b: Builder, unrolled: bool) -> None:
        self._b, self.unrolled = b, unrolled

    def over(self, stage: str, note: str, counter: str, labels: Sequence[str]) -> Iterator[Pass]:
        """A pass for each label."""
        if self.unrolled or len(labels) < 2:
            for number, label in enumerate(labels):
                if not number:
                    self._b.stage(stage, note)
                yield UnrolledPass(self._b, number, label)
            return
        loop = Loop(counter, len(labels))
        with self._b.loop(stage, note, loop) as count:
            yield CountedPass(self._b, loop, count)

    def hold(self, name: str, labels: Sequence[str], values: Sequence[Expr]) -> Sequence[Item]:
        """Put values where a loop can pick among them."""
        if self.unrolled or all(value.constant is not None for value in values):
            return values
        low, high = min(value.low for value in values), max(value.high for value in values)
        fields = self._array(name, labels, low, high, all(value.whole for value in values))
        for field, value in zip(fields, values, strict=True):
            self._b.store(field, value)
        return fields

    def map(
        self,
        stage: str,
        note: str,
        name: str,
        labels: Sequence[str],
        compute: Callable[[Pass], Expr],
        alike: bool = False,
    ) -> Sequence[Item]:
        """A value for each row. `alike` gives them one scaling even if they are unrolled."""
        b, names, values = self._b, [], []
        for each in self.over(stage, note, "row", labels):
            value = compute(each)
            names.append(each.name(name))
            values.append(value if alike else b.let(names[-1], value))
            if isinstance(each, CountedPass):
                (value,) = b.let_alike(names, values) if alike else values
                if value.constant is not None:
                    values *= len(labels)
                    continue
                fields = self._array(name, labels, value.low, value.high, value.whole)
                b.store(each.field(name, fields), value)
                values = []
        if not values:
            return fields
        return b.let_alike(names, values) if alike and len(names) == len(values) else values

    def union(
        self,
        stage: str,
        note: str,
        counter: str,
        labels: Sequence[str],
        compute: Callable[[Pass], Node],
    ) -> Node:
        """The OR of a condition, or of a word of bits, over the passes."""
        b = self._b
        if self.unrolled or len(labels) < 2:
            nodes = [compute(each) for each in self.over(stage, note, counter, labels)]
            op = Op.OR if nodes[0].kind is Kind.BOOL else Op.BIT_OR
            return reduce(lambda a, c: b.graph.node(op, a.kind, a, c), nodes)
        total = b.field(self._unused(f"{stage}_bits"), Place.SCRATCH, b.per_cell, Kind.U32, "")
        zero, one = (b.graph.constant(bits, Kind.U32) for bits in (0, 1))
        b.write(total, zero)
        for each in self.over(stage, note, counter, labels):
            node = compute(each)
            if node.kind is Kind.BOOL:
                b.write(total, one, Op.BIT_OR, node)
            else:
                b.write(total, node, Op.BIT_OR)
        bits = b.read(total)
        return b.graph.node(Op.LESS, Kind.BOOL, zero, bits) if node.kind is Kind.BOOL else bits

    def _array(
        self, name: str, labels: Sequence[str], low: float, high: float, whole: bool
    ) -> list[Field]:
        b, name = self._b, self._unused(name)
        fields = [
            b.field(f"{name}_{label}", Place.SCRATCH, b.per_cell, (int(low), int(high)), "")
            if whole
            else b.real_field(f"{name}_{label}", Place.SCRATCH, b.per_cell, low, high, "")
            for label in labels
        ]
        b.array(name, "", fields)
        return fields

    def _unused(self, name: str) -> str:
        taken = {field.array.name if field.array else field.name for field in self._b.fields}
        names = (name + f"_{number}" * (number > 1) for number in range(1, len(taken) + 2))
        return next(each for each in names if each not in taken)
