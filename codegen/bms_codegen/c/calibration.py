"""Tables and tuning as a struct that can change after generation, and its A2L description."""

import math
from dataclasses import dataclass

from bms_codegen.c.expressions import literal
from bms_codegen.program.ir import Kind, Program

_A2L_TYPES = {"fixed": ("SLONG", 4), "float32": ("FLOAT32_IEEE", 4), "float64": ("FLOAT64_IEEE", 8)}


@dataclass(frozen=True)
class Entry:
    name: str
    unit: str
    values: list[str]
    axes: dict[str, list[float]]  # the first varies fastest
    count_is: float  # in `unit`
    low: float
    high: float
    scaling: str
    offset_bytes: int
    a2l_type: str

    @property
    def a2l_kind(self) -> str:
        return ("VALUE", "CURVE", "MAP")[len(self.axes)]


def entries(program: Program) -> list[Entry]:
    """Every member has the same type, so the struct has no padding."""
    a2l_type, size = _A2L_TYPES[program.arith]
    found, offset = [], 0
    for column in program.columns:
        if column.axes is not None:
            count_is = math.ldexp(1, -column.frac)
            values = [literal(value, column.kind, program.arith) for value in column.values]
            span = column.low * count_is, column.high * count_is
            scaling = "" if column.kind is Kind.REAL else f"Q{column.frac}"
            found.append(
                Entry(
                    column.name,
                    column.unit,
                    values,
                    column.axes,
                    count_is,
                    *span,
                    scaling,
                    offset,
                    a2l_type,
                )
            )
            offset += size * len(values)
    return found
