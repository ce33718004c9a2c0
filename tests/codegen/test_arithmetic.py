"""Each operation of templates/arithmetic against exact numbers, over the range that it states."""

import math
import random
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest

from bms_codegen.firmware import Firmware
from c_tools import SANITIZE, run
from cells import config_for

COUNT, WIDE_COUNT, INT32_MAX = Fraction(1, 2**28), Fraction(1, 2**56), 2**31 - 1
UNITS = {"value": COUNT, "wide": WIDE_COUNT, "whole": 1}


class Range(NamedTuple):
    kind: str
    low: float
    high: float


def within(kind, limit):
    return Range(kind, -limit, limit)


VALUE, WIDE = Range("value", -8, 8 - COUNT), Range("wide", -128, 128 - WIDE_COUNT)
SHARE, SCALE = Range("value", 0, 1), Range("scale", -33, 30)  # a scale's is of its exponent


def held(number, limit=Fraction(127, 16)):
    return min(max(number, -limit), limit)


class Operation(NamedTuple):
    arguments: list[Range]
    result: str
    exact: Callable
    error: float = 0  # in fixed point
    relative: float = 0


OPERATIONS = {
    "product": Operation([VALUE, VALUE], "wide", lambda a, b: a * b),
    "rounded": Operation([within("wide", 7.99)], "value", lambda a: a, COUNT / 2),
    "narrow": Operation([WIDE], "value", held, COUNT / 2),
    "mul": Operation([VALUE, VALUE], "value", lambda a, b: held(a * b), COUNT / 2),
    "part": Operation(
        [within("value", 7.9), within("value", 1)], "value", lambda a, b: a * b, COUNT / 2
    ),
    "blend": Operation(
        [*[within("value", 2.6)] * 2, SHARE], "value", lambda a, b, s: a + (b - a) * s, COUNT / 2
    ),
    "sixteenth": Operation([WIDE, VALUE], "wide", lambda a, b: a * b / 16, 3 * WIDE_COUNT),
    "share_of": Operation(
        [within("wide", 127), within("value", 1)], "wide", lambda a, b: a * b, 2 * WIDE_COUNT
    ),
    "mul_wide": Operation(
        [WIDE, VALUE], "wide", lambda a, b: held(a * b, 63), 9 * WIDE_COUNT, 3e-8
    ),
    "small_part": Operation([within("value", 1.9)] * 2, "value", lambda a, b: a * b, COUNT),
    "entry_part": Operation(
        [Range("value", 0, 7.9), Range("value", 0, 1 - COUNT)],
        "value",
        lambda a, b: a * b,
        2 * COUNT,
    ),
    "low_product": Operation(
        [within("wide", 7.9), within("value", 7.9)], "wide", lambda a, b: a * b, 3 * WIDE_COUNT
    ),
    "scaled": Operation(
        [WIDE, Range("scale", -33, 10)], "wide", lambda a, b: held(a * b, 63), 2**-43
    ),
    "scaled_value": Operation([WIDE, SCALE], "value", lambda a, b: held(a * b), 2**-23),
    "times": Operation([VALUE, SCALE], "value", lambda a, b: held(a * b), COUNT / 2),
    "inverse_root": Operation([Range("wide", 0, 127)], "scale", lambda x: x**-0.5, 0, 5e-8),
    "inverse": Operation([Range("wide", 2**-30, 127)], "scale", lambda x: 1 / x, 0, 5e-8),
    "divide": Operation(
        [VALUE, Range("value", 0, 7.9)], "value", lambda a, b: held(a / b), COUNT, 1e-7
    ),
    "square_root": Operation([WIDE], "value", lambda x: held(max(x, 0) ** 0.5), 2 * COUNT, 3e-8),
    "one_minus_exp": Operation([WIDE], "value", lambda x: -math.expm1(-max(x, 0)), 2**-21),
    "from_count": Operation(
        [within("whole", 2**22), Range("scale", -28, -20)], "value", lambda a, b: a * b, COUNT / 2
    ),
    "to_count": Operation(
        [VALUE, Range("counts", -33, 30)], "whole", lambda a, b: held(a * b, INT32_MAX), 0.5
    ),
}
POSITIVE = {"inverse_root": 0, "divide": 1}  # the argument that must not be 0

MAIN = """
#include <stdio.h>
int main(void)
{
    int operation; NUMBER a, b, c;
    while (scanf("%d " FORMAT " " FORMAT " " FORMAT, &operation, &a, &b, &c) == 4) {
        switch (operation) {
            CASES
        }
        printf(FORMAT "\\n", a);
    }
}
"""
BUILDS = {
    "fixed": ("fixed", []),
    "fixed, portable": ("fixed", ["-DBMS_PORTABLE", "-DBMS_NARROW_MULTIPLY=1"]),
    "float32": ("float32", []),
    "float64": ("float64", []),
}


def built(folder, arith, main, *flags):
    """All of the arithmetic, since a config's C leaves out what it does not use."""
    firmware = Firmware(config_for(arith=arith))
    own = "arithmetic/fixed.c" if arith == "fixed" else "arithmetic/floating.c"
    parts = map(firmware.render, ["interface/bms.c", own, "arithmetic/functions.c"])
    (folder / "bms.h").write_text(firmware.named(firmware.sources())["bms.h"])
    (folder / "main.c").write_text("".join(parts) + main)
    run("gcc", "-ffp-contract=off", *flags, folder / "main.c", "-o", folder / "main")
    return folder / "main"


@pytest.fixture(scope="module", params=BUILDS)
def calculator(request, tmp_path_factory):
    arith, flags = BUILDS[request.param]
    cases = "".join(
        f"case {number}: a = {name}({', '.join('abc'[: len(operation.arguments)])}); break;\n"
        for number, (name, operation) in enumerate(OPERATIONS.items())
    )
    kind, form = ("long long", '"%lld"') if arith == "fixed" else ("double", '"%la"')
    main = MAIN.replace("CASES", cases).replace("NUMBER", kind).replace("FORMAT", form)
    return arith, built(tmp_path_factory.mktemp("arithmetic"), arith, main, *flags, *SANITIZE)


def any_word(rng, span):
    """Of any size, and often at an end or beside a power of two."""
    if span.kind in ("scale", "counts"):
        fraction = rng.choice([2**25, 2**26 - 1, rng.randrange(2**25, 2**26)])
        return fraction << 6 | rng.randint(span.low, span.high) + 33
    low, high = (int(Fraction(end) / UNITS[span.kind]) for end in (span.low, span.high))
    bits, evenly = rng.randrange(high.bit_length() + 1), rng.randint(low, high)
    seam = rng.choice([-1, 1]) * 2**bits + rng.randint(-2, 2)
    word = rng.choice([low, high, evenly, evenly, evenly >> bits, evenly >> bits, seam])
    return min(max(word, low), high)


def meaning(word, kind):
    if kind == "counts":
        return meaning(word, "scale") / COUNT
    if kind == "scale":
        return (word >> 6) * Fraction(2) ** ((word & 63) - 33 - 26)
    return word * UNITS[kind]


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_is_as_exact_as_it_says(name, calculator):
    (arith, program), operation, rng = calculator, OPERATIONS[name], random.Random(0)
    kinds = [span.kind for span in operation.arguments]
    rows = [[any_word(rng, span) for span in operation.arguments] for _ in range(2000)]
    rows = [row for row in rows if name not in POSITIVE or row[POSITIVE[name]]]
    numbers = [list(map(meaning, row, kinds)) for row in rows]
    if arith != "fixed":
        rows = np.array(numbers, float).astype(arith).tolist()
        numbers = [list(map(Fraction, row)) for row in rows]
    lines = ([list(OPERATIONS).index(name), *row, 0, 0][:4] for row in rows)
    results = run(program, input="\n".join(" ".join(map(str, line)) for line in lines)).split()
    for arguments, result in zip(numbers, results, strict=True):
        exact = operation.exact(*arguments)
        if arith == "fixed":
            found = meaning(int(result), operation.result)
            allowed = operation.error + operation.relative * abs(exact)
        else:  # a blend's difference rounds at the size of its ends
            found, size = float.fromhex(result), max(map(abs, arguments)) * (name == "blend")
            allowed = 8 * np.finfo(arith).eps.item() * max(abs(exact), size) + 1e-37
            allowed += 0.5 * (operation.result == "whole")
        assert abs(found - exact) <= allowed, (list(map(float, arguments)), float(found))


EVERY_ROOT = """
#include <stdio.h>
int main(void)
{
    double worst = 0;
    for (int64_t upper = 1 << 29; upper <= INT32_MAX; upper += 61) {
        const scale_t root = inverse_root(upper * (INT64_C(1) << 32) + (uint32_t)(upper * upper));
        const double found = fraction_of(root) * 0x1p-31 / (1 << -exponent_of(root));
        const double x = (upper + (uint32_t)(upper * upper) * 0x1p-32) * 0x1p-24;
        const double error = (found * found * x - 1) / 2;
        worst = error > worst ? error : -error > worst ? -error : worst;
    }
    printf("%g", worst);
}
"""


def test_the_inverse_root_holds_over_its_whole_mantissa(tmp_path):
    assert 0 < float(run(built(tmp_path, "fixed", EVERY_ROOT, "-O3"))) <= 5e-8


SMALL_CHANGES = """
#include <stdio.h>
int main(void)
{
    sum_t sum;
    set_sum(&sum, WIDE(0.9));
    for (int step = 0; step < 1000000; step++) accumulate(&sum, WIDE(-1e-9), WIDE(0), WIDE(1));
    printf("%.9f ", (double)sum_wide(&sum) / (double)WIDE(1));
    accumulate(&sum, WIDE(120), WIDE(0), WIDE(1));
    printf("%.9f", (double)sum_wide(&sum) / (double)WIDE(1));
}
"""


@pytest.mark.parametrize("arith", ["fixed", "float32"])
def test_a_sum_loses_no_small_change_and_stops_at_its_limit(arith, tmp_path):
    sums = run(built(tmp_path, arith, SMALL_CHANGES, *SANITIZE)).split()
    assert list(map(float, sums)) == pytest.approx([0.899, 1], abs=1e-7)
