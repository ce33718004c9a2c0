"""The machine that runs a step program. It compiles once, whatever the program.

A register is a row with a lane per cell, so one dispatch serves all cells. Integers and floats
are two views of the same registers.
"""

from enum import IntEnum, auto

import numpy as np
from numpy.typing import NDArray

from bms_codegen.program.roots import FIXED_SEEDS, FLOAT32_SEED, FLOAT64_SEED
from bms_core.estimator.status import Status
from bms_core.support.compiled import inlined, kernel
from bms_core.support.numeric import Floats, Ints

_SEEDS = np.array(FIXED_SEEDS)
_SATURATED = int(Status.SATURATED)
LOW_WORD, HIGH_WORD, FLOAT32_BITS = range(3)
Words = NDArray[np.int32]


class Do(IntEnum):
    """An instruction is: do, result, a, b, c, number. Registers are offsets of their first lane."""

    LANES = auto()
    SKIP_UNLESS = auto()
    COPY = auto()
    COPY_IF = auto()
    SPREAD = auto()
    GATHER = auto()
    ADD = auto()
    SUB = auto()
    MUL_SHIFT = auto()
    ADD_PRODUCT = auto()
    SUB_PRODUCT = auto()
    ADD_ENTRY = auto()
    ABS = auto()
    MIN = auto()
    MAX = auto()
    CLAMP = auto()
    SATURATE = auto()
    SELECT = auto()
    LESS = auto()
    EQUAL = auto()
    AND = auto()
    OR = auto()
    TEST = auto()
    OFFSET = auto()
    SHIFT_LEFT = auto()
    WRAP_LEFT = auto()
    SHIFT_RIGHT = auto()
    SCALE = auto()
    JOIN = auto()
    TOP_WORD = auto()
    LEADING_ZEROS = auto()
    FRACTION = auto()
    INVERSE_ROOT = auto()
    TABLE = auto()
    SEARCH = auto()
    REAL_ADD = auto()
    REAL_SUB = auto()
    REAL_MUL = auto()
    REAL_NEG = auto()
    REAL_ABS = auto()
    REAL_MIN = auto()
    REAL_MAX = auto()
    REAL_CLAMP = auto()
    REAL_LESS = auto()
    REAL_INVERSE_ROOT = auto()
    REAL_SEARCH = auto()
    REAL_GATHER = auto()
    TO_REAL = auto()
    TO_WHOLE = auto()


_ADD, _MIN = int(Do.ADD), int(Do.MIN)


@inlined
def _rounded(value: float, single: bool) -> float:
    """A float32 sum or product is the float64 one, rounded again."""
    return float(np.float32(value)) if single else value


@inlined
def _fixed_inverse_root(mantissa: int) -> int:
    root = int(_SEEDS[min(max((mantissa >> 24) - 32, 0), 95)]) << 15
    for _ in range(2):
        error = (1 << 27) - 1 - ((mantissa * ((root * root) >> 32)) >> 32)
        root += (root * (error * 16)) >> 32
    return root


@inlined
def _real_inverse_root(square: float, single: bool) -> float:
    if single:
        bits = np.int32(FLOAT32_SEED - (np.float32(square).view(np.int32) >> 1))
        root = float(bits.view(np.float32))
    else:
        wide_bits = np.int64(FLOAT64_SEED - (np.float64(square).view(np.int64) >> 1))
        root = float(wide_bits.view(np.float64))
    half = _rounded(0.5 * square, single)
    for _ in range(3 if single else 4):
        error = _rounded(0.5 - _rounded(_rounded(half * root, single) * root, single), single)
        root = _rounded(root + _rounded(root * error, single), single)
    return root


@inlined
def _bit_length(value: int) -> int:
    length = 0
    for shift in (32, 16, 8, 4, 2, 1):
        step = shift * (value >> shift != 0)
        value >>= step
        length += step
    return length + value


@inlined
def _combine(how: int, total: float, value: float) -> float:
    if how == _ADD:
        return total + value
    return (
        (total if total < value else value) if how == _MIN else (total if total > value else value)
    )


@kernel
def run(
    code: NDArray[np.int32],
    i: Ints,
    f: Floats,
    tables: Ints,
    real_tables: Floats,
    single: bool,
    cells: int,
    inputs: Words,
    input_map: NDArray[np.int32],
    outputs: Words,
    output_map: NDArray[np.int32],
) -> None:
    """Run `code` once per row of `inputs`. The maps give each word's register, and its form."""
    u = np.uint64  # unsigned indices spare Numba its test for negative ones
    last_entry = u(len(tables) - 1)
    for step in range(len(inputs)):
        for word in range(len(input_map)):
            for lane in range(input_map[word, 1]):
                i[u(input_map[word, 0] + lane)] = inputs[step, word]
        at, n = 0, u(1)
        while at < len(code):
            do, number = code[u(at), 0], int(code[u(at), 5])
            d, a, b, c = u(code[u(at), 1]), u(code[u(at), 2]), u(code[u(at), 3]), u(code[u(at), 4])
            at += 1
            if do == Do.ADD_PRODUCT.value:
                for k in range(n):
                    i[d + k] = i[c + k] + ((i[a + k] * i[b + k]) >> number)
            elif do == Do.SUB_PRODUCT.value:
                for k in range(n):
                    i[d + k] = i[c + k] - ((i[a + k] * i[b + k]) >> number)
            elif do == Do.ADD_ENTRY.value:
                # A lane that its guard has switched off may hold any row.
                for k in range(n):
                    entry = tables[min(u(i[a + k] + number), last_entry)]
                    i[d + k] = i[c + k] + ((entry * i[b + k]) >> 32)
            elif do == Do.MUL_SHIFT.value:
                for k in range(n):
                    i[d + k] = (i[a + k] * i[b + k]) >> number
            elif do == Do.ADD.value:
                for k in range(n):
                    i[d + k] = i[a + k] + i[b + k]
            elif do == Do.SUB.value:
                for k in range(n):
                    i[d + k] = i[a + k] - i[b + k]
            elif do == Do.SHIFT_LEFT.value:
                for k in range(n):
                    i[d + k] = i[a + k] << (i[b + k] & 63)
            elif do == Do.SHIFT_RIGHT.value:
                for k in range(n):
                    i[d + k] = i[a + k] >> (i[b + k] & 63)
            elif do == Do.WRAP_LEFT.value:
                for k in range(n):
                    i[d + k] = np.int32(i[a + k] << i[b + k])
            elif do == Do.COPY.value:
                for k in range(n):
                    i[d + k] = i[a + k]
            elif do == Do.COPY_IF.value:
                for k in range(n):
                    i[d + k] = i[a + k] if i[b + k] else i[d + k]
            elif do == Do.SELECT.value:
                for k in range(n):
                    i[d + k] = i[b + k] if i[a + k] else i[c + k]
            elif do == Do.ABS.value:
                for k in range(n):
                    i[d + k] = abs(i[a + k])
            elif do == Do.MIN.value:
                for k in range(n):
                    i[d + k] = min(i[a + k], i[b + k])
            elif do == Do.MAX.value:
                for k in range(n):
                    i[d + k] = max(i[a + k], i[b + k])
            elif do == Do.CLAMP.value:
                for k in range(n):
                    i[d + k] = min(max(i[a + k], i[b + k]), i[c + k])
            elif do == Do.SATURATE.value:  # b: the limit; c: the lanes that count; number: status
                for k in range(n):
                    value = i[a + k]
                    i[d + k] = min(max(value, -i[b + k]), i[b + k])
                    if i[d + k] != value and i[c + k]:
                        i[u(number) + k] |= _SATURATED
            elif do == Do.SCALE.value:  # a shift either way, too wide to overflow
                for k in range(n):
                    count = i[b + k]
                    i[d + k] = i[a + k] << (count & 31) if count >= 0 else i[a + k] >> (-count & 31)
            elif do == Do.LESS.value:
                for k in range(n):
                    i[d + k] = i[a + k] < i[b + k]
            elif do == Do.EQUAL.value:
                for k in range(n):
                    i[d + k] = i[a + k] == i[b + k]
            elif do == Do.AND.value:
                for k in range(n):
                    i[d + k] = i[a + k] & i[b + k]
            elif do == Do.OR.value:
                for k in range(n):
                    i[d + k] = i[a + k] | i[b + k]
            elif do == Do.TEST.value:
                for k in range(n):
                    i[d + k] = i[a + k] & i[b + k] != 0
            elif do == Do.OFFSET.value:
                for k in range(n):
                    i[d + k] = (i[a + k] + i[b + k]) & 0xFFFFFFFF
            elif do == Do.JOIN.value:
                for k in range(n):
                    i[d + k] = (i[a + k] << 32) + i[b + k]
            elif do == Do.TOP_WORD.value:
                for k in range(n):
                    i[d + k] = (i[a + k] << (i[b + k] & 63)) >> 32
            elif do == Do.LEADING_ZEROS.value:
                for k in range(n):
                    i[d + k] = number - _bit_length(i[a + k])
            elif do == Do.FRACTION.value:
                for k in range(n):
                    i[d + k] = (i[a + k] << (31 - number)) & 0x7FFFFFFF
            elif do == Do.INVERSE_ROOT.value:
                for k in range(n):
                    i[d + k] = _fixed_inverse_root(i[a + k])
            elif do == Do.TABLE.value:
                for k in range(n):
                    i[d + k] = tables[min(u(i[a + k] + number), last_entry)]
            elif do == Do.SEARCH.value or do == Do.REAL_SEARCH.value:  # b: how many rows
                for k in range(n):
                    row = 0
                    for later in range(number + 1, number + np.int64(b)):
                        if do == Do.SEARCH.value:
                            row += tables[u(later)] <= i[a + k]
                        else:
                            row += real_tables[u(later)] <= f[a + k]
                    i[d + k] = row
            elif do == Do.REAL_ADD.value:
                for k in range(n):
                    f[d + k] = _rounded(f[a + k] + f[b + k], single)
            elif do == Do.REAL_SUB.value:
                for k in range(n):
                    f[d + k] = _rounded(f[a + k] - f[b + k], single)
            elif do == Do.REAL_MUL.value:
                for k in range(n):
                    f[d + k] = _rounded(f[a + k] * f[b + k], single)
            elif do == Do.REAL_NEG.value:
                for k in range(n):
                    f[d + k] = -f[a + k]
            elif do == Do.REAL_ABS.value:
                for k in range(n):
                    f[d + k] = -f[a + k] if f[a + k] < 0 else f[a + k]
            elif do == Do.REAL_MIN.value:
                for k in range(n):
                    f[d + k] = f[a + k] if f[a + k] < f[b + k] else f[b + k]
            elif do == Do.REAL_MAX.value:
                for k in range(n):
                    f[d + k] = f[a + k] if f[a + k] > f[b + k] else f[b + k]
            elif do == Do.REAL_CLAMP.value:
                for k in range(n):
                    raised = f[a + k] if f[a + k] > f[b + k] else f[b + k]
                    f[d + k] = raised if raised < f[c + k] else f[c + k]
            elif do == Do.REAL_LESS.value:
                for k in range(n):
                    i[d + k] = f[a + k] < f[b + k]
            elif do == Do.REAL_INVERSE_ROOT.value:
                for k in range(n):
                    f[d + k] = _real_inverse_root(f[a + k], single)
            elif do == Do.TO_REAL.value:
                for k in range(n):
                    f[d + k] = _rounded(float(i[a + k]), single)
            elif do == Do.TO_WHOLE.value:
                for k in range(n):
                    i[d + k] = int(f[a + k])
            elif do == Do.GATHER.value:  # into the first lane, in the order of the cells
                for k in range(n):
                    if i[b + k]:
                        i[d] = int(_combine(number, float(i[d]), float(i[a + k])))
            elif do == Do.REAL_GATHER.value:
                for k in range(n):
                    if i[b + k]:
                        f[d] = _rounded(_combine(number, f[d], f[a + k]), single)
            elif do == Do.SPREAD.value:
                for k in range(u(cells)):
                    i[d + k] = i[d]
            elif do == Do.LANES.value:
                n = u(number)
            else:  # SKIP_UNLESS: the result is the lanes that both a and b allow
                live = 0
                for k in range(u(cells)):
                    i[d + k] = i[a + k] & (i[b + k] != 0)  # a guard may be a count
                    live |= i[d + k]
                if not live:
                    at = number
        for word in range(len(output_map)):
            register, form = u(output_map[word, 0]), output_map[word, 1]
            if form == FLOAT32_BITS:
                outputs[step, word] = np.float32(f[register]).view(np.int32)
            else:
                outputs[step, word] = i[register] >> (32 * form)
