"""The same chemistry in another size: cells in parallel, or a worn cell."""

import math
from typing import Any

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.support.documents import validate
from bms_core.support.errors import BmsError
from bms_core.support.numeric import rounded


def scale_cell(cell: Cell, capacity_ah: float, resistance_factor: float = 1.0) -> Cell:
    """Keep the voltage at each C-rate, then multiply every resistance by `resistance_factor`."""
    for name, value in ("capacity", capacity_ah), ("resistance factor", resistance_factor):
        if not 0 < value < math.inf:
            raise BmsError(f"the {name} must be a positive number, got {value}")
    size = capacity_ah / cell.capacity_ah
    data: dict[str, Any] = cell.model_dump() | {"capacity_ah": capacity_ah}
    limits = data["limits"], data["limits"]["by_temperature"] or {}
    for section in *limits, data["impedance"], *data["impedance"]["rc"]:
        for key, table in section.items():
            if table is not None and key.endswith(("_ohm", "_a")):
                factor = size if key.endswith("_a") else resistance_factor / size
                section[key] = rounded(np.multiply(table, factor), 6)
    origin = f"Scaled from {cell.capacity_ah:g} Ah."
    data["notes"] = f"{cell.notes} {origin}".strip()
    return validate(Cell, data, f"{cell.name} at {capacity_ah:g} Ah")
