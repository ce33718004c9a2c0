"""The few functions that a C library would have supplied."""

import math

from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import Expr, Number
from bms_codegen.program.ir import Field, Place

SETTLED = 32.0  # time constants after which nothing is left, in any arithmetic
_OWN_SERIES_BELOW = 0.25


def _parameter(b: Builder, name: str, low: float, high: float) -> Field:
    return b.real_field(name, Place.SCRATCH, False, low, high, "")


def decay_over(b: Builder, name: str, time_constants: Number) -> Expr:
    """1 - exp(-x). A small x gets a short series of its own; others share one function."""
    x = Expr.of(time_constants)
    if x.constant is not None:
        return Expr.of(-math.expm1(-x.constant))
    name = name or "decay"
    x = b.maximum(f"{name}_time_constants", b.wide_clamp(f"{name}_time_constants", x, SETTLED), 0)
    if x.high <= _OWN_SERIES_BELOW:
        return _series(b, name, x)
    function = b.function(
        "decay_over",
        "1 - exp(-x).",
        [_parameter(b, "x", 0, SETTLED)],
        lambda x: {"decay": _series(b, "decay", x)},
    )
    return b.let(name, b.call(name, function, x)["decay"])


def _series(b: Builder, name: str, x: Expr) -> Expr:
    """A Taylor series on x / 2**k, and then k doublings. It is precise for a small x too."""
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


def root_sum_square(b: Builder, name: str, first: Expr, second: Expr, third: Expr) -> Expr:
    """Of three values that are each held within ±1."""
    function = b.function(
        "root_sum_square",
        "sqrt(a^2 + b^2 + c^2).",
        [_parameter(b, letter, -1, 1) for letter in "abc"],
        lambda *parts: {"root": square_root(b, "length", sum((p * p for p in parts), Expr.of(0)))},
    )
    return b.let(name, b.call(name, function, first, second, third)["root"])


def quotient(
    b: Builder, name: str, top: Number, bottom: Number, least: float, bound: float
) -> Expr:
    """top / max(bottom, least), held within ±bound."""
    bottom = b.maximum(f"{name}_divisor", bottom, least)
    if bottom.constant is not None:
        return b.clamp(name, top / bottom.constant, -bound, bound)
    return b.root(name, bottom * bottom, least**2 / 2).divide(name, top, bound, clips=True)
