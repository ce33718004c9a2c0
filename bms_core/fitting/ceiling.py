"""A ceiling on the resistances that no log has measured.

The tables are smoothed as logarithms, so a rise towards the cold goes on exponentially beyond the
logs. Near empty that rise is steep, and the coldest logs stop far short of it.
"""

from collections.abc import Sequence

import numpy as np

from bms_core.cell.tables import hat_weights
from bms_core.fitting.circuit import TableLayout
from bms_core.fitting.selection import StepSelection
from bms_core.support.numeric import Floats, Mask

_WORKING_SHARE = 0.1  # of the rated load; a lighter one does not tell a resistance from the OCV
_LEAST_WEIGHT = 0.05  # of an entry in the interpolation at some step, for it to count as measured


def capped(
    values: Floats, layout: TableLayout, selections: Sequence[StepSelection], capacity_ah: float
) -> Floats:
    """Hold each table to its largest measured entry, or to what drops the whole voltage at 1 C.

    The higher of the two counts, so a cell keeps its knees and its usual rise in untested cold.
    """
    # A cell that is only ever run gently may be one that cannot give 1 C.
    load_a = min(capacity_ah, max(np.abs(each.current_a).max() for each in selections))
    stalling_ohm = np.median(np.concatenate([each.voltage_v for each in selections])) / load_a
    measured = np.any([_measured(layout, each, load_a) for each in selections], axis=0)
    result = values.copy()
    for name in layout.resistances:
        table = layout.table(values, name)
        ceiling_ohm = table[measured].max(initial=stalling_ohm)
        result[layout.spans[name]] = np.minimum(table, ceiling_ohm).ravel()
    return result


def _measured(layout: TableLayout, selection: StepSelection, load_a: float) -> Mask:
    """The entries on which this log's voltage depends under a working load."""
    working = np.abs(selection.current_a) > _WORKING_SHARE * load_a
    by_temperature = hat_weights(selection.temperature_c[working], layout.temperature_c)
    by_soc = hat_weights(selection.soc[working], layout.soc)
    return np.asarray((by_temperature[:, :, None] * by_soc[:, None, :] > _LEAST_WEIGHT).any(axis=0))
