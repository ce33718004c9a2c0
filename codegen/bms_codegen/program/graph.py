"""Making nodes: equal ones are shared, and each gets the exact range of its result."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

from bms_codegen.program.ir import Kind, Node, Op

RANGES = {
    Kind.BOOL: (0, 1),
    Kind.I32: (-(2**31), 2**31 - 1),
    Kind.U32: (0, 2**32 - 1),
    Kind.I64: (-(2**63), 2**63 - 1),
}

# Each of these is monotonic in every argument, so the extremes lie at the corners.
_MONOTONIC: dict[Op, Callable[..., Any]] = {
    Op.ADD: lambda _, a, b: a + b,
    Op.SUB: lambda _, a, b: a - b,
    Op.MUL: lambda _, a, b: a * b,
    Op.MUL_WIDE: lambda _, a, b: a * b,
    Op.MUL_SHIFT: lambda shift, a, b: (a * b) >> shift,
    Op.NEG: lambda _, a: -a,
    Op.MIN: lambda _, a, b: min(a, b),
    Op.MAX: lambda _, a, b: max(a, b),
    Op.CLAMP: lambda _, a, low, high: min(max(a, low), high),
    Op.SATURATE: lambda _, a, low, high: min(max(a, low), high),
    Op.SELECT: lambda _, condition, a, b: a if condition else b,
    Op.SHIFT_LEFT: lambda _, a, count: a << count,
    Op.SHIFT_RIGHT: lambda _, a, count: a >> count,
    Op.WIDEN: lambda _, a: a,
    Op.NARROW: lambda shift, a: a >> shift,
    Op.JOIN: lambda _, high, low: (high << 32) + low,
    Op.LESS: lambda _, a, b: int(a < b),
    Op.NOT: lambda _, a: 1 - a,
    Op.AND: lambda _, a, b: a & b,
    Op.OR: lambda _, a, b: a | b,
    Op.TO_REAL: lambda _, a: float(a),
}


def fits(kind: Kind, low: Any, high: Any) -> bool:
    return kind not in RANGES or bool(RANGES[kind][0] <= low and high <= RANGES[kind][1])


class Graph:
    """The nodes of one routine, in the order of their making."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self._clock = 0
        self.stage = 0

    def tick(self) -> int:
        self._clock += 1
        return self._clock

    def forget_since(self, order: int) -> None:
        """Nodes made since then, as in a loop's body, will not be shared with later ones."""
        self._nodes = {
            key: node for key, node in self._nodes.items() if node.order < order or not key[2]
        }

    def has(self, op: Op, kind: Kind, *args: Node) -> bool:
        return (op, kind, args, None) in self._nodes

    def constant(self, value: Any, kind: Kind = Kind.I32, symbol: str = "") -> Node:
        return self.node(Op.CONST, kind, detail=(value, symbol), proven=(value, value))

    def node(self, op: Op, kind: Kind, *args: Node, detail: Any = None, proven: Any = None) -> Node:
        """`proven` bounds the result where the caller knows more than the arguments' ranges."""
        key = op, kind, args, detail
        if key not in self._nodes:
            low, high = proven or _bounds(op, kind, args, detail)
            if not fits(kind, low, high):
                raise OverflowError(f"{op.name} would not fit {kind.value}")
            if low == high and _may_fold(op, kind, args):
                return self.constant(low, kind)
            self._nodes[key] = Node(op, kind, args, detail, low, high, self.tick(), self.stage)
        return self._nodes[key]


def _may_fold(op: Op, kind: Kind, args: tuple[Node, ...]) -> bool:
    """Whether a node with only one possible value may be replaced by that value."""
    keeps_name = op is Op.NAMED or (op is Op.NEG and args[0].op is Op.NAMED)
    return kind in RANGES and op not in (Op.CONST, Op.SATURATE) and not keeps_name


def _bounds(op: Op, kind: Kind, args: tuple[Node, ...], detail: Any) -> tuple[Any, Any]:
    if op is Op.ABS:
        return max(args[0].low, -args[0].high, 0), args[0].peak
    if op is Op.LEADING_ZEROS:
        width = 64 if args[0].kind is Kind.I64 else 32
        return width - args[0].high.bit_length(), width - args[0].low.bit_length()
    if op not in _MONOTONIC:
        return RANGES[kind]
    corners: Iterable[tuple[Any, ...]] = product(*((arg.low, arg.high) for arg in args))
    if len(args) == 2 and args[0] is args[1] and op in (Op.MUL, Op.MUL_WIDE, Op.MUL_SHIFT):
        corners = [(size, size) for size in _bounds(Op.ABS, kind, args, None)]
    results = [_MONOTONIC[op](detail, *corner) for corner in corners]
    return min(results), max(results)
