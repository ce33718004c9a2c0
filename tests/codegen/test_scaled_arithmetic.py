"""The builder's own claims: its ranges hold, and its results are near the real ones."""

import numpy as np
import pytest
from bms_codegen.embedded.maths import decay_over, quotient, square_root
from bms_codegen.program.fixed import FixedBuilder
from bms_codegen.program.ir import Call, Place, Procedure
from bms_codegen.program.link import link
from bms_codegen.twin.machine import Machine
from hypothesis import given
from hypothesis import strategies as st

from bms_codegen.layout import WordLayout


def evaluated(formula, *columns):
    """Run a formula of whole numbers in fixed point. Also return the range that it claims."""
    b = FixedBuilder()
    spans = [(int(column.min()), int(column.max()) + 1) for column in columns]
    fields = [b.field(f"x{n}", Place.INPUT, False, span, "") for n, span in enumerate(spans)]
    with b.routine("formula", "", False) as name:
        b.clear_status()
        value = b.let("result", formula(b, *map(b.load, fields)))
        result = b.keep("result", value, "")
        result.place = Place.OUTPUT
    program = link(b, "fixed", {"step": Procedure("step", "", [Call(name)])}, ["step"])
    layout = WordLayout(program, [Place.OUTPUT], 1)
    layout.cell_words = 1
    words = Machine(program, 1).steps(np.stack(columns, axis=1).astype(np.int32), layout)
    found = layout.value(words, result)[:, 0]
    assert value.low <= found.min() <= found.max() <= value.high
    return found


sizes = st.floats(1e-9, 1e6).flatmap(lambda size: st.sampled_from([size, -size]))


@given(sizes, sizes, sizes, st.integers(2, 2**31 - 2), st.integers(2, 2**31 - 2))
def test_a_sum_of_products_keeps_25_bits_of_its_range(first, second, offset, peak_x, peak_y):
    rng = np.random.default_rng(0)
    x, y = (np.r_[-peak, peak, peak, rng.integers(-peak, peak, 200)] for peak in (peak_x, peak_y))
    first, second = first / peak_x / peak_y, second / peak_x
    found = evaluated(lambda b, x, y: first * x * y + second * x + offset + 0.5, x, y)
    exact = first * x * y + second * x + offset + 0.5
    reach = abs(first) * peak_x * peak_y + abs(second) * peak_x + abs(offset + 0.5)
    assert found == pytest.approx(exact, abs=reach * 2**-25)


def test_the_inverse_root_holds_at_every_seam_of_its_table():
    seams = np.arange(32, 129)[:, None] * 2**24 + np.arange(-3000, 3000)
    mantissa = np.clip(seams.ravel(), 2**29, 2**31 - 2)
    found = evaluated(lambda b, m: b.root("m", m * 2.0**-31, 0.25).divide("r", 1, 2.001), mantissa)
    assert found == pytest.approx((mantissa * 2.0**-31) ** -0.5, rel=2**-24)


def test_roots_quotients_and_decays_over_many_decades():
    x = np.unique(np.geomspace(1, 2**30 - 2, 3000).astype(np.int64))
    root = evaluated(lambda b, x: square_root(b, "r", x * 2.0**-31), x)
    assert root == pytest.approx(np.sqrt(x * 2.0**-31), abs=2**-25)
    inverse = evaluated(lambda b, x: quotient(b, "q", 1000, x, 1, 1.0), x)
    assert inverse[x > 1000] == pytest.approx(1000 / x[x > 1000], abs=2**-24)
    decay = evaluated(lambda b, x: decay_over(b, "d", x * 4e-8), x)
    assert decay == pytest.approx(-np.expm1(-x * 4e-8), abs=2**-21)
