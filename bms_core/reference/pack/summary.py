"""The string as a whole, and which of its cells to bleed."""

import numpy as np

from bms_core.estimator.base import Outputs
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import MIN_USABLE_WINDOW
from bms_core.estimator.options import PackOptions
from bms_core.estimator.status import SENSOR_FAULTS
from bms_core.support.numeric import Floats, Ints


def _charges(cells: Outputs) -> tuple[Floats, Floats]:
    """What each cell can give and take, as shares of a new cell's capacity."""
    health = cells.get("soh_capacity", 1.0)
    return cells["soc"] * health, (1 - cells["soc"]) * health


def usable_soc(cells: Outputs) -> Floats:
    held, room = (charge.min(axis=1) for charge in _charges(cells))
    return np.asarray(held / np.maximum(held + room, MIN_USABLE_WINDOW))


def summary_outputs(model: DiscreteModel, cells: Outputs) -> Outputs:
    soc, health, held = cells["soc"], cells.get("soh_capacity", 1.0), _charges(cells)[0]
    end_soc = soc - held.min(axis=1, keepdims=True) / health
    axis, energy_v = model.energy.soc, model.energy.columns["energy_v"][0]
    spent_v = health * (np.interp(soc, axis, energy_v) - np.interp(end_soc, axis, energy_v))
    return {
        "min_soc": soc.min(axis=1),
        "mean_soc": soc.mean(axis=1),
        "max_soc": soc.max(axis=1),
        "usable_soc": usable_soc(cells),
        "energy_wh": model.cell.capacity_ah * spent_v.sum(axis=1),
        "limiting_cell_index": held.argmin(axis=1),
    }


def bleed_switches(options: PackOptions, cells: Outputs) -> Ints:
    """Bleed a cell only if it is surely above another. A faulty cell is left out."""
    sound = cells["status"] & SENSOR_FAULTS == 0
    margin = (
        np.maximum(options.balance_sigmas * cells["soc_sigma"], options.balance_deadband_soc) / 2
    )
    level = np.where(sound, cells["soc"] + margin, np.inf).min(axis=1, keepdims=True)
    return np.asarray(sound & (cells["soc"] - margin > level), np.int64)
