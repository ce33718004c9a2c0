"""The few functions that a C library would have supplied."""

import math

from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import Expr, Number

SETTLED = 32.0  # time constants after which nothing is left, in any arithmetic


def decay_over(b: Builder, name: str, time_constants: Number) -> Expr:
    """1 - exp(-x), by a series on x / 2**k and then k doublings. Precise for small x too."""
    x = Expr.of(time_constants)
    if x.constant is not None:
        return Expr.of(-math.expm1(-x.constant))
    x = b.clamp(f"{name}_time", x, 0, SETTLED)
    doublings = max(math.ceil(math.log2(max(x.high, 1e-30) * 4)), 0)
    x = x / 2**doublings
    terms = 1
    while x.high**terms / math.factorial(terms + 1) > b.epsilon:
        terms += 1
    series = Expr.of(1 / math.factorial(terms))
    for power in range(terms - 1, 0, -1):
        series = b.let(f"{name}_series_{power}", 1 / math.factorial(power) - x * series)
    decay = x * series
    for left in range(doublings, 0, -1):
        part = b.known(
            b.let(f"{name}_part_{left}", decay), 0, min(x.high * 2 ** (doublings - left), 1) * 1.001
        )
        decay = 2 * part - part * part
    return b.clamp(name, decay, 0, 1)


def square_root(b: Builder, name: str, square: Number) -> Expr:
    constant = Expr.of(square).constant
    return b.root(name, square, 0.0).value(name) if constant is None else Expr.of(constant**0.5)


def quotient(
    b: Builder, name: str, top: Number, bottom: Number, least: float, bound: float
) -> Expr:
    """top / max(bottom, least), held within ±bound."""
    bottom = b.maximum(f"{name}_divisor", bottom, least)
    if bottom.constant is not None:
        return b.clamp(name, top / bottom.constant, -bound, bound)
    return b.root(name, bottom * bottom, least**2 / 2).divide(name, top, bound, clips=True)
