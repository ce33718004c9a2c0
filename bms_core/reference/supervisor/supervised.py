"""One cell's filter with its supervisor's memory, and how it is started and corrected."""

import math
from typing import NamedTuple

import numpy as np

from bms_core.reference.filters import StateEstimator
from bms_core.reference.matrices import clip
from bms_core.reference.model import CellType, Interval, start_state
from bms_core.reference.supervisor.spikes import SpikeCheck, allow_any_jump
from bms_core.reference.supervisor.turns import Turn, distrust_samples
from bms_core.support.compiled import inlined, part, record
from bms_core.support.numeric import Floats


class Watch:
    """What the supervisor remembers of a cell."""

    steps: int
    blind_steps: int  # in a row, with no trusted voltage
    # From a sleep, a restore or a fault until the voltage agrees: the steps that it may disagree.
    unseen: int
    taper_steps: int  # in a row; -1 while the charger says that the cell is full


class Supervised(NamedTuple):
    """One cell's filter, and its supervisor's memory."""

    kf: StateEstimator
    watch: Watch
    spikes: SpikeCheck
    turn: Turn
    trial: Floats  # room for a state vector
    sigma: Floats  # and for another


def supervised(kf: StateEstimator) -> Supervised:
    trial, sigma = np.zeros((2, len(kf.x)))
    return Supervised(kf, record(Watch), record(SpikeCheck), record(Turn), trial, sigma)


def start(cell: CellType, own: Supervised, now: Interval, voltage_v: float, soc: float) -> None:
    restart(cell, own, now, voltage_v, soc)
    allow_any_jump(own.spikes, cell.settings.limit_v)


@part
def restart(cell: CellType, own: Supervised, now: Interval, voltage_v: float, soc: float) -> None:
    start_state(cell, now, voltage_v, soc, own.kf.x, own.sigma)
    own.kf.reset(own.sigma)
    if cell.settings.turn_steps > 1:
        distrust_samples(own.turn, voltage_v)


@inlined
def correct(
    kf: StateEstimator,
    innovation: float,
    Pyy: float,
    R: float,
    trust: float,
    limit: float,
    learns: bool,
) -> bool:
    """False if the covariance is broken. Trust below 1 acts as more noise."""
    if trust > 0:
        R /= trust**2
        S = Pyy + R
        if not S > R / 2:
            return False
        reach = limit * math.sqrt(S)
        kf.correct(clip(innovation, -reach, reach), S, learns)
    return kf.cap_variances()
