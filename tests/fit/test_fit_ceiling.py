"""Resistances stay sane beyond the logs, and are found where the logs show them."""

from dataclasses import replace

import known_cell as known
import numpy as np
import pytest
from scipy.signal import lfilter

from bms_core.cell.store import load_cell
from bms_core.fitting.cell_fit import fit_cell
from bms_core.fitting.options import FitOptions
from bms_core.logs.trials import Trial

RATED = FitOptions(capacity_ah=known.CAPACITY_AH)


def largest_ohm(cell):
    columns = cell.impedance.grid().columns
    return max(table.max() for name, table in columns.items() if name.endswith("_ohm"))


def with_drop(log, drop_v):
    return Trial(replace(log, voltage_v=log.voltage_v - drop_v[:, None]))


def with_knee(seed, temperature_c, knee_ohm):
    """A drive to 10 %, by when the second pair's resistance has risen steeply by `knee_ohm`."""
    current_a = known.drive_a(seed, depth=0.9)
    soc = 1 - np.cumsum(current_a) / 3600 / known.CAPACITY_AH
    extra_ohm, keep = knee_ohm * np.exp((0.1 - soc) / 0.02), np.exp(-1 / known.PAIRS[1][1])
    drop_v = lfilter([1 - keep], [1, -keep], extra_ohm * current_a)
    return with_drop(known.run_cell(current_a, temperature_c=temperature_c), drop_v)


def test_a_knee_in_the_cold_does_not_grow_without_end_beyond_the_logs():
    mild = Trial(known.run_cell(known.drive_a(5), temperature_c=15.0))
    cold = [with_knee(seed, 5.0, 0.3) for seed in (2, 3)]
    stopped_early = Trial(known.run_cell(known.drive_a(4, depth=0.4), temperature_c=-15.0))
    fit = fit_cell([*known.campaign(), stopped_early, mild, *cold], RATED)
    held_out = [log.held_out_cell for log in fit.logs if log.held_out_cell]
    assert held_out
    for cell in fit.cell, *held_out:
        assert largest_ohm(cell) * known.CAPACITY_AH < known.ocv_v(1.0)
    assert max(log.rmse_v for log in fit.logs) < 0.015


@pytest.mark.parametrize(("c_rate", "warm_too"), [(0.11, True), (0.08, False)])
def test_a_resistance_too_large_for_1_c_is_kept_if_a_log_shows_it(c_rate, warm_too):
    current_a = known.steps((0, 60), *[(c_rate, 60), (0, 20)] * 300)
    cold = with_drop(known.run_cell(current_a, temperature_c=-15.0), 2.0 * current_a)
    trials = [*known.campaign()[: 3 if warm_too else 0], replace(cold, soc0=1.0)]
    fit = fit_cell(trials, RATED)
    grid = fit.cell.impedance.grid()
    # One small current cannot tell the ohmic resistance from the kinetic one.
    found_ohm = grid.at("r0_ohm", 0.8, -15.0) + grid.at("r_kinetic_ohm", 0.8, -15.0)
    assert found_ohm == pytest.approx(2.0 + known.cold_factor(-15) * known.R0_OHM, rel=0.05)
    assert fit.logs[-1].rmse_v < 0.01


@pytest.mark.parametrize("name", ["panasonic-18650pf", "a123-26650"])
def test_a_built_in_cell_scales_to_the_size_of_a_coin(bms, name):
    assert bms("scale", name, "--capacity-ah", 0.04, "-o", "coin.toml").code == 0
    cell, coin = load_cell(name), load_cell("coin.toml")
    assert coin.capacity_ah == 0.04
    assert largest_ohm(coin) * 0.04 == pytest.approx(largest_ohm(cell) * cell.capacity_ah, rel=1e-4)
