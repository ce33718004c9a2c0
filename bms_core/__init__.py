"""Cell models, logs and the reference estimators. Only the names below are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bms_core.cell.schema import Cell
    from bms_core.cell.store import load_cell, save_cell
    from bms_core.estimator.base import Estimate
    from bms_core.estimator.config import Config, load_config
    from bms_core.estimator.status import Status
    from bms_core.logs.log import Log
    from bms_core.logs.options import ReadOptions
    from bms_core.logs.read import read_log
    from bms_core.logs.resample import resample
    from bms_core.logs.write import write_log
    from bms_core.plant.description import load_simulation
    from bms_core.plant.plant import Plant
    from bms_core.plant.simulation import simulate, simulate_truth
    from bms_core.reference.estimator import Estimator
    from bms_core.support.errors import BmsError
    from bms_core.workflows import evaluate, fit, tune

__all__ = [
    "BmsError",
    "Cell",
    "Config",
    "Estimate",
    "Estimator",
    "Log",
    "Plant",
    "ReadOptions",
    "Status",
    "evaluate",
    "fit",
    "load_cell",
    "load_config",
    "load_simulation",
    "read_log",
    "resample",
    "save_cell",
    "simulate",
    "simulate_truth",
    "tune",
    "write_log",
]

# Each is imported when first asked for, so that `bms --help` does not wait for Numba.
_MODULES = {
    "support.errors": ["BmsError"],
    "cell.schema": ["Cell"],
    "cell.store": ["load_cell", "save_cell"],
    "estimator.config": ["Config", "load_config"],
    "estimator.base": ["Estimate"],
    "reference.estimator": ["Estimator"],
    "logs.log": ["Log"],
    "logs.options": ["ReadOptions"],
    "logs.read": ["read_log"],
    "logs.resample": ["resample"],
    "logs.write": ["write_log"],
    "plant.description": ["load_simulation"],
    "plant.plant": ["Plant"],
    "plant.simulation": ["simulate", "simulate_truth"],
    "estimator.status": ["Status"],
    "workflows": ["evaluate", "fit", "tune"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"bms_core.{module}"), name)
    raise AttributeError(f"module 'bms_core' has no attribute {name!r}")
