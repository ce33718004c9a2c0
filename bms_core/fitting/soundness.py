"""A last look at a fitted cell: a model can match its logs and still be impossible."""

from collections.abc import Sequence

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.fitting.selection import StepSelection
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, rms

_MOST_BEYOND = 0.1  # how far the OCV may lie outside the voltages seen, as a share of them
_MOST_ERROR = 0.05
_KNEE_SOC = 0.1
_ADVICE = "check that the logs are of one cell, and their units, sign and soc0 with bms convert"


def check_fit(
    cell: Cell, selections: Sequence[StepSelection], residuals_v: Sequence[Floats]
) -> None:
    seen_v = np.concatenate([selection.placed.record.voltage_v for selection in selections])
    # Beside other logs a slow test gives only the OCV's shape, so its knee may lie a little aside.
    slow = [each.placed.record.kind == "slow" for each in selections]
    soc = np.concatenate(
        [s.soc for s, skip in zip(selections, slow, strict=True) if skip <= all(slow)]
    )
    ocv_v = cell.ocv.grid().at("voltage_v", [soc.min(), soc.max()], ROOM_TEMPERATURE_C)
    low_v, high_v = seen_v.min(), seen_v.max()
    if ocv_v[0] < (1 - _MOST_BEYOND) * low_v or ocv_v[1] > (1 + _MOST_BEYOND) * high_v:
        raise BmsError(
            f"the fit gives an OCV of {ocv_v[0]:.3g} to {ocv_v[1]:.3g} V, but the logs lie between"
            f" {low_v:.3g} and {high_v:.3g} V, so no cell is written; {_ADVICE}"
        )
    errors_v = [
        rms(residual_v, each.share * (each.soc > _KNEE_SOC * is_slow) + 1e-30)
        for each, residual_v, is_slow in zip(selections, residuals_v, slow, strict=True)
    ]
    if max(errors_v) > _MOST_ERROR * np.median(seen_v):
        raise BmsError(
            f"{selections[int(np.argmax(errors_v))].placed.record.name}: the best model is"
            f" {max(errors_v):.2f} V RMS from it, so no cell is written; {_ADVICE}"
        )
