"""A config's model at its step length: the numbers that reference and generator both use.

Both interpolate these very tables, so their difference measures arithmetic alone.
"""

import math
from dataclasses import dataclass

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.cell.tables import ROOM_TEMPERATURE_C, Grid
from bms_core.config import Config
from bms_core.errors import BmsError
from bms_core.numeric import Floats

_MAX_INPUT = 2147.0  # amperes or volts that fit an int32 of micro-units
_MIN_INVERSE_SLOPE_V = 0.02
_DEFAULT_ERROR_V = 0.01


@dataclass(frozen=True)
class State:
    """One entry of the state vector. Estimates are held within `low` and `high`."""

    name: str
    unit: str
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class DiscreteModel:
    """Columns of options that are off are zero, which the generator folds away."""

    states: tuple[State, ...]
    rc_pairs: int
    ocv: Grid
    impedance: Grid
    hysteresis: Grid
    error: Grid
    noise: Grid
    start: Grid
    rest_voltage_v: Floats  # rises strictly along `ocv.soc`, so that it can be inverted
    soc_per_discharge_a: float
    soc_per_charge_a: float
    kinetic_current_a: float
    hysteresis_per_a: float
    hysteresis_sigma: float
    error_decay: float
    resistance_decay: float
    slope_error: float
    initial_soc_sigma: float
    current_range_a: float
    voltage_range_v: float
    sigma_spread: float  # sigma points lie this many standard deviations from the mean
    centre_weight_extra: float  # added to the centre point's weight in covariances

    def index(self, state: str) -> int:
        """The position of a state in the vector, or -1 if its option is off."""
        names = [entry.name for entry in self.states]
        return names.index(state) if state in names else -1


def discretise(config: Config) -> DiscreteModel:
    cell, dt_s = config.effective_cell(), config.dt_s
    tuning = cell.tuning
    ocv, impedance, noise = _ocv(cell), _impedance(cell, dt_s), _noise(cell, dt_s)
    top_v = float(ocv.columns["ocv_v"].max())
    states = _states(cell, noise, top_v)
    soc_per_a = dt_s / (3600 * cell.capacity_ah)
    hysteresis = cell.hysteresis.grid() if cell.hysteresis else _constant(0.0)
    error = cell.model_error.grid() if cell.model_error else _constant(_DEFAULT_ERROR_V)
    if config.filter == "ukf" and len(states) + config.ukf.kappa < 1:
        raise BmsError(f"ukf.kappa: must be at least {1 - len(states)} with {len(states)} states")
    largest_a = max(cell.limits.max_discharge_a, cell.limits.max_charge_a)
    range_a = config.current_range_a or max(2 * largest_a, 10 * cell.capacity_ah)
    return DiscreteModel(
        states=states,
        rc_pairs=len(cell.impedance.rc),
        ocv=ocv,
        impedance=impedance,
        hysteresis=hysteresis.holding(hysteresis_v=hysteresis.columns["voltage_v"]),
        error=error.holding(model_error_v=error.columns["voltage_v"]),
        noise=noise,
        start=_start(cell, impedance),
        rest_voltage_v=_invertible(ocv),
        soc_per_discharge_a=soc_per_a,
        soc_per_charge_a=soc_per_a * cell.coulombic_efficiency,
        kinetic_current_a=cell.impedance.kinetic_current_a or math.inf,
        hysteresis_per_a=cell.hysteresis.rate_per_soc * soc_per_a if cell.hysteresis else 0.0,
        hysteresis_sigma=tuning.hysteresis_sigma,
        error_decay=-math.expm1(-dt_s / tuning.error_time_s),
        resistance_decay=-math.expm1(-dt_s / tuning.resistance_time_s),
        slope_error=tuning.slope_error / math.sqrt(dt_s),
        initial_soc_sigma=tuning.initial_soc_sigma,
        current_range_a=round(min(range_a, _MAX_INPUT), 6),
        voltage_range_v=round(min(1.5 * max(top_v, cell.limits.max_voltage_v), _MAX_INPUT), 3),
        sigma_spread=config.ukf.alpha * math.sqrt(max(len(states) + config.ukf.kappa, 1)),
        centre_weight_extra=1 - config.ukf.alpha**2 + config.ukf.beta,
    )


def _states(cell: Cell, noise: Grid, top_v: float) -> tuple[State, ...]:
    states = [State("soc", "", 0.0, 1.0)]
    rc_limit_v = 2.0 ** math.ceil(math.log2(top_v / 2))
    for number in range(1, len(cell.impedance.rc) + 1):
        states.append(State(f"rc{number}", "V", -rc_limit_v, rc_limit_v))
    if cell.hysteresis:
        states.append(State("hysteresis", "", -1.0, 1.0))
    if noise.columns["error_state_gain"].any():
        states.append(State("error", "", -16.0, 16.0))
    if noise.columns["resistance_sigma"].any():
        states.append(State("resistance", "", -1.0, 4.0))
    return tuple(states)


def _constant(voltage_v: float) -> Grid:
    axes = np.array([0.5]), np.array([ROOM_TEMPERATURE_C])
    return Grid(*axes, {"voltage_v": np.full((1, 1), voltage_v)})


def _ocv(cell: Cell) -> Grid:
    """Add the slope as a table of its own.

    The exact slope jumps at each breakpoint, where two arithmetics could take different sides.
    The harmonic mean of the neighbouring segments leans to the flatter one, so the edge of a
    plateau claims no knowledge that the plateau lacks.
    """
    grid = cell.ocv.grid()
    ocv_v = grid.columns["voltage_v"]
    segments = np.pad(np.diff(ocv_v) / np.diff(grid.soc), ((0, 0), (1, 1)), mode="edge")
    left, right = segments[:, :-1], segments[:, 1:]
    return grid.holding(ocv_v=ocv_v, slope_v=2 * left * right / np.maximum(left + right, 1e-12))


def _invertible(ocv: Grid) -> Floats:
    ocv_v = ocv.at("ocv_v", ocv.soc, ROOM_TEMPERATURE_C)
    lift_v = np.cumsum(np.maximum(_MIN_INVERSE_SLOPE_V * np.diff(ocv.soc) - np.diff(ocv_v), 0))
    return np.asarray(ocv_v + np.append(0.0, lift_v) - lift_v[-1] / 2)


def _impedance(cell: Cell, dt_s: float) -> Grid:
    grid = cell.impedance.grid()
    given = grid.columns
    r0_ohm = given["r0_ohm"]
    columns = {
        "r0_ohm": r0_ohm,
        "r0_charge_extra_ohm": given.get("r0_charge_ohm", r0_ohm) - r0_ohm,
        "r_kinetic_ohm": given.get("r_kinetic_ohm", 0 * r0_ohm),
    }
    for number in range(1, len(cell.impedance.rc) + 1):
        columns[f"r{number}_ohm"] = given[f"rc[{number}].r_ohm"]
        columns[f"rc{number}_decay"] = -np.expm1(-dt_s / given[f"rc[{number}].tau_s"])
    return grid.holding(**columns)


def _noise(cell: Cell, dt_s: float) -> Grid:
    """White noise is given for 1 s samples; a shorter step carries less information."""
    grid = cell.tuning.grid()
    given = grid.columns
    return grid.holding(
        soc_noise=given["soc_noise_per_sqrt_h"] * math.sqrt(dt_s / 3600),
        rc_noise_v=given["rc_noise_v"],
        voltage_noise_v=given["voltage_noise_v"] / math.sqrt(dt_s),
        error_noise_gain=given["error_noise_gain"] / math.sqrt(dt_s),
        error_state_gain=given["error_state_gain"],
        resistance_sigma=given["resistance_sigma"],
    )


def _start(cell: Cell, impedance: Grid) -> Grid:
    """What an unknown earlier load leaves on each RC pair. At mid SOC: the SOC is unsure too."""
    middle = impedance.resampled(0.5, impedance.temperature_c)
    load_a = cell.tuning.initial_load_c * cell.capacity_ah
    numbers = range(1, len(cell.impedance.rc) + 1)
    return middle.holding(**{f"rc{n}_start_v": load_a * middle.columns[f"r{n}_ohm"] for n in numbers})
