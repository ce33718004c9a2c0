"""A cell often gives a few per cent less in a drive than in a slow test.

Counted on one capacity, the two would put the OCV's knee in different places.
"""

from collections.abc import Sequence

import numpy as np

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.logs.trials import Record
from bms_core.logs.true_soc import Placed, RestCurve, lagged, place
from bms_core.support.numeric import rounded

_SHARES = np.arange(0.88, 1.03, 0.001)
_LEAST_SHORTFALL = 0.02  # the error table allows for as much
_LEAST_DEPTH = 0.7
_NEAR_ROOM_C = 12.0  # in the cold, slow polarisation would pass for lost capacity
_LIGHT_C = 0.1
_TAUS_S = np.array([5.0, 30.0, 120.0, 450.0])
_ROWS = 5000


def capacity_under_load(records: Sequence[Record], slow_ah: float, curve: RestCurve) -> float:
    """`slow_ah`, unless deep drives and pulse tests follow the slow `curve` on a smaller one."""
    if curve.is_flat:  # only the knee would show it, and a load brings that forward anyway
        return slow_ah
    logs = [
        place(each, slow_ah, curve)
        for each in records
        if each.kind != "slow"
        and each.trial.capacity_ah is None
        and abs(each.temperature_c.mean() - ROOM_TEMPERATURE_C) < _NEAR_ROOM_C
    ]
    shares = [share for log in logs if (share := _best_share(log, curve))]
    if not shares or np.median(shares) > 1 - _LEAST_SHORTFALL:
        return slow_ah
    return float(rounded(slow_ah * np.median(shares)))


def _best_share(log: Placed, curve: RestCurve) -> float | None:
    """By least squares, beside a circuit with constant resistances. Light loads weigh most."""
    rate_c = log.record.current_a / log.capacity_ah
    rows = np.flatnonzero(log.record.measured & (log.stretch == 0) & (log.soc > 0.02))
    # Under a steady load, a resistance that rises towards empty would look the same.
    light = log.soc[rows][np.abs(rate_c[rows]) < _LIGHT_C]
    if len(np.unique((10 * light).astype(int))) < 10 * _LEAST_DEPTH:
        return None
    rows = rows[:: len(rows) // _ROWS + 1]
    lags = lagged(rate_c, log.record.dt_s, _TAUS_S)
    drops = np.column_stack([np.ones(len(rate_c)), rate_c, *lags])[rows]
    weight = 1 / (_LIGHT_C + np.abs(drops[:, 1:]).max(axis=1, keepdims=True))
    apart_v = log.record.voltage_v[rows, None] - curve.at(1 - (1 - log.soc[rows, None]) / _SHARES)
    drops, apart_v = weight * drops, weight * apart_v
    residual_v = apart_v - drops @ np.linalg.lstsq(drops, apart_v)[0]
    return float(_SHARES[np.argmin(np.sum(residual_v**2, axis=0))])
