"""Instruction counts are exact, so they can be held to a budget."""

import json

import pytest

from bms_core import load_config
from bms_sil import load_target
from bms_sil.cost import measure_cost, typical_drive
from conftest import ROOT

BASELINE = ROOT / "examples/baseline.toml"


@pytest.fixture(autouse=True)
def _tools(need):
    need("powerpc-linux-gnu-gcc", "qemu-ppc")


def cost(path=None, steps=200, **keys):
    config = load_config(path, **keys)
    return measure_cost(config, load_target("ppc"), typical_drive(config, steps))


def test_the_baseline_ekf():
    found = cost(BASELINE)
    assert found.mean_instructions <= 2900
    assert found.worst_instructions <= 1.25 * found.mean_instructions
    assert found.flash_bytes <= 6000
    assert found.state_bytes <= 384
    assert found.stack_bytes <= 256


def test_the_baseline_ukf():
    found = cost(BASELINE, filter="ukf")
    assert found.mean_instructions <= 5400
    assert found.worst_instructions <= 1.25 * found.mean_instructions


@pytest.mark.parametrize("cell", ["panasonic-18650pf", "a123-26650"])
@pytest.mark.parametrize(("name", "most"), [("ekf", 16_000), ("life-ekf", 37_000)])
def test_the_built_in_cells_with_the_default_options(name, most, cell):
    assert cost(cell=cell, filter=name, steps=100).mean_instructions <= most


@pytest.mark.parametrize(("name", "most"), [("ekf", 35_000), ("life-ekf", 53_000)])
def test_the_flash_with_the_default_options(name, most):
    assert cost(filter=name, steps=5).flash_bytes <= most


def test_time_is_linear_in_the_cell_count_and_flash_is_level():
    few, many, most = (cost(BASELINE, 10, cells=cells) for cells in (6, 96, 192))
    per_cell = (many.mean_instructions - few.mean_instructions) / 90
    assert (most.mean_instructions - many.mean_instructions) / 96 == pytest.approx(
        per_cell, rel=0.03
    )
    assert most.flash_bytes == pytest.approx(few.flash_bytes, abs=64)


@pytest.mark.parametrize("path", [None, BASELINE], ids=["default", "baseline"])
def test_bar_delta_costs_a_fifth_for_96_cells(path):
    full, lean = (cost(path, 10, cells=96, pack={"bar_delta": on}) for on in (False, True))
    assert lean.mean_instructions <= full.mean_instructions / 5


def test_the_command_accounts_for_every_instruction(bms):
    found = json.loads(bms("cost", "--config", BASELINE, "--steps", 20, "--json").out)
    assert sum(found["by_stage"].values()) == pytest.approx(found["mean_instructions"])
    assert {"count_charge", "correct_states"} <= found["by_stage"].keys()
    assert found["stack_bytes"] > 0
    assert "flash" in bms("cost", "--config", BASELINE, "--steps", 5).out
    refused = bms("cost", "--target", "host")
    assert (refused.code, "runs in qemu" in refused.err) == (2, True)
