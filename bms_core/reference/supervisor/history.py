"""What the supervisor keeps from step to step, and what it notes after each."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.estimator.config import Config
from bms_core.reference.cell.circuit import Outlook
from bms_core.reference.cell.data import Data
from bms_core.reference.cell.memory import Memory
from bms_core.reference.filter.bank import Bank
from bms_core.reference.supervisor.current_check import CurrentCheck
from bms_core.reference.supervisor.sensors import Cell, Reading, String
from bms_core.reference.supervisor.start import Model, Watch
from bms_core.reference.supervisor.step import Pack
from bms_core.reference.supervisor.voltage_check import LoadSteps, VoltageCheck
from bms_core.support.compiled import part, record, records
from bms_core.support.numeric import Floats


class Difference:
    """Of one cell of a large pack from the mean cell."""

    soc: float
    sigma: float
    voltage_v: float  # as the model expects it


class State(NamedTuple):
    bank: Bank
    memories: Sequence[Memory]  # these two by [filter]
    watches: Sequence[Watch]
    cells: Sequence[Cell]  # these three by [cell]
    checks: Sequence[VoltageCheck]
    differences: Sequence[Difference]
    current_check: CurrentCheck
    load_steps: LoadSteps
    pack: Pack


def new_state(config: Config, bank: Bank) -> State:
    memories, watches = records(Memory, config.filter_count), records(Watch, config.filter_count)
    cells = records(Cell, config.cells)
    for cell in cells:
        cell.temperature_c = ROOM_TEMPERATURE_C
    for index, watch in enumerate(watches):  # one cell after another
        watch.steps_to_turn = config.first_turn + index * config.turn_spacing % config.turn_steps
    by_cell = cells, records(VoltageCheck, config.cells), records(Difference, config.cells)
    shared = record(CurrentCheck, trust=1.0), record(LoadSteps), record(Pack)
    return State._make((bank, memories, watches, *by_cell, *shared))


class History(NamedTuple):
    """By [step], [step, cell] or [step, filter, ...]. The two matrices may have no steps."""

    strings: Sequence[String]
    readings: Sequence[Sequence[Reading]]
    cells: Sequence[Sequence[Cell]]
    outlooks: Sequence[Sequence[Outlook]]
    temperature_c: Floats
    x: Floats
    sigma: Floats
    covariance: Floats
    sensitivity: Floats  # of a dual filter's states to its parameters


def new_history(
    state: State,
    states: int,
    strings: Sequence[String],
    readings: Sequence[Sequence[Reading]],
    with_matrices: bool,
) -> History:
    shape = len(strings), len(state.memories)
    structs = records(Cell, len(strings), len(state.cells)), records(Outlook, *shape)
    x, sigma = np.empty((2, *shape, states))
    matrices = np.empty((2, shape[0] * with_matrices, shape[1], states, states))
    return History(strings, readings, *structs, np.empty(shape), x, sigma, *matrices)  # type: ignore[arg-type]


@part
def note_filter(
    data: Data, model: Model, own: Memory, temperature_c: float, out: History, k: int, index: int
) -> None:
    kf, n = model.kf, len(model.kf.x)
    model.model_outlook(data, own, out.outlooks[k][index])
    out.temperature_c[k, index] = temperature_c
    for i in range(n):
        out.x[k, index, i] = kf.x[i]
        out.sigma[k, index, i] = math.sqrt(kf.total_variance(i))
    for i in range(n if len(out.covariance) else 0):
        for j in range(n):
            out.covariance[k, index, i, j] = kf.covariance(i, j)
            out.sensitivity[k, index, i, j] = kf.sensitivity(i, j)


@part
def note_cell(cell: Cell, noted: Cell) -> None:
    noted.soc, noted.soc_sigma, noted.status = cell.soc, cell.soc_sigma, cell.status
    noted.predicted_v, noted.temperature_c = cell.predicted_v, cell.temperature_c
