"""The few functions that a C library would have supplied."""

import math

from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import Expr, Number
from bms_codegen.program.ir import Field, Function, Place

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


def shared_square_root(b: Builder, name: str, square: Expr, most: float) -> Expr:
    """The same through one function, for a square that is held within 0 and `most`."""
    function = b.function(
        "square_root",
        "sqrt(square).",
        [_parameter(b, "square", 0, most)],
        lambda value: {"root": square_root(b, "value", value)},
    )
    return b.let(name, b.call(name, function, square)["root"])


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
    if not b.scaled:
        return b.root(name, bottom * bottom, least**2 / 2).divide(name, top, bound, clips=True)
    top = b.let("", top)
    if not top:
        return top
    # One function serves every quotient, once each of the three is a share of a power of two.
    top_unit, bottom_unit, unit = (2.0 ** math.frexp(x)[1] for x in (top.peak, bottom.high, bound))
    doublings = math.log2(top_unit / (bottom_unit * unit))
    share = b.call(name, _divide(b), top / top_unit, bottom / bottom_unit, doublings)["share"]
    return b.clamp(name, share * unit, -bound * (top.low < 0), bound * (top.high > 0))


def _divide(b: Builder) -> Function:
    def body(top: Expr, bottom: Expr, doublings: Expr) -> dict[str, Expr]:
        divisor = b.root("divisor", bottom * bottom, 0.0, doublings)
        return {"share": divisor.divide("share", top, 1.0, clips=True)}

    doublings = b.field("doublings", Place.SCRATCH, False, (-60, 60), "")
    parameters = [_parameter(b, "top", -1, 1), _parameter(b, "bottom", 0, 1), doublings]
    divide = b.function("divide", "top / bottom * 2^doublings, held to -1 to 1.", parameters, body)
    divide.one_copy = True
    return divide
