"""The gauge's constants, and its table: where a steady discharge ends, and how a charge does."""

from typing import NamedTuple

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.cell.tables import Grid
from bms_core.support.numeric import Floats

MEAN_CURRENT_TIME_S = 30.0
MAX_TIME_S = 10_000_000
MAX_IDLE_H = 1.0001  # a longer rest ends a discharge; no usual step lands on this edge
MAX_CYCLES = 10**9
LEAST_MEAN_C = 1e-4  # a smaller mean current gives no time

# The load is a mean over the charge drawn, so peaks weigh more, and a rest leaves it alone.
START_LOAD_C = 0.2
LOAD_SPAN_SOC = 0.1
MAX_LOAD_C = 10.0

# Below this SOC the voltage's fall tells where the cell is empty. With v its height over the
# cut-off, as a share of the span between the limits, from a v to a v + b v^2 of SOC is left.
KNEE_SOC, KNEE_WIDTH_SOC = 0.2, 0.05
LEFT_PER_HEIGHT, LEFT_PER_SQUARED_HEIGHT = 0.05, 16.0
MAX_EMPTY_SHIFT_SOC = 0.2
USUAL_LOAD_WIDTH_C = 0.25  # a sag under more than twice the load teaches nothing
MIN_FULL_SOC = 0.5

# The displayed SOC.
FASTEST_PER_S = 0.005
MAX_PACE = 1.8  # times the charge drawn, above the knee: a cold cell warms up and gives more
END_SOC = 0.001  # the display aims this far beyond either end, so that it gets there
REST_DRIFT_PER_S, REST_DEADBAND_SOC = 1e-4, 0.01
FAR_DRIFT_PER_S, FAR_SOC, FAR_WIDTH_SOC = 1e-3, 0.2, 0.05

_LOADS_C = (0.02, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0, MAX_LOAD_C)
_KNEE_ERRORS = 3.0  # a model misses how suddenly a cell empties, and its error there says how much


class _Circuit(NamedTuple):
    """By [soc, temperature, 1], so that a last axis of loads broadcasts."""

    ocv_v: Floats
    hysteresis_v: Floats
    r0_ohm: Floats
    r_kinetic_ohm: Floats
    pairs: list[tuple[Floats, Floats]]  # R and tau


def gauge_table(cell: Cell, error: Grid, charger_v: float, taper_a: float) -> Grid:
    """Over the C-rate, in place of SOC, and temperature. The cell is new, and does not warm up."""
    taper_c = float(np.clip(taper_a / cell.capacity_ah, 0.001, MAX_LOAD_C))
    loads_c = np.array(sorted([taper_c, *(c for c in _LOADS_C if abs(c / taper_c - 1) > 0.2)]))
    temperatures_c = cell.impedance.grid().temperature_c
    current_a = np.tile(loads_c * cell.capacity_ah, (len(temperatures_c), 1))
    cv_soc, cv_s = _charge(cell, temperatures_c, current_a, charger_v, taper_a)
    empty_soc = _discharge(cell, error, temperatures_c, current_a)
    return Grid(loads_c, temperatures_c, {"empty_soc": empty_soc, "cv_soc": cv_soc, "cv_s": cv_s})


def _along(grid: Grid, column: str, soc: Floats, temperatures_c: Floats) -> Floats:
    if column not in grid.columns:
        return np.zeros((len(soc), 1, 1))
    return grid.at(column, soc[:, None, None], temperatures_c[:, None])


def _circuit(cell: Cell, soc: Floats, temperatures_c: Floats, charging: bool) -> _Circuit:
    grid, at = cell.impedance.grid(), (soc, temperatures_c)
    ocv_v = _along(cell.ocv.grid(), "voltage_v", *at)
    r0 = "r0_charge_ohm" if charging and "r0_charge_ohm" in grid.columns else "r0_ohm"
    return _Circuit(
        ocv_v,
        _along(cell.hysteresis.grid(), "voltage_v", *at) if cell.hysteresis else 0 * ocv_v,
        _along(grid, r0, *at),
        _along(grid, "r_kinetic_ohm", *at),
        [
            (_along(grid, f"rc[{number}].r_ohm", *at), _along(grid, f"rc[{number}].tau_s", *at))
            for number in range(1, len(cell.impedance.rc) + 1)
        ],
    )


def _kinetic_share(cell: Cell, current_a: Floats) -> Floats:
    return np.asarray(1 / np.hypot(1, current_a / (cell.impedance.kinetic_current_a or np.inf)))


def _discharge(cell: Cell, error: Grid, temperatures_c: Floats, current_a: Floats) -> Floats:
    """The lowest SOC at which the voltage is still above the cut-off."""
    soc = np.linspace(1, 0, 201)
    circuit = _circuit(cell, soc, temperatures_c, charging=False)
    drop_ohm = circuit.r0_ohm + circuit.r_kinetic_ohm * _kinetic_share(cell, current_a)
    error_v = _along(error, "voltage_v", soc, temperatures_c)
    margin_v = _KNEE_ERRORS * np.maximum(error_v - np.median(error_v, axis=0), 0)
    voltage_v = circuit.ocv_v - circuit.hysteresis_v - margin_v - drop_ohm * current_a
    step_s = (soc[0] - soc[1]) * 3600 * cell.capacity_ah / current_a
    for r_ohm, tau_s in circuit.pairs:
        rc_v, decay = np.zeros_like(current_a), -np.expm1(-step_s / tau_s)
        for k in range(len(soc)):
            rc_v += decay[k] * (r_ohm[k] * current_a - rc_v)
            voltage_v[k] -= rc_v
    alive = voltage_v > cell.limits.min_voltage_v
    return np.asarray(np.where(alive, soc[:, None, None], 1.0).min(axis=0))


def _charge(
    cell: Cell, temperatures_c: Floats, most_a: Floats, charger_v: float, taper_a: float
) -> tuple[Floats, Floats]:
    """The SOC at which constant voltage begins, and the time from then until the taper ends."""
    soc = np.r_[np.arange(0.3, 0.9, 0.005), np.linspace(0.9, 1, 101)]
    circuit = _circuit(cell, soc, temperatures_c, charging=True)
    cv_soc, cv_s = np.full(most_a.shape, soc[0]), np.zeros(most_a.shape)
    current_a, rc_v = most_a, np.zeros((len(circuit.pairs), *most_a.shape))
    for k in range(1, len(soc)):
        charge_as = (soc[k] - soc[k - 1]) * 3600 * cell.capacity_ah
        ohm = circuit.r0_ohm[k] + circuit.r_kinetic_ohm[k] * _kinetic_share(cell, current_a)
        decays = [-np.expm1(-charge_as / current_a / tau_s[k]) for _, tau_s in circuit.pairs]
        spare_v = charger_v - circuit.ocv_v[k] - circuit.hysteresis_v[k]
        for (r_ohm, _), decay, pair_v in zip(circuit.pairs, decays, rc_v, strict=True):
            ohm, spare_v = ohm + decay * r_ohm[k], spare_v - (1 - decay) * pair_v
        held_a = spare_v / np.maximum(ohm, 1e-9)
        current_a = np.minimum(np.maximum(held_a, taper_a), most_a)
        for (r_ohm, _), decay, pair_v in zip(circuit.pairs, decays, rc_v, strict=True):
            pair_v += decay * (r_ohm[k] * current_a - pair_v)
        steady = held_a >= most_a
        cv_soc = np.where(steady, soc[k], cv_soc)
        cv_s = np.where(steady, 0.0, cv_s + (held_a > taper_a) * charge_as / current_a)
    return cv_soc, cv_s
