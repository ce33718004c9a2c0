"""Building a module's cells from a description: tables, spread and starting state."""

import math

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.cell.tables import Grid
from bms_core.plant import physics
from bms_core.plant.description import Simulation
from bms_core.plant.options import Thermal
from bms_core.support.numeric import Floats

_MAX_SIGMAS = 3.0


def build_module(
    simulation: Simulation, random: np.random.Generator
) -> tuple[physics.Module, Floats]:
    """Return the module, and its state at rest."""
    cell, plant, dt_s = simulation.cell, simulation.plant, simulation.dt_s
    spread, ageing, diffusion = plant.spread, plant.ageing, plant.diffusion
    # A row per cell, so that adding cells leaves the first ones as they were.
    draws = random.standard_normal((simulation.cells, 4)).clip(-_MAX_SIGMAS, _MAX_SIGMAS).T
    soc_draw, capacity_draw, resistance_draw, ambient_draw = draws
    ambient_c = plant.ambient_c + spread.ambient_c * ambient_draw
    soc_axis, temperature_axis_c, table = _one_table(cell, plant.thermal)
    module = physics.Module(
        dt_s=dt_s,
        soc_axis=soc_axis,
        temperature_axis_c=temperature_axis_c,
        table=table,
        rc_pairs=len(cell.impedance.rc),
        rated_ah=cell.capacity_ah,
        charge_efficiency=cell.coulombic_efficiency,
        kinetic_current_a=cell.impedance.kinetic_current_a or math.inf,
        hysteresis_per_soc=cell.hysteresis.rate_per_soc if cell.hysteresis else 0.0,
        hysteresis_gap_limit=(cell.hysteresis and cell.hysteresis.gap_limit) or np.inf,
        soc_lag_per_a=diffusion.soc_lag / cell.capacity_ah if diffusion else 0.0,
        soc_lag_decay=-math.expm1(-dt_s / diffusion.tau_s) if diffusion else 0.0,
        thermal=thermal_step(plant.thermal, dt_s),
        capacity_loss_per_cycle=ageing.capacity_loss_per_cycle,
        capacity_loss_per_sqrt_year=ageing.capacity_loss_per_sqrt_year,
        resistance_rise_per_cycle=ageing.resistance_rise_per_cycle,
        resistance_rise_per_sqrt_year=ageing.resistance_rise_per_sqrt_year,
        doublings_per_c=1 / (ageing.doubles_every_c or math.inf),
        capacity_ah=cell.capacity_ah
        * np.exp(spread.capacity * capacity_draw)
        * plant.capacity_scale,
        resistance_scale=np.exp(spread.resistance * resistance_draw) * plant.resistance_scale,
        ambient_offset_c=ambient_c - np.mean(plant.ambient_c),
    )
    state = np.zeros((simulation.cells, physics.STATE_COLUMNS))
    soc = state[:, physics.SOC] = np.clip(plant.soc0 + spread.soc * soc_draw, 0, 1)
    state[:, physics.HYSTERESIS] = plant.hysteresis0
    state[:, physics.CORE_C] = state[:, physics.SURFACE_C] = ambient_c
    state[:, physics.CAPACITY_AH] = module.capacity_ah
    state[:, physics.RESISTANCE_SCALE] = module.resistance_scale
    state[:, physics.VOLTAGE_V] = cell.ocv.grid().at("voltage_v", soc, ambient_c)
    if cell.hysteresis:
        half_gap_v = cell.hysteresis.grid().at("voltage_v", soc, ambient_c)
        state[:, physics.VOLTAGE_V] += half_gap_v * plant.hysteresis0
    return module, state


def _one_table(cell: Cell, thermal: Thermal | None) -> tuple[Floats, Floats, Floats]:
    """Every table on the union of their axes, which changes no interpolated value."""
    impedance = cell.impedance.grid()
    charging = "r0_charge_ohm" if "r0_charge_ohm" in impedance.columns else "r0_ohm"
    sources: list[tuple[Grid | None, str]] = [
        (cell.ocv.grid(), "voltage_v"),
        (cell.hysteresis.grid() if cell.hysteresis else None, "voltage_v"),
        (thermal.grid() if thermal else None, "entropic_v_per_k"),
        (impedance, "r0_ohm"),
        (impedance, charging),
        (impedance if cell.impedance.kinetic_current_a else None, "r_kinetic_ohm"),
        *((impedance, name) for name in impedance.columns if name.startswith("rc[")),
    ]
    grids = [grid for grid, _ in sources if grid]
    soc = np.unique(np.concatenate([grid.soc for grid in grids]))
    temperature_c = np.unique(np.concatenate([grid.temperature_c for grid in grids]))
    if len(temperature_c) == 1:
        temperature_c = np.append(temperature_c, temperature_c + 1)
    table = np.zeros((len(temperature_c), len(soc), len(sources)))
    for column, (grid, name) in enumerate(sources):
        if grid:
            table[..., column] = grid.at(name, soc, temperature_c[:, None])
    return soc, temperature_c, table


def thermal_step(thermal: Thermal | None, dt_s: float) -> Floats:
    """The thermal model discretised with a zero-order hold, which is stable at any step."""
    if thermal is None:
        return np.zeros((2, 3))
    core, surface = thermal.core_j_per_k, thermal.surface_j_per_k
    outer_k_per_w = thermal.surface_to_air_k_per_w
    if not thermal.core_to_surface_k_per_w:
        decay = -math.expm1(-dt_s / ((core + surface) * outer_k_per_w))
        return np.array([[1 - decay, 0.0, decay * outer_k_per_w]] * 2)
    from scipy.linalg import expm

    inner, outer = 1 / thermal.core_to_surface_k_per_w, 1 / outer_k_per_w
    flows = np.array([[-inner, inner, 1], [inner, -inner - outer, 0], [0, 0, 0]])
    return np.array(expm(flows / np.array([[core], [surface], [1]]) * dt_s)[:2], np.float64)
