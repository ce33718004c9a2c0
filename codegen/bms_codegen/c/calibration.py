"""Tables and tuning as a struct that can change after generation, and its A2L description."""

import math
import re
from dataclasses import dataclass

from bms_codegen.c.expressions import literal
from bms_codegen.program.ir import Kind, Program

_A2L_TYPES = {"fixed": ("SLONG", 4), "float32": ("FLOAT32_IEEE", 4), "float64": ("FLOAT64_IEEE", 8)}
# By a column's name, in which N stands for an RC pair's number.
_MEANINGS = {
    "ocv_v": "Open-circuit voltage",
    "slope_v": "Slope of the open-circuit voltage over SOC; change it with ocv_v",
    "soc": "SOC at a rested voltage, which starts a filter; change it with ocv_v",
    "energy_v": "Integral of the open-circuit voltage from empty",
    "r0_ohm": "Ohmic resistance",
    "r0_charge_extra_ohm": "What the ohmic resistance has more on charge",
    "r_kinetic_ohm": "Kinetic resistance at no current",
    "rN_ohm": "Resistance of an RC pair",
    "tauN_s": "Time constant of an RC pair, as it is reported",
    "rcN_decay": "1 - exp(-t / tau) of an RC pair, over a step of the filter",
    "rcN_rate_per_s": "1 / tau of an RC pair; change it with its decay",
    "rcN_start_v": "Sigma of an RC pair's voltage at a start",
    "rcN_start_ohm": "An RC pair's voltage at a start, per ampere",
    "hysteresis_v": "Half the gap between the charge and discharge OCV",
    "hysteresis_sigma": "Standing sigma of the hysteresis state",
    "model_error_v": "RMS error of the model's voltage",
    "soc_noise": "Sigma that a step of the filter adds to SOC",
    "rc_noise_v": "Standing sigma of each RC voltage",
    "voltage_noise_v": "White noise of the voltage",
    "error_noise_gain": "White noise, in multiples of the model's error",
    "error_state_gain": "Size of the state error, in multiples of the model's error",
    "resistance_sigma": "Standing sigma of the resistance's relative error",
    "initial_soc_sigma": "Sigma of SOC at a start",
    "slope_error": "Relative error of the OCV's slope",
    "empty_soc": "SOC at which a steady discharge at this C-rate ends",
    "cv_soc": "SOC at which a charge at this C-rate reaches constant voltage",
    "cv_s": "Time from then until the charge ends",
    "most_discharge_a": "Largest discharge current",
    "most_charge_a": "Largest charge current",
}


def _meaning(name: str) -> str:
    key = re.sub("[1-3]", "N", name)
    if key not in _MEANINGS and name.endswith("_decay"):
        return (
            f"Share of the state {name.removesuffix('_decay')} that fades in a step of the filter"
        )
    return _MEANINGS[key]


@dataclass(frozen=True)
class Entry:
    name: str
    unit: str
    values: list[str]
    axes: dict[str, list[float]]  # the first varies fastest
    count_is: float  # in `unit`
    low: float
    high: float
    scaling: str
    offset_bytes: int
    a2l_type: str
    meaning: str
    zero_is: float  # what a count of zero stands for

    @property
    def a2l_kind(self) -> str:
        return ("VALUE", "CURVE", "MAP")[len(self.axes)]


def entries(program: Program, middle_v: float) -> list[Entry]:
    """Every member has the same type, so the struct has no padding."""
    a2l_type, size = _A2L_TYPES[program.arith]
    found, offset = [], 0
    for column in program.columns:
        if column.axes is not None:
            count_is = math.ldexp(1, -column.frac)
            values = [literal(value, column.kind, program.arith) for value in column.values]
            span = column.low * count_is, column.high * count_is
            scaling = "" if column.kind is Kind.REAL else f"Q{column.frac}"
            found.append(
                Entry(
                    column.name,
                    column.unit,
                    values,
                    column.axes,
                    count_is,
                    *span,
                    scaling,
                    offset,
                    a2l_type,
                    _meaning(column.name),
                    middle_v if column.name == "ocv_v" else 0,
                )
            )
            offset += size * len(values)
    return found
