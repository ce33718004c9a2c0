"""The model's error on logs that it was not fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms_core.fitting.selection import StepSelection
from bms_core.fitting.solver import solve
from bms_core.fitting.tables import Tables
from bms_core.support.numeric import Floats
from bms_core.support.progress import Progress

_SIMILAR_TEMPERATURE_C = 6.0
# How much larger than the residual of a fitted log the error in service is, as a rule.
_OPTIMISM = 1.5


class Validated(NamedTuple):
    """One log."""

    residual_v: Floats
    error_v: Floats  # as it would be on another such log
    held_out_values: Floats | None = None  # of the fit without it, if that gave `error_v`


def cross_validate(tables: Tables, values: Floats, progress: Progress) -> list[Validated]:
    held_out, logs = _held_out(tables.selections), []
    for index in range(len(tables.selections)):
        residual_v = tables.residual_v(index, values)
        if index not in held_out:
            logs.append(Validated(residual_v, _OPTIMISM * residual_v))
            continue
        progress("Cross-validating", 0.75 + 0.25 * index / len(tables.selections))
        others = tables.normals[:index] + tables.normals[index + 1 :]
        without = tables.capped(solve(tables.prior, others, tables.values).values)
        logs.append(Validated(residual_v, tables.residual_v(index, without), without))
    return logs


def _held_out(selections: Sequence[StepSelection]) -> list[int]:
    """The drives to hold out: those whose temperature other drives cover.

    Holding out the only drive near a temperature would measure extrapolation instead.
    """
    drives = {
        index: selection.temperature_c.mean()
        for index, selection in enumerate(selections)
        if selection.placed.record.kind == "drive"
    }

    def covered(index: int) -> bool:
        apart_c = np.array([mean_c - drives[index] for i, mean_c in drives.items() if i != index])
        near_c = apart_c[np.abs(apart_c) < 2 * _SIMILAR_TEMPERATURE_C]
        on_both_sides = len(set(np.sign(near_c))) > 1
        return bool(np.any(np.abs(near_c) < _SIMILAR_TEMPERATURE_C) or on_both_sides)

    return [index for index in drives if covered(index)]
