"""Learnt parameters and biases, in the units that people use."""

import numpy as np

from bms_core.estimator.base import Outputs
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import MAX_INPUT
from bms_core.estimator.states import HEALTH, learnt_parameters
from bms_core.reference.cell.model import SOC
from bms_core.reference.supervisor.history import History
from bms_core.support.numeric import Floats


def health_outputs(model: DiscreteModel, cells: History, temperature_c: Floats) -> Outputs:
    found: Outputs = {}
    for name, unit in (("current_bias", "a"), ("voltage_bias", "v")):
        if model.index(name) >= 0:
            found[f"{name}_{unit}"] = cells.x[:, :, model.index(name)]
    if model.config.filter_spec.lifelong:
        found["current_offset_a"] = found["current_bias_a"][:, 0]
    for name in learnt_parameters(model.config):
        at, soc = model.index(name), cells.x[:, :, SOC]
        factor = 1 + cells.x[:, :, at]
        if name == "capacity":
            found["capacity_ah"] = np.minimum(model.cell.capacity_ah / factor, MAX_INPUT)
        elif name.startswith("tau"):
            found[f"{name}_s"] = model.impedance.at(f"{name}_s", soc, temperature_c) / factor
        elif name != "impedance":
            new_ohm = model.impedance.at(f"{name}_ohm", soc, temperature_c)
            found[f"{name}_ohm"] = np.minimum(new_ohm * factor, MAX_INPUT)
        if name in HEALTH:
            found[HEALTH[name]] = 1 / factor
            found[f"{HEALTH[name]}_sigma"] = cells.sigma[:, :, at] / factor**2
    return found
