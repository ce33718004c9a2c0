"""The overflow proof rests on the state's ranges. So a step must keep every state within them."""

import numpy as np
import pytest
from bms_codegen.embedded.assemble import build
from bms_codegen.program.ir import Kind
from bms_codegen.record import RecordFormat

from bms_codegen import generate
from bms_core import load_config
from c_tools import EVERYTHING, EVERYTHING_FOR_LIFE, SANITIZE, run, run_c
from cells import config_for, rich_cell
from conftest import ROOT

STEP_FROM_EACH = """
    static bms_state_t state; static bms_input_t in; static bms_output_t out;
    static uint8_t record[BMS_RECORD_SIZE]; int refused = 0, escaped = 0, tried = 0;
    FILE *cases = fopen("CASES", "rb");
    while (fread(record, sizeof record, 1, cases) && fread(&in, INPUT_BYTES, 1, cases)) {
        refused += !bms_restore(&state, record);
        for (int step = 0; step < 2; step++) { /* only the first follows a restore */
            bms_step(&state, &in, &out);
            static bms_state_t other; bms_save(&state, record);
            escaped += !bms_restore(&other, record);
        }
        tried++;
    }
    fclose(cases);
    printf("%d %d %d", tried, refused, escaped);
"""
CONFIGS = {
    "default": lambda: load_config(cells=2),
    "everything for life": lambda: config_for(rich_cell(), 2, **EVERYTHING_FOR_LIFE),
    "dual": lambda: config_for(rich_cell(), 1, filter="dual-ukf", **EVERYTHING),
    "square root": lambda: config_for(cells=2, filter="sr-spkf", pack={"bar_delta": True}),
}


def any_within(rng, low, high, count):
    """Often at an end, or small, since that is where arithmetic fails."""
    evenly = rng.integers(low, high + 1, count)
    small = np.clip(evenly >> rng.integers(0, 32, count), low, high)
    return np.choose(rng.integers(0, 5, count), [low, high, np.clip(0, low, high), evenly, small])


@pytest.mark.parametrize("name", CONFIGS)
def test_a_step_from_any_accepted_state_is_clean_and_ends_in_one(name, tmp_path):
    config, rng, count = CONFIGS[name](), np.random.default_rng(0), 4000
    embedded = build(config)
    record = RecordFormat(embedded)
    spans = [(field.low, field.high) for field, _, _ in record.layout.slots()]
    assert all(field.kind is not Kind.REAL for field, _, _ in record.layout.slots())
    states = np.stack([any_within(rng, *span, count) for span in spans], axis=1).astype(np.int32)
    words = sum(config.cells if f.per_cell else 1 for f in embedded.filter.c.inputs.values())
    inputs = any_within(rng, -(2**31), 2**31 - 1, count * words).reshape(count, words)
    # Half are plausible, so that they pass the sensor checks and reach the filter.
    inputs[::2] = 0
    inputs[::2, 0] = any_within(rng, -9_000_000, 9_000_000, count // 2)
    inputs[::2, 1 : 1 + config.cells] = rng.integers(
        2_000_000, 4_600_000, (count // 2, config.cells)
    )
    cases = (
        record.encode(s) + i.astype(np.int32).tobytes() for s, i in zip(states, inputs, strict=True)
    )
    (tmp_path / "cases").write_bytes(b"".join(cases))
    generate(config.replace(firmware=config.firmware.replace(self_test=False)), tmp_path)
    main = STEP_FROM_EACH.replace("CASES", str(tmp_path / "cases"))
    assert run_c(tmp_path, main, "-O0", *SANITIZE, f"-DINPUT_BYTES={4 * words}") == f"{count} 0 0"


HELPERS = """
#include <math.h>
#include <stdio.h>
#include "bms.c"
#define CHECK(condition) if (!(condition)) return printf("%s at %d, %d", #condition, a, b), 0
int main(void)
{
    int32_t values[800], count = 0; uint64_t seed = 1;
    for (int bit = 0; bit < 32; bit++) for (uint32_t near = 0; near < 4; near++) {
        values[count++] = (int32_t)((1u << bit) + near - 2u);
        values[count++] = (int32_t)(near - 2u - (1u << bit));
    }
    while (count < 800)
        values[count++] = (int32_t)((seed = seed * 6364136223846793005u + 1u) >> 32);
    for (int i = 0; i < count; i++) for (int j = 0; j < count; j++) {
        const int32_t a = values[i], b = values[j], shift = 1 + j % 31;
        const int64_t product = (int64_t)a * b;
        CHECK(mul_high(a, b) == product >> 32 && mul_wide(a, b) == product);
        CHECK(mul_shift(a, b, shift) == (int32_t)(product >> shift));
        CHECK(join(high_word(product), low_word(product)) == product);
        CHECK(top_word(product, j % 64) == (int32_t)(((uint64_t)product << j % 64) >> 32));
        CHECK(a == 0 || leading_zeros((uint32_t)a) == __builtin_clz((uint32_t)a));
        CHECK(product <= 0 || leading_zeros_wide(product) == __builtin_clzll((uint64_t)product));
        CHECK(fraction(a, shift) == (a & ((INT64_C(1) << shift) - 1)) << (31 - shift));
        for (int32_t by = -31; by < 32 && b >= 0 && j % 8 == 0; by++) {
            const int64_t exact = by < 0 ? a >> -by : a * (INT64_C(1) << by);
            const int64_t held = exact > b ? b : exact < -b ? -b : exact;
            uint32_t status = 0;
            CHECK(scale(a, by, b, &status) == held);
            CHECK(b == INT32_MAX || !status == (held == exact));
        }
    }
    for (int64_t next = 1 << 29; next <= INT32_MAX; next += STRIDE) {
        const int32_t a = (int32_t)next, b = inverse_root(a);
        const double square = (double)b * b * a * 0x1p-91;
        CHECK(square < 1.0 + 0x1p-27 && square > 1.0 - 0x1p-24 && b >= (1 << 30) - 64);
        CHECK(mul_high(a, b) >= (1 << 28) - 64 && mul_high(a, b) <= 1 << 29);
    }
    return printf("all hold"), 0;
}
"""


@pytest.mark.parametrize(
    "flags",
    [
        ["-O3", "-DSTRIDE=1"],
        ["-O1", "-DSTRIDE=997", "-DBMS_PORTABLE", "-DBMS_NARROW_MULTIPLY=1", *SANITIZE],
    ],
    ids=["every mantissa", "portable"],
)
def test_the_arithmetic_helpers(flags, tmp_path):
    (tmp_path / "main.c").write_text(HELPERS)
    run("gcc", *flags, f"-I{ROOT}/firmware_c", tmp_path / "main.c", "-o", tmp_path / "main")
    assert run(tmp_path / "main") == "all hold"
