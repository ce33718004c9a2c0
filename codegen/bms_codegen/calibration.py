"""Tables and tuning as a struct that can change after generation, and its A2L description."""

import math
import re
from dataclasses import dataclass

import numpy as np

from bms_codegen.calibration_order import member_names
from bms_codegen.literals import Literals
from bms_core.cell.tables import Grid
from bms_core.estimator.discrete import DiscreteModel
from bms_core.support.numeric import Floats

_UNITS = {"v": "V", "ohm": "ohm", "s": "s", "a": "A"}
_FIRST_AXIS = {"inverse_ocv": "voltage", "gauge": "load"}
_MOST = {"initial_soc_sigma": 0.5, "hysteresis_sigma": 1.0, "slope_error": 1e3}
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
    "rcN_decay": "1 - exp(-t / tau) of an RC pair, over {:g} s",
    "rcN_rate_per_s": "1 / tau of an RC pair",
    "rcN_start_v": "Sigma of an RC pair's voltage at a start",
    "rcN_start_ohm": "An RC pair's voltage at a start, per ampere",
    "hysteresis_v": "Half the gap between the charge and discharge OCV",
    "hysteresis_sigma": "Standing sigma of the hysteresis state",
    "model_error_v": "RMS error of the model's voltage",
    "soc_noise": "Sigma that {:g} s add to SOC",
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


@dataclass(frozen=True)
class Entry:
    name: str
    unit: str
    literals: list[str]
    shape: tuple[int, ...]  # temperatures, and points along the other axis
    axes: dict[str, list[float]]  # the first varies fastest
    count_is: float  # in `unit`
    low: float
    high: float
    scaling: str
    offset_bytes: int
    a2l_type: str
    meaning: str
    zero_is: float  # what a count of zero stands for
    sets: str  # the model's column or setting that it stands for
    effect: float  # that, over the member

    @property
    def a2l_kind(self) -> str:
        return ("VALUE", "CURVE", "MAP")[len(self.axes)]


def _span_s(model: DiscreteModel) -> float:
    """The time that decays and noises are given over. It is part of the members' units."""
    config = model.config
    slow = config.filter_spec.two_rates and config.firmware.take_turns and not config.pack.bar_delta
    return config.dt_s * (min(max(int(1.2 / config.dt_s + 1e-9), 1), 256) if slow else 1)


def _grids(model: DiscreteModel, middle_v: float) -> dict[str, Grid]:
    """The model's own, in the members' units."""
    grids, span_s = model.exact._asdict(), _span_s(model)
    ocv, inverse, impedance = model.exact.ocv, model.exact.inverse_ocv, model.exact.impedance
    grids["ocv"] = ocv.holding(**ocv.columns | {"ocv_v": ocv.columns["ocv_v"] - middle_v})
    grids["inverse_ocv"] = Grid(inverse.soc - middle_v, inverse.temperature_c, inverse.columns)
    columns = {}
    for name, table in impedance.columns.items():
        if name.endswith("_rate_per_s"):
            decay = -np.expm1(-span_s / impedance.columns[f"tau{name[2]}_s"])
            columns[name.replace("rate_per_s", "decay")] = decay
        columns[name] = table
    grids["impedance"] = impedance.holding(**columns)
    noise = model.exact.noise
    grids["noise"] = noise.holding(**{n: t / _effect(n, span_s) for n, t in noise.columns.items()})
    return grids


def _effect(name: str, span_s: float) -> float:
    """The model has its walk per root hour, and its white noise for 1 s."""
    is_white = name in ("voltage_noise_v", "error_noise_gain", "slope_error")
    return math.sqrt(3600 / span_s) if name == "soc_noise" else math.sqrt(span_s) ** is_white


def _range(name: str, table: Floats) -> tuple[float, float]:
    low, high = float(table.min()), float(table.max())
    if name == "soc":
        return low, high
    if name == "ocv_v":
        return low - (high - low) / 4, high + (high - low) / 4
    if name == "r0_charge_extra_ohm":
        return -2 * max(-low, high), 2 * max(-low, high)
    return low / 2, min(2 * high, 1.0 if name.endswith("decay") else _MOST.get(name, math.inf))


def _axes(owner: str, grid: Grid, name: str) -> dict[str, list[float]]:
    both = (_FIRST_AXIS.get(owner, "soc"), grid.soc, 1), ("temperature", grid.temperature_c, 0)
    table = grid.columns[name]
    return {axis: points.tolist() for axis, points, along in both if np.ptp(table, along).any()}


def entries(model: DiscreteModel, literals: Literals, times_s: dict[str, float]) -> list[Entry]:
    """Every member has the same type, so the struct has no padding. `times_s` is of what fades."""
    ocv_v, span_s = model.exact.ocv.columns["ocv_v"], _span_s(model)
    middle_v = round((ocv_v.min() + ocv_v.max()) / 2 * 1e3) * 1000 / 1e6
    grids = _grids(model, middle_v)
    names = member_names(model, grids.values())
    settings = {f"{name}_decay": -math.expm1(-span_s / time_s) for name, time_s in times_s.items()}
    settings |= {"initial_soc_sigma": model.states[0].sigma}
    settings |= {"hysteresis_sigma": model.hysteresis_sigma}
    settings |= {"slope_error": model.slope_error / math.sqrt(span_s)}
    columns = {name: np.full((1, 1), value) for name, value in settings.items()}
    grids["settings"] = Grid(np.zeros(1), np.zeros(1), columns)
    owners = {name: owner for owner, grid in grids.items() for name in grid.columns}

    (a2l_type, size), is_fixed = _A2L_TYPES[model.config.arith], model.config.arith == "fixed"
    found: list[Entry] = []
    for name in names:
        axes, table = (
            _axes(owners[name], grids[owners[name]], name),
            grids[owners[name]].columns[name],
        )
        table = table[
            : None if "temperature" in axes else 1, : None if set(axes) - {"temperature"} else 1
        ]
        low, high = _range(name, table)
        bits = 31 - math.frexp(max(-low, high) * (1 + 2.0**-22))[1] if is_fixed else 0
        low, high = (round(end * 2.0**bits) / 2.0**bits if is_fixed else end for end in (low, high))
        sets, effect, meaning = _role(model, name, table, names, times_s)
        entry = Entry(
            name=name,
            unit="1/s" if name.endswith("per_s") else _UNITS.get(name.rpartition("_")[2], ""),
            literals=[literals.entry(value * 2.0**bits) for value in table.flat],
            shape=table.shape,
            axes=axes,
            count_is=2.0**-bits,
            low=low,
            high=high,
            scaling=f"Q{bits}" * is_fixed,
            offset_bytes=size * sum(len(earlier.literals) for earlier in found),
            a2l_type=a2l_type,
            meaning=meaning.format(span_s),
            zero_is=middle_v if name == "ocv_v" else 0,
            sets=sets,
            effect=effect,
        )
        found.append(entry)
    return found


def _role(
    model: DiscreteModel, name: str, table: Floats, members: list[str], times_s: dict[str, float]
) -> tuple[str, float, str]:
    """What a member sets, its effect, and its meaning. A decay acts in proportion on a rate."""
    stem = name.removesuffix("_decay")
    if stem in times_s:
        meaning = f"Share of the state {stem} that fades in {{:g}} s"
        return f"{stem}_rate", 1 / times_s[stem] / table.item(), meaning
    meaning, rate = _MEANINGS[re.sub("[1-3]", "N", name)], f"{stem}_rate_per_s"
    if stem == name:
        return name, _effect(name, _span_s(model)), meaning
    if rate in members or table.size > 1:
        return name, 1.0, f"{meaning}; not read, but derived from 1 / tau"
    return rate, float(model.exact.impedance.columns[rate].max()) / table.item(), meaning
