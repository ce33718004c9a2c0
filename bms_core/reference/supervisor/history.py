"""What is kept of each filter after each step."""

import math
from typing import NamedTuple

from bms_core.estimator.guards import Guards
from bms_core.reference.constants import Settings
from bms_core.reference.cell.model import Positions
from bms_core.reference.supervisor.supervised import Supervised
from bms_core.reference.supervisor.turns import present_soc, present_voltage_v
from bms_core.support.compiled import inlined
from bms_core.support.numeric import Floats


class History(NamedTuple):
    """After each step, by [step, cell, ...]. The two matrices may be left without steps."""

    x: Floats
    sigma: Floats
    soc: Floats  # between a filter's turns, this moves on and x does not
    predicted_voltage_v: Floats
    overpotential_v: Floats
    covariance: Floats
    sensitivity: Floats  # of a dual filter's states to its parameters


@inlined
def note_step(
    settings: Settings,
    at: Positions,
    guards: Guards,
    own: Supervised,
    current_a: float,
    out: History,
    k: int,
    column: int,
) -> None:
    kf, n, range_v = own.kf, len(own.kf.x), guards.voltage_range_uv / 1e6
    out.soc[k, column] = present_soc(settings, at, own.turn, kf.x)
    out.predicted_voltage_v[k, column] = present_voltage_v(own.turn, current_a, range_v)
    out.overpotential_v[k, column] = own.turn.overpotential_v
    for i in range(n):
        out.x[k, column, i] = kf.x[i]
        out.sigma[k, column, i] = math.sqrt(kf.total_variance(i))
    for i in range(n if len(out.covariance) else 0):
        for j in range(n):
            out.covariance[k, column, i, j] = kf.covariance(i, j)
            out.sensitivity[k, column, i, j] = kf.sensitivity(i, j)
