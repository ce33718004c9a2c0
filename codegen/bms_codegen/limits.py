"""Refusing, by name, what the interface or the arithmetic cannot represent."""

import numpy as np

from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import MAX_INPUT
from bms_core.estimator.states import learnt_parameters
from bms_core.support.errors import BmsError

_MIN_SIGMA_SPREAD = 0.3
_MAX_DROP_RATIO = 500  # of the largest ohmic drop to the cell's voltage


def check_representable(model: DiscreteModel) -> None:
    config, range_a = model.config, model.guards.current_range_ua / 1e6
    # The default must suit any cell, so its output stops at the largest value that fits.
    asked_for = "capacity" in learnt_parameters(config) and not config.filter_spec.parameters
    if asked_for and model.cell.capacity_ah / 0.75 > MAX_INPUT:
        raise BmsError("capacity_ah: at most 1610 Ah fits the output capacity_uAh")
    rule = model.sigma_rule
    if config.arith != "float64" and rule and rule.spread < _MIN_SIGMA_SPREAD:
        least = config.ukf.alpha * _MIN_SIGMA_SPREAD / rule.spread
        raise BmsError(
            f"ukf.alpha: sigma points this close are lost in the rounding of {config.arith};"
            f" use at least {least + 0.005:.2f}, or float64"
        )
    if config.arith != "fixed":
        return
    if range_a * config.dt_s > 3600 * model.cell.capacity_ah:
        raise BmsError(
            f"current_range_a: {range_a:g} A would empty the cell in one step of dt_s;"
            " lower either of them"
        )
    top_v = model.exact.ocv.columns["ocv_v"].max()
    for name, table in model.exact.impedance.columns.items():
        if name.endswith("_ohm") and np.abs(table).max() * range_a > _MAX_DROP_RATIO * top_v:
            raise BmsError(
                f"impedance: {name} reaches {np.abs(table).max():g} ohm, which at current_range_a ="
                f" {range_a:g} A leaves fixed point too few bits for the voltage;"
                " lower either of them"
            )
