"""The state vector that a config asks for."""

import math
from dataclasses import dataclass
from typing import get_args

from bms_core.cell.schema import Cell
from bms_core.estimator.config import Config
from bms_core.estimator.options import Parameter

PARAMETERS: tuple[str, ...] = get_args(Parameter)


@dataclass(frozen=True)
class State:
    """One entry of the state vector. Estimates are held within `low` and `high`.

    A standard deviation that reaches `max_sigma`, a power of two, is halved: nothing winds up.
    """

    name: str
    unit: str
    low: float
    high: float
    max_sigma: float
    start_sigma: float = 0.0  # where no table gives it
    walk_sigma: float = 0.0  # per step, for a random walk

    @property
    def max_sensitivity(self) -> float:
        """The bound on its derivative by a parameter, in a dual filter."""
        return 4 * (self.high if self.unit else min(self.high, 4))


def _above(value: float) -> float:
    return float(2.0 ** math.ceil(math.log2(value)))


def state_vector(config: Config, cell: Cell) -> tuple[State, ...]:
    """SOC, the RC voltages, the optional states, and last the parameters."""
    tuning, schedule = cell.tuning, cell.tuning.grid().columns
    top_v = float(cell.ocv.grid().columns["voltage_v"].max())
    root_h = math.sqrt(config.dt_s / 3600)

    def walk(name: str, unit: str, low: float, high: float, sigma: float, noise: float) -> State:
        return State(name, unit, low, high, _above(1.5 * max(sigma, noise)), sigma, noise * root_h)

    states = [State("soc", "", 0.0, 1.0, 1.0, tuning.initial_soc_sigma)]
    limit_v, impedance = _above(top_v / 2), cell.impedance.grid().columns
    load_a = max(tuning.initial_load_c, 1) * cell.capacity_ah
    for number in range(1, len(cell.impedance.rc) + 1):
        loaded_v = min(load_a * impedance[f"rc[{number}].r_ohm"].max(), limit_v / 4)
        max_sigma_v = _above(2 * max(loaded_v, schedule["rc_noise_v"].max()))
        states.append(State(f"rc{number}", "V", -limit_v, limit_v, max_sigma_v))
    if cell.hysteresis:
        states.append(State("hysteresis", "", -1.0, 1.0, 2.0, 1.0))
    if config.filter == "cc":
        return tuple(states)

    if schedule["error_state_gain"].any():
        states.append(State("error", "", -16.0, 16.0, 2.0, 1.0))
    if schedule["resistance_sigma"].any():
        max_sigma = _above(1.5 * schedule["resistance_sigma"].max())
        states.append(State("resistance", "", -1.0, 4.0, max_sigma))
    if config.bias.current:
        sigma_a = tuning.current_bias_sigma_c * cell.capacity_ah
        noise_a = tuning.current_bias_noise_c_per_sqrt_h * cell.capacity_ah
        limit_a = min(max(10 * sigma_a, cell.capacity_ah), 2000)
        states.append(walk("current_bias", "A", -limit_a, limit_a, sigma_a, noise_a))
    if config.bias.voltage:
        spread = tuning.voltage_bias_sigma_v, tuning.voltage_bias_noise_v_per_sqrt_h
        states.append(walk("voltage_bias", "V", -limit_v / 4, limit_v / 4, *spread))
    for name in adapted(config):
        # Each is a relative change, of 1 / capacity, a resistance or 1 / tau: linear in the model.
        if name == "capacity":
            spread = tuning.capacity_sigma, tuning.capacity_noise_per_sqrt_h
            states.append(walk(name, "", -0.25, 1.5, *spread))
        else:
            spread = tuning.impedance_sigma, tuning.impedance_noise_per_sqrt_h
            states.append(walk(name, "", -0.75, 1.0 if name.startswith("tau") else 3.0, *spread))
    return tuple(states)


def adapted(config: Config) -> list[str]:
    """The parameters that the filter learns, in their order in the state vector."""
    learns = config.filter.startswith(("dual", "joint"))
    return [name for name in PARAMETERS if learns and name in config.adapt.parameters]
