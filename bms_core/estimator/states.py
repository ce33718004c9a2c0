"""The state vector that a config asks for. Each side's model.py holds the states' equations."""

import math
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import get_args

from bms_core.cell.schema import Cell
from bms_core.estimator.config import Config
from bms_core.estimator.filters import Learning
from bms_core.estimator.options import Parameter

PARAMETERS: tuple[str, ...] = get_args(Parameter)
# The output that gives each parameter as a share of its value when new.
HEALTH = {"capacity": "soh_capacity", "r0": "soh_resistance", "impedance": "soh_resistance"}

MAX_STATE = 6.5  # in a state's own unit, so that 1 + x fits fixed point


class Role(IntEnum):
    """What kind of thing a state is."""

    CHARGE = auto()
    RELAXATION = auto()  # a voltage that builds up under load and fades at rest
    HYSTERESIS = auto()
    VOLTAGE_ERROR = auto()  # of the model; it adds to the voltage
    RESISTANCE_ERROR = auto()  # of the model; it scales the overpotential
    SENSOR_BIAS = auto()
    PARAMETER = auto()


@dataclass(frozen=True)
class State:
    """One entry of the state vector. Its estimate is held within `low` and `high`."""

    name: str
    role: Role
    unit: str
    low: float
    high: float
    max_sigma: float  # a sigma that reaches it is halved, so nothing winds up
    sigma: float = 0.0  # at the start, and the steady one if it fades; unless the model has a table
    walk_per_sqrt_h: float = 0.0  # a random walk over time
    fade_time_s: float = math.inf  # the time constant with which it returns to zero

    @property
    def max_sensitivity(self) -> float:
        """The bound on its derivative by a parameter, in a dual filter."""
        return 4 * self.high if self.unit else min(4 * self.high, MAX_STATE)

    @property
    def survives_restart(self) -> bool:
        return self.role in (Role.SENSOR_BIAS, Role.PARAMETER)


def power_of_two_above(value: float) -> float:
    return float(2.0 ** math.ceil(math.log2(value)))


def overpotential_limit_v(cell: Cell) -> float:
    """No single term of the overpotential may exceed this, which bounds fixed point's ranges."""
    return power_of_two_above(float(cell.ocv.grid().columns["voltage_v"].max()) / 2)


def mean_ocv_v(cell: Cell) -> float:
    return float(cell.ocv.grid().columns["voltage_v"].mean())


def learnt_parameters(config: Config) -> list[str]:
    """In their order in the state vector."""
    if config.filter_spec.parameters:
        return list(config.filter_spec.parameters)
    learns = config.filter_spec.learning is not Learning.NONE
    return [name for name in PARAMETERS if learns and name in config.adapt.parameters]
