"""Square roots in fixed point, with no division: one inverse root serves every quotient."""

import copy
import math

from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import Expr, Number
from bms_codegen.program.ir import Kind, Node, Op
from bms_codegen.program.scaling import ALMOST_ONE, finest_frac, sum_frac

_ENOUGH_COUNTS = 2**17


class FixedRoot:
    """square = mantissa / 4**exponent, with the mantissa in [1/4, 1), where a table starts it."""

    def __init__(self, b: Builder, name: str, square: Expr, floor: float, halvings: Expr) -> None:
        self._b, self._name, graph = b, name, b.graph
        node, frac = self._sum(square, floor)
        b._named(f"{name}_square", "", node, frac)
        width, least = 63 if node.kind is Kind.I64 else 31, max(math.floor(floor * 2.0**frac), 1)
        if least >> 32:  # then the high word alone decides, and is never zero
            lead = self._at_least(graph.node(Op.NARROW, Kind.I32, node, detail=32), least >> 32)
            node = graph.node(Op.JOIN, Kind.I64, lead, graph.node(Op.LOW_WORD, Kind.U32, node))
        else:
            lead = node = self._at_least(node, least)
        zeros = b._expr(graph.node(Op.LEADING_ZEROS, Kind.I32, lead), whole=True)
        half = b.halved(f"{name}_exponent", zeros - 1, 1)
        op = Op.SHIFT_LEFT if width == 31 else Op.TOP_WORD
        shift = b._scaler.narrow(2 * half, 0)
        mantissa = graph.node(op, Kind.I32, node, shift, proven=(2**29, ALMOST_ONE))
        b._named(f"{name}_mantissa", "", mantissa, 31)
        self._inverse = graph.node(
            Op.INVERSE_ROOT, Kind.I32, mantissa, proven=(2**30 - 64, ALMOST_ONE)
        )
        b._named(f"{name}_inverse", "", self._inverse, 30)
        root = graph.node(
            Op.MUL_SHIFT, Kind.I32, mantissa, self._inverse, detail=32, proven=(2**28 - 64, 2**29)
        )
        self._root = b._named(f"{name}_root", "", root, 29)
        self._doublings = half + (frac - width) // 2 + halvings  # of the inverse

    def _sum(self, square: Expr, floor: float) -> tuple[Node, int]:
        """With an odd number of fractional bits, and in 32 bits if the floor leaves enough."""
        scaler = self._b._scaler
        if square.atom:
            node, frac = square.atom.node, square.atom.frac
            left = 0 if frac % 2 else 1 if node.peak < 2**30 else -1
            return scaler.shifted(node, left), frac + left
        frac = (sum_frac(square) - 1) | 1
        if square.terms.get((), floor) * 2.0**frac >= _ENOUGH_COUNTS:
            return scaler.narrow(square, frac), frac
        frac = scaler.wide_frac(square)
        frac += 0 if frac % 2 else 1 if frac < sum_frac(square, 63) else -1
        return scaler.wide(square, frac), frac

    def _at_least(self, node: Node, least: int) -> Node:
        graph = self._b.graph
        floor = graph.constant(least, node.kind)
        self.floored = graph.node(Op.LESS, Kind.BOOL, node, floor)
        if node.low < least:
            node = graph.node(Op.MAX, node.kind, node, floor)
            self._b._named(f"{self._name}_floored", "", node, whole=True)
        return node

    def doubled(self, times: Expr) -> "FixedRoot":
        larger = copy.copy(self)
        larger._doublings = self._doublings - times
        return larger

    def value(self, name: str, unit: str = "") -> Expr:
        return self._b.scale(name, self._root, -self._doublings)

    def divide(self, name: str, expr: Number, bound: float, clips: bool = False) -> Expr:
        b, graph = self._b, self._b.graph
        if not Expr.of(expr):
            return Expr.of(0)
        node, frac = b.atom(expr)
        new_frac = finest_frac(bound * 1.001)
        count = self._doublings + (new_frac - frac)
        down = b.clamp(f"{name}_down", -count, 0, 31)
        up = b._scaler.narrow(b.clamp(f"{name}_up", count, 0, 31), 0)
        if down:
            node = graph.node(Op.SHIFT_RIGHT, Kind.I32, node, b._scaler.narrow(down, 0))
        # Bounding the dividend by bound * root bounds the quotient, and its shift cannot overflow.
        reach = b._scaler.narrow(self._root * bound, new_frac)
        limit = graph.node(Op.SHIFT_RIGHT, Kind.I32, reach, up)
        b._named(f"{name}_limit", "", limit, whole=True)
        op, detail = (Op.CLAMP, None) if clips else (Op.SATURATE, b.status())
        held = graph.node(
            op, Kind.I32, node, graph.node(Op.NEG, Kind.I32, limit), limit, detail=detail
        )
        b._named(f"{name}_dividend", "", held, whole=True)
        signs = -(node.low < 0), int(node.high > 0)
        lifted = graph.node(
            Op.SHIFT_LEFT, Kind.I32, held, up, proven=[s * reach.high for s in signs]
        )
        peak = math.ceil(bound * 1.00001 * 2.0 ** (new_frac - 2))
        quotient = graph.node(
            Op.MUL_SHIFT,
            Kind.I32,
            lifted,
            self._inverse,
            detail=32,
            proven=[s * peak for s in signs],
        )
        return b._named(name, "", b._scaler.shifted(quotient, 2), new_frac)
