"""Running a simulation from start to end."""

from collections.abc import Iterator

import numpy as np

from bms_core.logs.log import Log
from bms_core.plant.cycler import CURSOR_SIZE, play
from bms_core.plant.description import Simulation
from bms_core.plant.physics import RECORDED
from bms_core.plant.plant import Plant, PlantSignals
from bms_core.plant.program import plan, step_limit, too_long
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

_CELL_STEPS_PER_BLOCK = 1 << 17
_LOGGED = ("time_s", "current_a", "voltage_v", "temperature_c", "true_soc")
_UNITS = ("_v", "_c", "_ah")


class SimulationRun:
    """Yields a simulation in blocks, in constant memory. Error messages start with `source`."""

    def __init__(self, simulation: Simulation, source: str = "simulation") -> None:
        self.simulation, self.source = simulation, source
        self.plan = plan(simulation, source)

    def __iter__(self) -> Iterator[PlantSignals]:
        plant, cells = Plant(self.simulation), self.simulation.cells
        cursor, scratch, no_bleed = np.zeros(CURSOR_SIZE), plant.state.copy(), np.zeros(cells)
        module, program = plant.module, self.plan.program
        while size := int(min(_CELL_STEPS_PER_BLOCK // cells, self.plan.steps - plant.steps)):
            current_a, truth = np.empty(size), np.empty((RECORDED, size, cells))
            rows = play(module, program, cursor, plant.state, scratch, no_bleed, current_a, truth)
            if not rows:
                break
            if plant.steps + rows > step_limit(self.simulation):
                raise too_long(self.simulation, self.source)
            if not np.all(np.abs(plant.state) < 1e100):
                raise BmsError(f"{self.source}: the cells run away; the load is far beyond them")
            yield plant.observe(current_a[:rows], truth[:, :rows])
        if not plant.steps:
            raise BmsError(
                f"{self.source}: every load ends before its first step, as a cell is already at"
                " its limit; change soc0 or the load"
            )

    def gather(self, names: tuple[str, ...]) -> dict[str, Floats]:
        # Copies, since a view would keep its whole block alive.
        parts = [{name: getattr(block, name).copy() for name in names} for block in self]
        return {name: np.concatenate([part.pop(name) for part in parts]) for name in names}


def simulate(simulation: Simulation) -> Log:
    """What the sensors read, and the true SOC. The same description gives the same bits."""
    run = SimulationRun(simulation)
    signals = run.gather(_LOGGED)
    return Log(
        signals["time_s"],
        signals["current_a"],
        signals["voltage_v"],
        signals["temperature_c"],
        true_soc=signals["true_soc"],
        source=run.source,
        notes=run.plan.notes,
    )


def simulate_truth(simulation: Simulation) -> PlantSignals:
    """The same run as `simulate`, with every truth."""
    return PlantSignals(**SimulationRun(simulation).gather(PlantSignals._fields))


def log_columns(samples: PlantSignals, *, all_truth: bool = False) -> dict[str, Floats]:
    """The columns of a plain log. A cell's number goes before the unit: `voltage_2_v`."""
    columns = {}
    for name in PlantSignals._fields if all_truth else _LOGGED:
        values = getattr(samples, name)
        if values.ndim == 1 or values.shape[1] == 1:
            columns[name] = values.ravel()
            continue
        unit = next(filter(name.endswith, _UNITS), "")
        for cell, column in enumerate(values.T, 1):
            columns[f"{name.removesuffix(unit)}_{cell}{unit}"] = column
    return columns
