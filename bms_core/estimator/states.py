"""The state vector that a config asks for. Each side's model.py holds the states' equations."""

import math
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import get_args

from bms_core.cell.schema import Cell, ModelError
from bms_core.cell.tables import Grid
from bms_core.estimator.config import Config
from bms_core.estimator.filters import Learning
from bms_core.estimator.options import Parameter

PARAMETERS: tuple[str, ...] = get_args(Parameter)
# The output that gives each parameter as a share of its value when new.
HEALTH = {"capacity": "soh_capacity", "r0": "soh_resistance", "impedance": "soh_resistance"}

_PLAIN_ERROR_V = 0.01
_UNFITTED_ERROR = {-20.0: 0.033, 10.0: 0.011}  # of the OCV, by temperature in °C


class Role(IntEnum):
    """Start, wake-up and power limits treat a state by its role, and never by its name."""

    CHARGE = auto()
    RELAXATION = auto()  # a voltage that builds up under load and fades at rest
    HYSTERESIS = auto()
    VOLTAGE_ERROR = auto()  # of the model; it adds to the voltage
    RESISTANCE_ERROR = auto()  # of the model; it scales the overpotential
    SENSOR_BIAS = auto()
    PARAMETER = auto()
    MISFIT = auto()  # the recent mean of the voltage that the circuit does not explain


@dataclass(frozen=True)
class State:
    """One entry of the state vector. Its estimate is held within `low` and `high`."""

    name: str
    role: Role
    unit: str
    low: float
    high: float
    max_sigma: float  # a power of two; a sigma that reaches it is halved, so nothing winds up
    sigma: float = 0.0  # at the start, and the steady one if it fades; unless the model has a table
    walk_sigma: float = 0.0  # what a random walk adds in one step
    fade_time_s: float = math.inf  # the time constant with which it returns to zero
    fade_soc: float = math.inf  # or the SOC that must be moved for that, either way
    walk_per_sqrt_soc: float = 0.0  # a random walk over the SOC moved
    walk_growth: float = 0.0  # which grows by so much of the state, where that is positive
    corrected: bool = True  # else it has no variance, and only f moves it

    @property
    def max_sensitivity(self) -> float:
        """The bound on its derivative by a parameter, in a dual filter."""
        return 4 * (self.high if self.unit else min(self.high, 4))

    @property
    def survives_restart(self) -> bool:
        return self.role in (Role.SENSOR_BIAS, Role.PARAMETER)

    @property
    def known_on_waking(self) -> bool:
        """Whether the wake-up check relies on it. The check's margin stands for the others."""
        return self.role in (Role.CHARGE, Role.RELAXATION, Role.SENSOR_BIAS, Role.PARAMETER)


def power_of_two_above(value: float) -> float:
    return float(2.0 ** math.ceil(math.log2(value)))


def overpotential_limit_v(cell: Cell) -> float:
    """No single term of the overpotential may exceed this, which bounds fixed point's ranges."""
    return power_of_two_above(float(cell.ocv.grid().columns["voltage_v"].max()) / 2)


def model_error(config: Config, cell: Cell) -> Grid:
    """The cell's error table, or a stand-in."""
    if cell.model_error:
        return cell.model_error.grid()
    if not config.filter_spec.lifelong:
        return ModelError(voltage_v=_PLAIN_ERROR_V).grid()
    error_v = [share * mean_ocv_v(cell) for share in _UNFITTED_ERROR.values()]
    return ModelError(temperature_c=list(_UNFITTED_ERROR), voltage_v=error_v).grid()


def mean_ocv_v(cell: Cell) -> float:
    return float(cell.ocv.grid().columns["voltage_v"].mean())


def plain_states(config: Config, cell: Cell) -> tuple[State, ...]:
    """SOC first and the parameters last.

    States in which the model is nonlinear follow SOC. Later columns of a Cholesky factor leave them
    alone, so the generated C need not send those columns' sigma points through the model.
    """
    tuning, schedule = cell.tuning, cell.tuning.grid().columns
    limit_v, uses_voltage = overpotential_limit_v(cell), config.filter_spec.uses_voltage
    states = [State("soc", Role.CHARGE, "", 0.0, 1.0, 1.0, tuning.initial_soc_sigma)]

    def add_random_walk(
        name: str, role: Role, unit: str, low: float, high: float, sigma: float, per_sqrt_h: float
    ) -> None:
        max_sigma = power_of_two_above(1.5 * max(sigma, per_sqrt_h))
        walk_sigma = per_sqrt_h * math.sqrt(config.dt_s / 3600)
        states.append(State(name, role, unit, low, high, max_sigma, sigma, walk_sigma))

    if config.bias.current:
        sigma_a = tuning.current_bias_sigma_c * cell.capacity_ah
        drift_a = tuning.current_bias_noise_c_per_sqrt_h * cell.capacity_ah
        limit_a = min(max(10 * sigma_a, cell.capacity_ah), 2000)
        add_random_walk("current_bias", Role.SENSOR_BIAS, "A", -limit_a, limit_a, sigma_a, drift_a)
    if uses_voltage and schedule["resistance_sigma"].any():
        max_sigma = power_of_two_above(1.5 * schedule["resistance_sigma"].max())
        role, time_s = Role.RESISTANCE_ERROR, tuning.resistance_time_s
        states.append(State("resistance", role, "", -1.0, 4.0, max_sigma, fade_time_s=time_s))

    load_a, impedance = max(tuning.initial_load_c, 1) * cell.capacity_ah, cell.impedance.grid()
    for number in range(1, len(cell.impedance.rc) + 1):
        loaded_v = min(load_a * impedance.columns[f"rc[{number}].r_ohm"].max(), limit_v / 4)
        max_sigma_v = power_of_two_above(2 * max(loaded_v, schedule["rc_noise_v"].max()))
        states.append(State(f"rc{number}", Role.RELAXATION, "V", -limit_v, limit_v, max_sigma_v))
    if cell.hysteresis:
        states.append(State("hysteresis", Role.HYSTERESIS, "", -1.0, 1.0, 2.0, 1.0))
    if uses_voltage and schedule["error_state_gain"].any():
        role, time_s = Role.VOLTAGE_ERROR, tuning.error_time_s
        states.append(State("error", role, "", -16.0, 16.0, 2.0, 1.0, fade_time_s=time_s))
    if config.bias.voltage:
        spread = tuning.voltage_bias_sigma_v, tuning.voltage_bias_noise_v_per_sqrt_h
        add_random_walk("voltage_bias", Role.SENSOR_BIAS, "V", -limit_v / 4, limit_v / 4, *spread)

    # Each parameter is a relative change of 1 / capacity, of a resistance or of 1 / tau.
    for name in learnt_parameters(config):
        if name == "capacity":
            spread = tuning.capacity_sigma, tuning.capacity_noise_per_sqrt_h
            add_random_walk(name, Role.PARAMETER, "", -0.25, 1.5, *spread)
        else:
            spread = tuning.impedance_sigma, tuning.impedance_noise_per_sqrt_h
            high = 1.0 if name.startswith("tau") else 3.0
            add_random_walk(name, Role.PARAMETER, "", -0.75, high, *spread)
    return tuple(states)


def learnt_parameters(config: Config) -> list[str]:
    """In their order in the state vector."""
    if config.filter_spec.lifelong:
        return ["capacity", "impedance"]
    learns = config.filter_spec.learning is not Learning.NONE
    return [name for name in PARAMETERS if learns and name in config.adapt.parameters]
