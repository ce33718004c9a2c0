import numpy as np
import pytest
from a123_heating import replays
from plant_helpers import IMPEDANCE, constant, described, rest, run, small_cell
from scipy.integrate import solve_ivp

from bms_core.plant.description import load_simulation
from bms_core.plant.plant import Plant
from bms_core.support.errors import BmsError
from bms_core.support.numeric import rms

approx = pytest.approx
LUMP = {"core_j_per_k": 40.0, "surface_to_air_k_per_w": 10.0}
OHMIC = {"r0_ohm": 0.05, "rc": [{"r_ohm": 0.0, "tau_s": 1.0}]}
HALF = {"soc0": 0.5}


@pytest.mark.parametrize("dt_s", [0.2, 10.0])
def test_a_row_holds_the_exact_response_at_the_end_of_its_step(dt_s):
    out = run(constant(2.0, 100.0), dt_s=dt_s)
    end_s = out.time_s + dt_s
    assert (out.time_s[0], end_s[-1]) == (0, approx(100))
    assert out.true_soc[:, 0] == approx(1 - end_s / 3600)
    assert out.voltage_v[:, 0] == approx(4 - end_s / 3600 - 0.1 + 0.04 * np.expm1(-end_s / 10))


def test_charging_uses_every_term_of_the_cell():
    extra = {"r0_charge_ohm": 0.03, "r_kinetic_ohm": 0.04, "kinetic_current_a": 1.5}
    hysteresis = {"voltage_v": 0.02, "rate_per_soc": 10.0}
    cell = small_cell(impedance=IMPEDANCE | extra, hysteresis=hysteresis, coulombic_efficiency=0.9)
    out = run(constant(-2.0, 360.0), cell=cell, plant=HALF)
    assert out.true_soc[-1, 0] == approx(0.59)
    assert out.voltage_v[-1, 0] == approx(3.59 + 0.06 + 0.04 + 0.048 + 0.02 * (1 - np.exp(-1)))


@pytest.mark.parametrize("ambient_c", [-30.0, 3.0, 26.0, 70.0])
def test_tables_on_different_axes_interpolate_as_the_cell_file_says(ambient_c):
    r0_ohm = [[0.2, 0.1, 0.15], [0.06, 0.03, 0.04]]
    tables = {"soc": [0.1, 0.13, 0.9], "temperature_c": [0.0, 40.0], "r0_ohm": r0_ohm}
    cell = small_cell(impedance=OHMIC | tables)
    out = run(constant(2.0, 4000.0, at_limit="ignore"), cell=cell, plant={"ambient_c": ambient_c})
    ohm = cell.impedance.grid().at("r0_ohm", out.true_soc, ambient_c)
    assert out.voltage_v == approx(3 + out.true_soc.clip(0, 1) - 2 * ohm)


def test_diffusion_lowers_the_voltage_under_load_and_recovers():
    loads = constant(2.0, 600.0), rest(600.0)
    lagging = run(*loads, plant={"diffusion": {"soc_lag": 0.04, "tau_s": 30.0}})
    gap_v = (run(*loads).voltage_v - lagging.voltage_v)[:, 0]
    assert gap_v[[29, 599, -1]] == approx([0.04 * (1 - np.exp(-1)), 0.04, 0], abs=1e-8)


def test_a_lump_warms_with_its_time_constant():
    out = run(constant(2.0, 1200.0), cell=small_cell(impedance=OHMIC), plant={"thermal": LUMP})
    assert out.true_core_c[:, 0] == approx(25 - 2 * np.expm1(-(out.time_s + 1) / 400))
    assert np.array_equal(out.true_core_c, out.temperature_c)


def test_two_states_with_entropic_heat_and_feedback_match_an_ode_solver():
    cell = small_cell(impedance=OHMIC | {"temperature_c": [20.0, 60.0], "r0_ohm": [0.08, 0.02]})
    inside = {"surface_j_per_k": 5.0, "core_to_surface_k_per_w": 3.0, "entropic_v_per_k": -2e-4}
    out = run(constant(4.0, 900.0), cell=cell, dt_s=0.1, plant={"thermal": LUMP | inside})

    def slopes(_, nodes_c):
        mean_c, inner_w = nodes_c.mean(), (nodes_c[0] - nodes_c[1]) / 3
        heat_w = 16 * np.interp(mean_c, [20, 60], [0.08, 0.02]) + 4 * (mean_c + 273.15) * 2e-4
        return (heat_w - inner_w) / 40, (inner_w - (nodes_c[1] - 25) / 10) / 5

    core_c, surface_c = solve_ivp(slopes, (0, 900), [25, 25], rtol=1e-8).y[:, -1]
    assert core_c > surface_c + 2 > 33
    assert out.true_core_c[-1, 0] == approx(core_c, abs=0.002)
    assert out.temperature_c[-1, 0] == approx(surface_c, abs=0.002)


def test_the_example_predicts_a_measured_charge_it_was_not_identified_on(data, request):
    example = load_simulation(request.config.rootpath / "examples/simulate-lfp.toml")
    charge = replays(data / "a123-26650" / "other")["CCCV_3C"]
    error_c = charge.error_c(example.plant.thermal.model_dump())
    assert rms(error_c) < 0.35 * rms(charge.rise_c)


def test_ageing_follows_throughput_time_and_temperature():
    by_use = {"capacity_loss_per_cycle": 0.01, "resistance_rise_per_cycle": 0.02}
    out = run({"kind": "square", "duration_s": 72000.0}, plant=HALF | {"ageing": by_use})
    assert (out.true_capacity_ah[-1, 0], out.true_resistance_scale[-1, 0]) == approx((1.8, 1.2))
    by_time = {"capacity_loss_per_sqrt_year": 0.03, "doubles_every_c": 10.0}
    out = run(rest(365.25 * 86400), dt_s=3600.0, plant={"ageing": by_time, "ambient_c": 45.0})
    assert out.true_capacity_ah[-1, 0] == approx(2 * 0.94)


def test_spread_has_the_size_asked_for_and_acts_on_each_cell():
    spread = {"soc": 0.05, "capacity": 0.03, "resistance": 0.1, "ambient_c": 2.0}
    out = run(constant(2.0, 200.0), cells=1000, plant=HALF | {"spread": spread})
    drawn = (out.true_soc, out.true_capacity_ah / 2, out.true_resistance_scale, out.true_core_c)
    assert [values[0].std() for values in drawn] == approx(list(spread.values()), rel=0.1)
    assert (out.true_soc[0] - out.true_soc[-1]) * out.true_capacity_ah[0] == approx(199 / 1800)
    assert out.voltage_v[-1] == approx(3 + out.true_soc[-1] - 0.14 * out.true_resistance_scale[-1])


def test_stepping_gives_the_bits_of_a_whole_run():
    keys = {
        "cells": 3,
        "plant": {"thermal": LUMP, "spread": {"capacity": 0.05}},
        "sensors": {"voltage_v": {"noise": 0.01, "tail_dof": 3.0}, "current_a": {"noise": 0.1}},
    }
    whole, plant = run({"kind": "dst", "cycles": 1}, **keys), Plant(described(**keys))
    steps = [plant.step(current_a) for current_a in whole.true_current_a]
    for stepped, expected in zip(zip(*steps, strict=True), whole, strict=True):
        assert np.array_equal(stepped, expected)


def test_a_copy_has_the_same_future_and_leaves_the_original_alone():
    plant = Plant(described(sensors={"voltage_v": {"noise": 0.01}}))
    plant.step(1.0)
    expected = plant.copy().step(2.0)
    plant.copy().step(50.0)
    assert plant.step(2.0) == expected


def test_a_bleed_drains_its_own_cell_unseen_by_the_current_sensor():
    plant = Plant(described(cells=2, dt_s=360.0))
    sample = plant.step(0.0, [0.0, 0.2])
    assert sample.current_a == 0
    assert plant.true_soc == approx([1, 0.99])
    with pytest.raises(BmsError, match="one per cell"):
        plant.step(0.0, [0.0] * 3)
    with pytest.raises(BmsError, match="finite"):
        plant.step(np.nan)
