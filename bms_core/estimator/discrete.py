"""A config's model at its step length: the numbers that reference and generator both use.

Both interpolate these very tables, so their difference measures arithmetic alone.
"""

import math
from dataclasses import dataclass

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.cell.tables import ROOM_TEMPERATURE_C, Grid
from bms_core.estimator.config import Config
from bms_core.estimator.guards import Guards, guards
from bms_core.estimator.states import State, adapted, state_vector
from bms_core.support.errors import BmsError

MAX_SENSITIVITY_SIGMAS = 120.0  # of the voltage to a parameter
_MIN_INVERSE_SLOPE_V = 0.02
_DEFAULT_ERROR_V = 0.01


@dataclass(frozen=True, eq=False)
class DiscreteModel:
    """Columns of options that are off are zero, which the generator folds away."""

    config: Config
    cell: Cell
    guards: Guards
    states: tuple[State, ...]
    split: int  # the states from here on belong to a dual filter's second half
    rc_pairs: int
    ocv: Grid
    inverse_ocv: Grid
    energy: Grid
    impedance: Grid
    hysteresis: Grid
    error: Grid
    noise: Grid
    start: Grid
    soc_per_discharge_a: float
    soc_per_charge_a: float
    kinetic_current_a: float
    hysteresis_per_soc: float
    error_decay: float
    resistance_decay: float
    slope_error: float
    anchor_noise_v: float  # 0 if there is no anchor
    sigma_spread: float  # sigma points lie this many standard deviations out; 0 if there are none
    centre_weight_extra: float  # added to the centre point's weight in covariances
    square_root: bool
    # Learnt alone, r0 would see no growth that all resistances share: the resistance state would
    # take it. That state is then kept to the RC pairs.
    r0_is_learnt_alone: bool

    def index(self, state: str) -> int:
        """The position of a state in the vector, or -1 if its option is off."""
        names = [entry.name for entry in self.states]
        return names.index(state) if state in names else -1


def discretise(config: Config) -> DiscreteModel:
    cell, dt_s = config.effective_cell(), config.dt_s
    tuning = cell.tuning
    ocv, impedance = _ocv(cell), _impedance(cell, dt_s)
    states = state_vector(config, cell)
    split = len(states) - len(adapted(config)) * config.filter.startswith("dual")
    soc_per_a = dt_s / (3600 * cell.capacity_ah)
    hysteresis = cell.hysteresis.grid() if cell.hysteresis else _constant(0.0)
    error = cell.model_error.grid() if cell.model_error else _constant(_DEFAULT_ERROR_V)
    anchored = config.adapt.ocv_anchor and bool(adapted(config))
    sigma_spread, centre_weight_extra = _sigma_points(config, split)
    return DiscreteModel(
        config=config,
        cell=cell,
        guards=guards(config, cell),
        states=states,
        split=split,
        rc_pairs=len(cell.impedance.rc),
        ocv=ocv,
        inverse_ocv=_inverse(ocv),
        energy=_energy(ocv),
        impedance=impedance,
        hysteresis=hysteresis.holding(hysteresis_v=hysteresis.columns["voltage_v"]),
        error=error.holding(model_error_v=error.columns["voltage_v"]),
        noise=_noise(cell, dt_s),
        start=_start(cell, impedance),
        soc_per_discharge_a=soc_per_a,
        soc_per_charge_a=soc_per_a * cell.coulombic_efficiency,
        kinetic_current_a=cell.impedance.kinetic_current_a or math.inf,
        hysteresis_per_soc=cell.hysteresis.rate_per_soc if cell.hysteresis else 0.0,
        error_decay=-math.expm1(-dt_s / tuning.error_time_s),
        resistance_decay=-math.expm1(-dt_s / tuning.resistance_time_s),
        slope_error=tuning.slope_error / math.sqrt(dt_s),
        anchor_noise_v=anchored * tuning.anchor_noise_v / math.sqrt(dt_s),
        sigma_spread=sigma_spread,
        centre_weight_extra=centre_weight_extra,
        square_root="sr-" in config.filter,
        r0_is_learnt_alone=[name for name in adapted(config) if name[0] == "r"] == ["r0"],
    )


def _sigma_points(config: Config, states: int) -> tuple[float, float]:
    if config.filter.endswith(("cdkf", "spkf")):
        return math.sqrt(3), 0.0  # central differences, with the step that suits a Gaussian
    if not config.filter.endswith("ukf"):
        return 0.0, 0.0
    ukf = config.ukf
    reach = 3 if ukf.kappa is None else states + ukf.kappa
    if reach < 1:
        raise BmsError(f"ukf.kappa: must be at least {1 - states} with {states} states")
    return ukf.alpha * math.sqrt(reach), 1 - ukf.alpha**2 + ukf.beta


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


def _inverse(ocv: Grid) -> Grid:
    """SOC over the rested voltage, which is tilted where it is too flat to invert."""
    ocv_v = ocv.at("ocv_v", ocv.soc, ROOM_TEMPERATURE_C)
    lift_v = np.cumsum(np.maximum(_MIN_INVERSE_SLOPE_V * np.diff(ocv.soc) - np.diff(ocv_v), 0))
    rest_v = ocv_v + np.append(0.0, lift_v) - lift_v[-1] / 2
    return Grid(rest_v, np.array([ROOM_TEMPERATURE_C]), {"soc": ocv.soc[None]})


def _energy(ocv: Grid) -> Grid:
    """The integral of the OCV from empty, at room temperature."""
    ocv_v = ocv.at("ocv_v", ocv.soc, ROOM_TEMPERATURE_C)
    energy_v = np.append(0.0, np.cumsum(np.diff(ocv.soc) * (ocv_v[1:] + ocv_v[:-1]) / 2))
    energy_v += ocv.soc[0] * ocv_v[0]
    return Grid(ocv.soc, np.array([ROOM_TEMPERATURE_C]), {"energy_v": energy_v[None]})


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
        tau_s = given[f"rc[{number}].tau_s"]
        columns[f"rc{number}_decay"] = -np.expm1(-dt_s / tau_s)
        columns[f"rc{number}_rate_per_s"] = 1 / tau_s
        columns[f"tau{number}_s"] = tau_s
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
    """What the load before the start has left on each RC pair, at mid SOC as SOC is unsure too.

    A load seen at the start may be new or long-standing, so a pair holds at most half of it.
    """
    middle = impedance.resampled(0.5, impedance.temperature_c)
    columns = {}
    for number in range(1, len(cell.impedance.rc) + 1):
        r_ohm, tau_s = middle.columns[f"r{number}_ohm"], middle.columns[f"tau{number}_s"]
        columns[f"rc{number}_start_v"] = cell.tuning.initial_load_c * cell.capacity_ah * r_ohm
        columns[f"rc{number}_start_ohm"] = r_ohm / (2 + tau_s / 60)
    return middle.holding(**columns)
