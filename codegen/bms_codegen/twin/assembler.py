"""From a step program to the interpreter's instructions and registers."""

from collections import Counter
from typing import Any

import numpy as np

from bms_codegen.program.ir import Call, Field, Kind, Node, Op, Place, Program, Routine, Write
from bms_codegen.twin.expansion import expanded
from bms_codegen.twin.interpreter import Do

_RENAMED = {Op.BIT_OR: Do.OR, Op.MUL: Do.MUL_SHIFT, Op.MUL_WIDE: Do.MUL_SHIFT, Op.WIDEN: Do.COPY}
_PRODUCTS = Op.MUL, Op.MUL_WIDE, Op.MUL_SHIFT


def _bits(value: Any, kind: Kind) -> int:
    return int(np.float64(value).view(np.int64)) if kind is Kind.REAL else int(value)


class Assembler:
    def __init__(self, program: Program, cells: int) -> None:
        self._program, self._cells = program, cells
        self._routines = {name: expanded(routine) for name, routine in program.routines.items()}
        self._initial: list[list[int]] = []
        self._constants: dict[int, int] = {}
        self._free: list[int] = []
        self.fields = {
            field: self._register([-(field.place is Place.ARGUMENT)] * cells)
            for field in program.fields
        }
        self._index = self._register(list(range(cells)))
        self._all = self._constant(1)
        self._starts, entries = {}, [0]
        for column in program.columns:
            self._starts[column] = len(entries)
            entries += [_bits(value, column.kind) for value in column.values]
        self.tables = np.array(entries, np.int64)
        self.code = {name: self._entry(name) for name in program.entries}
        self.registers = np.array(self._initial, np.int64).ravel()

    def _register(self, lanes: list[int]) -> int:
        self._initial.append(lanes)
        return (len(self._initial) - 1) * self._cells

    def _temporary(self) -> int:
        return self._free.pop() if self._free else self._register([0] * self._cells)

    def _constant(self, bits: int) -> int:
        if bits not in self._constants:
            self._constants[bits] = self._register([bits] * self._cells)
        return self._constants[bits]

    def _emit(
        self, do: Do, result: int = 0, a: int = 0, b: int = 0, c: int = 0, number: int = 0
    ) -> None:
        self._code.append([do, result, a, b, c, number])

    def _entry(self, name: str) -> Any:
        self._code: list[list[int]] = []
        self._call(Call(name), self._all)
        return np.array(self._code, np.int32)

    def _call(self, call: Call, mask: int) -> None:
        skip = len(self._code)
        if call.guard:
            allowed, mask = mask, self._register([0] * self._cells)
            self._emit(Do.SKIP_UNLESS, mask, allowed, self.fields[call.guard])
        if call.name in self._routines:
            self._routine(self._routines[call.name], mask)
        else:
            for inner in self._program.procedures[call.name].calls:
                self._call(inner, mask)
        if call.guard:
            self._code[skip][5] = len(self._code)

    def _routine(self, routine: Routine, mask: int) -> None:
        self._emit(Do.LANES, number=self._cells if routine.per_cell else 1)
        self._mask, self._per_cell = mask, routine.per_cell
        self._places: dict[Node, int] = {}
        self._uses = Counter(arg for node in set(routine.nodes()) for arg in node.args)
        for statement in routine.statements():
            if isinstance(statement, Write):
                self._uses.update(filter(None, (statement.value, statement.when)))
        for statement in routine.statements():
            if isinstance(statement, Write):
                self._write(statement)
            else:
                self._value(statement)

    def _release(self, *nodes: Node) -> None:
        for node in nodes:
            self._uses[node] -= 1
            if not self._uses[node] and node in self._places:
                self._free.append(self._places[node])

    def _value(self, node: Node) -> int:
        """The register that holds the node, computing it if need be."""
        if node.op is Op.CONST:
            return self._constant(_bits(node.low, node.kind))
        if node.op is Op.INDEX:
            return self._index
        if node.op is Op.LOAD and not node.name:
            return self.fields[node.detail[0]]
        if node not in self._places:
            self._compute(node)
        return self._places[node]

    def _has_one_user(self, node: Node, ops: tuple[Op, ...]) -> bool:
        """Whether the node can be folded into its only user."""
        plain = node.kind is not Kind.REAL and not node.name and node not in self._places
        return plain and node.op in ops and self._uses[node] == 1

    def _fused(self, node: Node) -> tuple[Do, tuple[Node | None, ...], int] | None:
        """A product and the sum that takes it, as one instruction: a quarter fewer dispatches."""
        total, product = node.args if node.op in (Op.ADD, Op.SUB) else (None, node)
        if product is not node and not self._has_one_user(product, _PRODUCTS):
            return None
        if product.op not in _PRODUCTS or node.kind is Kind.REAL:
            return None
        a, b = product.args
        if node.op is not Op.SUB and product.detail == 32 and self._has_one_user(a, (Op.TABLE,)):
            return Do.ADD_ENTRY, (a.args[0], b, total), self._starts[a.detail[0]] + a.detail[1]
        return (
            Do.SUB_PRODUCT if node.op is Op.SUB else Do.ADD_PRODUCT,
            (a, b, total),
            product.detail or 0,
        )

    def _compute(self, node: Node) -> None:
        op, zero = node.op, self._constant(0)
        fused = self._fused(node)
        used = fused[1] if fused else node.args
        args = [self._value(arg) if arg else zero for arg in used]
        result = self._places[node] = self._temporary()
        real = Kind.REAL in (node.kind, *(arg.kind for arg in node.args))
        if fused:
            self._emit(fused[0], result, args[0], args[1], args[2], fused[2])
        elif op is Op.LOAD:
            self._emit(Do.COPY, result, self.fields[node.detail[0]])
        elif op is Op.TABLE:
            self._emit(
                Do.TABLE, result, args[0], number=self._starts[node.detail[0]] + node.detail[1]
            )
        elif op is Op.SEARCH:
            do = Do.REAL_SEARCH if real else Do.SEARCH
            self._emit(do, result, args[0], len(node.detail.values), 0, self._starts[node.detail])
        elif op in (Op.SATURATE, Op.SCALE):
            if op is Op.SCALE:
                self._emit(Do.SCALE, result, args[0], args[1])
            value, status = result if op is Op.SCALE else args[0], self.fields[node.detail]
            self._emit(Do.SATURATE, result, value, args[2], self._mask, status)
            self._spread(node.detail)
        elif op is Op.NEG and not real:
            self._emit(Do.SUB, result, zero, args[0])
        elif op is Op.NOT:
            self._emit(Do.EQUAL, result, args[0], zero)
        elif op is Op.NARROW:
            self._emit(Do.SHIFT_RIGHT, result, args[0], self._constant(node.detail))
        elif op is Op.LOW_WORD:
            self._emit(Do.OFFSET, result, args[0], zero)
        elif op is Op.LEADING_ZEROS:
            self._emit(
                Do.LEADING_ZEROS,
                result,
                args[0],
                number=64 if node.args[0].kind is Kind.I64 else 32,
            )
        else:
            other = Do.__members__.get(f"REAL_{op.name}") if real else _RENAMED.get(op)
            a, b, c = [*args, 0, 0][:3]
            self._emit(other or Do[op.name], result, a, b, c, node.detail or 0)
        self._release(*filter(None, used))

    def _spread(self, field: Field) -> None:
        if not field.per_cell:
            self._emit(Do.SPREAD, self.fields[field])

    def _write(self, write: Write) -> None:
        target, value, mask = self.fields[write.field], self._value(write.value), self._mask
        when = self._value(write.when) if write.when else None
        spare = [self._temporary(), self._temporary()]
        if when is not None and mask == self._all:
            mask = when
        elif when is not None:
            self._emit(Do.AND, spare[0], mask, when)
            mask = spare[0]
        if write.combine is Op.BIT_OR:
            self._emit(Do.OR, spare[1], target, value)
            self._emit(Do.COPY_IF, target, spare[1], mask)
        elif write.combine:
            do = Do.REAL_GATHER if write.field.kind is Kind.REAL else Do.GATHER
            self._emit(do, target, value, mask, number=Do[write.combine.name])
        else:
            self._emit(Do.COPY if mask == self._all else Do.COPY_IF, target, value, mask)
        self._spread(write.field)
        self._free += spare
        self._release(*filter(None, (write.value, write.when)))
