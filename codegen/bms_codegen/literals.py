"""Numbers as the C's data has them."""

import math
import textwrap
from collections.abc import Callable, Iterable

import numpy as np

from bms_core.estimator.storage import MAX_VALUE, MAX_WIDE, Bases

_EXPONENTS, _COUNT_EXPONENTS = (-26, 30), (-5, 37)


def int32(number: int) -> str:
    return {-(2**31): "INT32_MIN", 2**31 - 1: "INT32_MAX"}.get(number, str(number))


def rows(items: Iterable[str], indent: int = 4) -> str:
    """An initialiser's items, filled into lines."""
    words = " ".join(f"{item},".replace(" ", "\0") for item in items)
    text = textwrap.fill(words, 100 - indent, break_on_hyphens=False, break_long_words=False)
    return textwrap.indent(text.replace("\0", " "), " " * indent)


class Literals:
    """A number is held within its type's range. Only an absurd config comes near that."""

    def __init__(self, arith: str, bases: Bases) -> None:
        self._arith, self._bases = arith, bases

    def _digits(self, number: float) -> str:
        return repr(float(number) + 0.0) if self._arith == "float64" else f"{number + 0.0:.10g}"

    def value(self, number: float) -> str:
        return f"VALUE({self._digits(min(max(number, -MAX_VALUE), MAX_VALUE))})"

    def wide(self, number: float) -> str:
        return f"WIDE({self._digits(min(max(number, -MAX_WIDE), MAX_WIDE))})"

    def volts(self, voltage_v: float) -> str:
        return self.value(voltage_v / self._bases.voltage_v)

    def amperes(self, current_a: float) -> str:
        return self.value(current_a / self._bases.current_a)

    def scale(self, factor: float, exponents: tuple[int, int] = _EXPONENTS) -> str:
        if self._arith != "fixed":
            return f"VALUE({self._digits(factor)})"
        exponent = min(max(math.frexp(factor * (1 + 2**-25))[1], exponents[0]), exponents[1])
        return f"SCALE({min(math.ldexp(factor, -exponent), 1 - 2**-26):.10g}, {exponent})"

    def counts(self, factor: float) -> str:
        """A factor for `to_count`."""
        return self.scale(factor, _COUNT_EXPONENTS).replace("SCALE", "COUNTS")

    def entry(self, number: float) -> str:
        """Of a calibration: a whole count in fixed point, and else the number itself."""
        if self._arith == "fixed":
            return int32(round(number))
        # A float32's own digits, which no compiler can round another way than the checksum has.
        return f"{np.float32(number)!s}f" if self._arith == "float32" else repr(float(number))

    @staticmethod
    def listed(numbers: Iterable[float], literal: Callable[[float], str]) -> str:
        return "{\n" + rows(map(literal, numbers)) + "\n}"
