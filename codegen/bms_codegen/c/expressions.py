"""Nodes as C expressions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bms_codegen.program.ir import Column, Definition, Field, Function, Kind, Node, Op, Place
from bms_core.estimator.status import Status

_INFIX = {
    Op.ADD: "+",
    Op.SUB: "-",
    Op.MUL: "*",
    Op.LESS: "<",
    Op.EQUAL: "==",
    Op.AND: "&&",
    Op.OR: "||",
    Op.BIT_OR: "|",
    Op.SHIFT_RIGHT: ">>",
}
_CHAINS = ({Op.ADD, Op.SUB}, {Op.AND}, {Op.OR}, {Op.BIT_OR})
_OPPOSITE = {Op.LESS: ">=", Op.EQUAL: "!="}
_HELPERS = {
    Op.MIN: "lesser",
    Op.MAX: "greater",
    Op.ABS: "magnitude",
    Op.SEARCH: "find_segment",
    Op.WRAP_LEFT: "shift_left",
}
_SUFFIXES = {Kind.I64: "_wide", Kind.REAL: "_real"}


def literal(value: Any, kind: Kind, arith: str) -> str:
    if kind is Kind.BOOL:
        return "true" if value else "false"
    if kind is Kind.U32:
        return f"{value}u" if value < 10 else f"0x{value:X}u"
    if kind is Kind.I64:
        return f"{'-' * (value < 0)}INT64_C({abs(value)})"
    if kind is Kind.I32:
        return "INT32_MIN" if value == -(2**31) else str(value)
    return f"{np.float32(value)!s}f" if arith == "float32" else repr(float(value))


class Expressions:
    """Remembers which helpers and which of the context's pointers have been used."""

    def __init__(self, arith: str, prefix: str) -> None:
        self._arith, self._prefix = arith, prefix
        self.helpers: set[str] = set()
        self.context: set[str] = set()
        self.definitions: dict[str, Definition] = {}
        self.elements: dict[Field, None] = {}  # of arrays, that are indexed by name
        self.function_needs: dict[Function, list[str]] = {}
        self.name_of: Callable[[Node], str] = lambda node: node.name

    def type_of(self, kind: Kind) -> str:
        return (
            {"float32": "float", "float64": "double"}[self._arith]
            if kind is Kind.REAL
            else kind.value
        )

    def _using(self, name: str) -> str:
        self.context.add(name)
        return name

    def place(self, field: Field) -> str:
        if field.place is Place.ARGUMENT:
            return self.call("given", self._using("soc_ppm"), self._using("cell_index"))
        if field.place in (Place.INPUT, Place.OUTPUT):
            at = self._using("cell_index") if field.per_cell else field.slot
            owner = self._using("in" if field.place is Place.INPUT else "out")
            return f"{owner}->{field.name}" + ("" if at is None else f"[{at}]")
        owners = ("state", "cell") if field.place is Place.STATE else ("shared", "scratch")
        return f"{self._using(owners[field.per_cell])}->{self._member(field)}"

    def _member(self, field: Field) -> str:
        if field.array is None:
            return field.name
        if field.pick is None:
            self.elements[field] = None
            return f"{field.array.name}[{field.name.upper()}]"
        counter, indices = field.pick.loop.counter, field.pick.indices
        return f"{field.array.name}[{f'{indices.table}[{counter}]' if indices else counter}]"

    def function_call(self, node: Node, *more: str) -> str:
        context = map(self._using, self.function_needs[node.detail])
        return f"{node.detail.name}({', '.join([*context, *map(self.use, node.args), *more])})"

    def call(self, helper: str, *args: str) -> str:
        self.helpers.add(helper)
        return f"{helper}({', '.join(args)})"

    def combined(self, op: Op, kind: Kind, *args: str) -> str:
        return self.call(_HELPERS.get(op, op.name.lower()) + _SUFFIXES.get(kind, ""), *args)

    def use(self, node: Node) -> str:
        return self.name_of(node) if node.name else self.define(node)

    def operand(self, node: Node) -> str:
        """In brackets, unless it binds as tightly as a name."""
        text, depth = self.use(node), 0
        for place, character in enumerate(text):
            depth += (character in "([") - (character in ")]")
            if depth == 0 and (
                (character == " " and node.op is not Op.CONST) or text[: place + 1] in "-!"
            ):
                return f"({text})"
        return text

    def _constant(self, node: Node) -> str:
        value, symbol = node.detail
        if symbol == "flags":
            return " | ".join(
                f"{self._prefix.upper()}_STATUS_{flag.name}" for flag in Status(value)
            )
        return literal(value, node.kind, self._arith) + f" /* {symbol} */" * bool(symbol)

    def _entry(self, column: Column, row: Node, offset: int) -> str:
        table, member = column.table, f".{column.name}" * bool(column.name)
        if column.axes is not None:
            table, member = f"{self._using('calibration')}->{column.name}", ""
        # Written from the row's address, neighbours cost no more index arithmetic.
        entry = f"{table}[{self.use(row)}]"
        entry = (f"(&{entry})[{offset}]" if offset else entry) + member
        return "(int32_t)" * column.fits_a_byte + entry

    def _infix(self, node: Node, symbol: str) -> str:
        left, right = node.args
        chained = any(node.op in chain and left.op in chain for chain in _CHAINS)
        return f"{self.use(left) if chained else self.operand(left)} {symbol} {self.operand(right)}"

    def define(self, node: Node) -> str:
        op, args, detail = node.op, node.args, node.detail
        if op is Op.CONST:
            return self._constant(node)
        if op is Op.NAMED:
            return self.definitions.setdefault(detail.name, detail).name
        if op in (Op.PARAMETER, Op.COUNTER):
            return str(detail if op is Op.PARAMETER else detail.counter)
        if op is Op.CALL:
            return self.function_call(node)
        if op is Op.RESULT:
            return f"{self.use(args[0])}.{detail}"
        if op is Op.LOAD:
            return self.place(detail[0])
        if op is Op.INDEX:
            return self._using("cell_index")
        if op is Op.TABLE:
            return self._entry(detail[0], args[0], detail[1])
        if op in (Op.SHIFT_LEFT, Op.SHIFT_RIGHT) and not args[1].high:
            return self.use(args[0])
        if op in _INFIX:
            return self._infix(node, _INFIX[op])
        if op is Op.NOT:
            (inner,) = args
            exact = inner.op in _OPPOSITE and not inner.name and inner.args[0].kind is not Kind.REAL
            return self._infix(inner, _OPPOSITE[inner.op]) if exact else f"!{self.operand(inner)}"
        if op is Op.NEG:
            return f"-{self.operand(args[0])}"
        if op is Op.SELECT:
            choices = [self.operand(arg) for arg in args[1:]]
            if node.kind is Kind.I32 and all(arg.low == arg.high for arg in args[1:]):
                choices = [f"(int32_t){choice}" for choice in choices]  # MISRA types them by size
            return f"({self.use(args[0])}) ? {choices[0]} : {choices[1]}"
        if op is Op.TEST:
            return f"({self.operand(args[0])} & ({self.use(args[1])})) != 0u"
        if op is Op.SHIFT_LEFT and args[1].op is Op.CONST:
            return f"{self.operand(args[0])} * {literal(1 << args[1].low, node.kind, self._arith)}"
        if op is Op.MUL_SHIFT and detail >= 32:
            return self.call("mul_high", *map(self.use, args)) + (
                f" >> {detail - 32}" if detail > 32 else ""
            )
        if op is Op.NARROW:
            if detail == 32:
                return self.call("high_word", self.use(args[0]))
            return self.call("narrow", f"{self.operand(args[0])} >> {detail}")
        return self._helper(node)

    def _helper(self, node: Node) -> str:
        op, texts = node.op, [self.use(arg) for arg in node.args]
        if op in (Op.SATURATE, Op.SCALE):
            texts = [*texts[:: 2 if op is Op.SATURATE else 1], f"&{self.place(node.detail)}"]
        elif op is Op.SEARCH:
            texts = [node.detail.table, str(len(node.detail.values)), *texts]
        elif op is Op.OFFSET and not node.args[1].high:
            return self.call("as_bits", texts[0])
        elif op is Op.LEADING_ZEROS and node.args[0].kind is Kind.I32:
            texts = [self.call("as_bits", texts[0])]
        elif node.detail is not None:
            texts.append(str(node.detail))
        plain = op in (Op.TO_WHOLE, Op.LOW_WORD, Op.TOP_WORD)
        return self.combined(op, Kind.I32 if plain else node.args[0].kind, *texts)
