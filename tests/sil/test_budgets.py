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


def cost(path=None, steps=200, late=0.0, **keys):
    config = load_config(path, **keys)
    log = typical_drive(config, steps)
    return measure_cost(
        config, load_target("ppc"), log, elapsed_s=config.dt_s * (1 + late) * bool(late)
    )


def test_the_baseline_ekf():
    found = cost(BASELINE)
    assert found.mean_instructions <= 2851
    assert found.worst_instructions <= 1.25 * found.mean_instructions
    assert found.flash_bytes <= 6000
    assert found.state_bytes <= 384
    assert found.stack_bytes <= 256


def test_the_baseline_ukf():
    found = cost(BASELINE, filter="ukf")
    assert found.mean_instructions <= 5400
    assert found.worst_instructions <= 1.25 * found.mean_instructions


@pytest.mark.parametrize(
    ("cell", "name", "instructions", "flash_bytes"),
    [
        ("panasonic-18650pf", "life-ekf", 7400, 48_000),
        ("a123-26650", "life-ekf", 8700, 56_000),
        ("panasonic-18650pf", "ekf", 11_000, 35_000),
    ],
)
def test_the_built_in_cells_with_the_default_options(cell, name, instructions, flash_bytes):
    found = cost(cell=cell, filter=name, steps=60)
    assert found.mean_instructions <= instructions
    assert found.worst_instructions <= (1.35 if name == "ekf" else 1.3) * found.mean_instructions
    assert found.flash_bytes <= flash_bytes


def test_jitter_and_power_limits_add_little():
    usual, late = (cost(steps=60, late=late).mean_instructions for late in (0, 0.01))
    assert usual < late <= 1.15 * usual
    assert cost(steps=120, power={"limits": True}).mean_instructions <= usual + 15_000


def test_time_is_linear_in_the_cell_count_and_flash_is_level():
    few, many, most = (cost(BASELINE, 5, cells=cells) for cells in (6, 96, 192))
    per_cell = (many.mean_instructions - few.mean_instructions) / 90
    assert (most.mean_instructions - many.mean_instructions) / 96 == pytest.approx(
        per_cell, rel=0.03
    )
    assert most.flash_bytes == pytest.approx(few.flash_bytes, abs=64)


def test_bar_delta_costs_a_fifth_for_96_cells():
    full, lean = (cost(BASELINE, 10, cells=96, pack={"bar_delta": on}) for on in (False, True))
    assert lean.mean_instructions <= full.mean_instructions / 5


def test_the_command_accounts_for_every_instruction(bms):
    found = json.loads(bms("cost", "--config", BASELINE, "--steps", 20, "--json").out)
    assert sum(found["by_stage"].values()) == pytest.approx(found["mean_instructions"])
    assert {"count_charge", "correct_states"} <= found["by_stage"].keys()
    assert found["stack_bytes"] > 0
    assert "flash" in bms("cost", "--config", BASELINE, "--steps", 5).out
    refused = bms("cost", "--target", "host")
    assert (refused.code, "runs in qemu" in refused.err) == (2, True)
