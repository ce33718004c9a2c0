"""The life filters of a string. They share one current sensor, and so one offset.

After each step the offset is the mean of what the cells' filters made of it. Each filter keeps its
own variance for it: the cells' model errors are alike, so six cells know little more than one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import Guards
from bms_core.estimator.status import ABSENT
from bms_core.reference.filter.bounds import Bounds
from bms_core.reference.constants import per_state
from bms_core.reference.filter.kalman import Ekf, new_ekf
from bms_core.reference.filter.joint import Joint
from bms_core.reference.filter.matrices import clip
from bms_core.reference.cell.model import CellType
from bms_core.reference.supervisor.history import History, note_step
from bms_core.reference.supervisor.sensors import Readings, sample_of
from bms_core.reference.supervisor.spikes import SpikeCheck
from bms_core.reference.supervisor.step import take_step
from bms_core.reference.supervisor.supervised import Supervised, Watch
from bms_core.reference.supervisor.turns import Turn
from bms_core.support.compiled import kernel, records
from bms_core.support.numeric import Floats

_ABSENT = int(ABSENT)


class String(NamedTuple):
    """By [cell, ...], since a kernel cannot take a list of filters."""

    x: Floats
    P: Floats
    watches: Sequence[Watch]
    spikes: Sequence[SpikeCheck]
    turns: Sequence[Turn]
    bounds: Sequence[Bounds]
    room: Ekf  # lends each filter its working matrices
    trial: Floats
    sigma: Floats


def new_string(model: DiscreteModel, cells: int) -> tuple[String, list[Supervised]]:
    """Also gives each cell's filter, as a view."""
    n, corrected = len(model.states), model.corrected_states
    x, P = np.zeros((cells, n)), np.zeros((cells, corrected, corrected))
    watches, spikes, turns = records(Watch, cells), records(SpikeCheck, cells), records(Turn, cells)
    bounds, (trial, sigma) = per_state(Bounds, model), np.zeros((2, n))
    views = [
        Supervised(
            Joint(x[i], new_ekf(x[i], P[i]), bounds), watches[i], spikes[i], turns[i], trial, sigma
        )
        for i in range(cells)
    ]
    return String(x, P, watches, spikes, turns, bounds, new_ekf(x[0], P[0]), trial, sigma), views


@kernel
def run_string(
    cell: CellType, guards: Guards, string: String, readings: Readings, out: History
) -> None:
    x, P, watches, spikes, turns, bounds, room, trial, sigma = string
    at = cell.at.current_bias
    for k in range(len(readings.late_s)):
        before_a, change_a, present = x[0, at], 0.0, 0
        for i in range(len(x)):
            ekf = Ekf(
                x[i], P[i], room.F, room.Q, room.H, room.Pxy, room.K, room.x_next, room.product
            )
            own = Supervised(
                Joint(x[i], ekf, bounds), watches[i], spikes[i], turns[i], trial, sigma
            )
            sample = sample_of(readings, k, i)
            readings.status[k, i] |= take_step(cell, guards, own, sample, i)
            note_step(cell.settings, cell.at, guards, own, sample.current_a, out, k, i)
            change_a += x[i, at] - before_a
            present += not readings.status[k, i] & _ABSENT
        offset_a = clip(before_a + change_a / max(present, 1), bounds[at].low, bounds[at].high)
        for i in range(len(x)):
            x[i, at] = out.x[k, i, at] = offset_a
