"""Turning a sum of products into the cheapest integer operations that cannot overflow."""

import math
from dataclasses import dataclass, replace

from bms_codegen.program.expr import Expr, term_range
from bms_codegen.program.graph import Graph
from bms_codegen.program.ir import Kind, Node, Op

ALMOST_ONE = 2**31 - 1  # in Q31
_SPARE_BITS = 2  # how much of a word may be left unused to save instructions
_MARGIN = 1 + 2.0**-22  # room for each term's rounding


def finest_frac(peak: float, bits: int = 31) -> int:
    """The most fractional bits with which ±peak fits."""
    return bits - math.frexp(peak * _MARGIN)[1]


def sum_frac(expr: Expr, bits: int = 31) -> int:
    """The same for every term and every partial sum, in any order."""
    ranges = [term_range(*term) for term in expr.terms.items()]
    below, above = sum(min(low, 0) for low, _ in ranges), sum(max(high, 0) for _, high in ranges)
    return finest_frac(max(-below, above), bits)


@dataclass(frozen=True)
class _Term:
    """coefficient * a * b * 2**-frac. Without `b` the coefficient is any positive number."""

    negative: bool
    coefficient: float
    a: Node
    b: Node | None
    frac: int


def _headroom(node: Node) -> int:
    return 31 - int(node.peak).bit_length() if node.peak < 2**31 else 0


class Scaler:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def shifted(self, node: Node, left: int) -> Node:
        if left == 0:
            return node
        if (
            left < 0
            and node.op is Op.SHIFT_RIGHT
            and node.args[0].op is Op.CONST
            and node.kind is Kind.I32
        ):
            return self._graph.node(
                Op.SHIFT_RIGHT, Kind.I32, self.shifted(node.args[0], left), node.args[1]
            )
        op = Op.SHIFT_LEFT if left > 0 else Op.SHIFT_RIGHT
        count = min(abs(left), 63 if node.kind is Kind.I64 else 31)
        if left > 0 and count > (62 if node.kind is Kind.I64 else 30):
            raise OverflowError("a shift would not fit")
        return self._graph.node(op, node.kind, node, self._graph.constant(count))

    def cheapest_frac(self, *exprs: Expr, spare_bits: int = _SPARE_BITS) -> int:
        terms, finest = (
            [term for expr in exprs for term in self._terms(expr)],
            min(map(sum_frac, exprs)),
        )
        choices = range(finest, finest - spare_bits - 1, -1)
        plain = [term.frac for term in terms if term.b is None and term.coefficient == 1]
        if plain and len(plain) == len(terms) and not any(() in expr.terms for expr in exprs):
            return min(finest, max(plain))  # more bits would only be zeros
        return min(choices, key=lambda frac: sum(self._cost(term, frac) for term in terms))

    def narrow(self, expr: Expr, frac: int) -> Node:
        """A 32-bit sum. Each term is rounded down, by less than one count."""
        parts = [(term.negative, self._narrow(term, frac)) for term in self._terms(expr)]
        return self._total(parts, expr.terms.get((), 0.0), frac, Kind.I32)

    def wide(self, expr: Expr, frac: int) -> Node:
        terms = self._terms(expr)
        if terms and all(term.negative for term in terms):
            # A compiler for a small core makes a library product of a negated 64-bit shift.
            first = terms[0]
            if first.b is None and first.coefficient == 1 and first.a.peak < 2**31:
                negated = self._graph.node(Op.NEG, Kind.I32, first.a)
                terms[0] = replace(first, negative=False, a=negated)
        parts = [(term.negative, self._wide(term, frac)) for term in terms]
        return self._total(parts, expr.terms.get((), 0.0), frac, Kind.I64)

    def wide_frac(self, expr: Expr) -> int:
        """The scaling that the most products already have."""
        finest = sum_frac(expr, 63)
        own = [term.frac for term in self._terms(expr) if term.b and term.frac <= finest]
        own = [frac for frac in own if frac >= finest - 12]
        return max(own, key=lambda frac: (own.count(frac), frac)) if own else finest

    def _total(self, parts: list[tuple[bool, Node]], offset: float, frac: int, kind: Kind) -> Node:
        parts.sort(key=lambda part: part[0])
        if round(offset * 2.0**frac):
            leads = not parts or parts[0][0]
            value = offset if leads else abs(offset)
            constant = self._graph.constant(
                round(value * 2.0**frac), kind, f"{value:.6g}" * bool(frac)
            )
            parts.insert(0 if leads else len(parts), (offset < 0 and not leads, constant))
        if not parts:
            return self._graph.constant(0, kind)
        total = self._graph.node(Op.NEG, kind, parts[0][1]) if parts[0][0] else parts[0][1]
        for negative, node in parts[1:]:
            if node.peak:
                total = self._graph.node(Op.SUB if negative else Op.ADD, kind, total, node)
        return total

    def _terms(self, expr: Expr) -> list[_Term]:
        terms = []
        for factors, signed in expr.terms.items():
            if not factors:
                continue
            mantissa, exponent = math.frexp(abs(signed))
            a, frac = factors[0].node, sum(atom.frac for atom in factors)
            b = factors[1].node if len(factors) == 2 else None
            if mantissa == 0.5:
                terms.append(_Term(signed < 0, 1.0, a, b, frac - exponent + 1))
            elif b is None:
                terms.append(_Term(signed < 0, abs(signed), a, None, frac))
            else:
                first = Expr({factors[:1]: abs(signed)})
                first_frac = self.cheapest_frac(first)
                a = self.narrow(first, first_frac)
                terms.append(_Term(signed < 0, 1.0, a, b, first_frac + factors[1].frac))
        return terms

    def _cost(self, term: _Term, frac: int) -> int:
        """In instructions, on a core with a high-word multiply."""
        if term.b is None and term.coefficient == 1:
            return int(term.frac != frac)
        if term.b is None:
            factor = term.coefficient * 2.0 ** (frac - term.frac)
            return 1 if factor < 0.5 or factor.is_integer() else 2 if _headroom(term.a) else 4
        short = frac + 32 - term.frac
        if short <= 0:
            return 1 + (short < 0)
        shifts = self._lifts(term.a, term.b, short)
        return 4 if shifts is None else 1 + sum(map(bool, shifts))

    def _lifts(self, a: Node, b: Node, short: int) -> tuple[int, int] | None:
        """Left shifts of the factors that make the high word of their product the result."""
        rooms = _headroom(a), _headroom(b)
        if short > sum(rooms):
            return None
        splits = [(k, short - k) for k in range(max(short - rooms[1], 0), min(rooms[0], short) + 1)]

        def new_shifts(split: tuple[int, int]) -> int:
            wanted = {
                (node, self._graph.constant(k)) for node, k in zip((a, b), split, strict=True) if k
            }
            return sum(not self._graph.has(Op.SHIFT_LEFT, Kind.I32, *shift) for shift in wanted)

        return min(splits, key=new_shifts)

    def _narrow(self, term: _Term, frac: int) -> Node:
        graph, a, b, shift = self._graph, term.a, term.b, term.frac - frac
        if b is None and term.coefficient == 1:
            return self.shifted(a, -shift)
        if b is None:
            factor = term.coefficient * 2.0**-shift
            if factor.is_integer():
                return graph.node(Op.MUL, Kind.I32, a, graph.constant(int(factor)))
            shift = min(finest_frac(factor), 32)
            b = graph.constant(round(factor * 2.0**shift), symbol=f"{term.coefficient:.6g}")
        lifts = self._lifts(a, b, 32 - shift) if shift < 32 else None
        if lifts and not (shift <= 0 and a.peak * b.peak < 2**31):
            a, b, shift = self.shifted(a, lifts[0]), self.shifted(b, lifts[1]), 32
        if shift <= 0:
            return self.shifted(graph.node(Op.MUL, Kind.I32, a, b), -shift)
        return graph.node(Op.MUL_SHIFT, Kind.I32, a, b, detail=min(shift, 63))

    def _wide(self, term: _Term, frac: int) -> Node:
        graph, a, b, left = self._graph, term.a, term.b, frac - term.frac
        if b is None and term.coefficient == 1:
            return self.shifted(graph.node(Op.WIDEN, Kind.I64, a), left)
        if b is None:
            bits = min(finest_frac(term.coefficient), left)
            if term.coefficient * 2.0**bits < 2**19:  # too coarse: shift the product instead
                bits = finest_frac(term.coefficient)
            b = graph.constant(
                round(term.coefficient * 2.0**bits), symbol=f"{term.coefficient:.6g}"
            )
            left -= bits
        lifts = self._lifts(a, b, left) if left > 0 else None
        if lifts:
            a, b, left = self.shifted(a, lifts[0]), self.shifted(b, lifts[1]), 0
        elif -_SPARE_BITS <= left < 0:  # one instruction, where a 64-bit shift takes three
            a, b = sorted((a, b), key=_headroom)
            a, left = self.shifted(a, left), 0
        product = graph.node(Op.MUL_WIDE, Kind.I64, a, b)
        if term.a is term.b:  # a square, however its factors were shifted
            product.low = max(product.low, 0)
        return self.shifted(product, left)
