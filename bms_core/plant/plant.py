"""The module with its sensors, a step at a time."""

import copy
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from bms_core.plant import physics
from bms_core.plant.description import Simulation
from bms_core.plant.module import build_module
from bms_core.plant.sensing import measure
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats


class PlantSignals(NamedTuple):
    """Readings, then the truth: by [row] or [row, cell]. `Plant.step` drops the row axis.

    A row's current flows from its time for one step; all else is as at the end of that step.
    """

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    true_current_a: Floats
    true_soc: Floats
    true_voltage_v: Floats
    true_core_c: Floats
    true_surface_c: Floats
    true_capacity_ah: Floats
    true_resistance_scale: Floats  # of every resistance in the cell file


class Plant:
    """The caller gives each step's current. The simulation's loads and limits are ignored."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.ambient_c = float(np.mean(simulation.plant.ambient_c))
        self.steps = 0
        spread, *self._noise = np.random.default_rng(simulation.seed).spawn(4)
        self.module, self.state = build_module(simulation, spread)

    @property
    def true_soc(self) -> Floats:
        return self.state[:, physics.SOC].copy()

    def step(self, current_a: float, bleed_a: ArrayLike = 0.0) -> PlantSignals:
        """`bleed_a` is each cell's balancing current, which the current sensor does not see."""
        cells, bleed = len(self.state), np.asarray(bleed_a, np.float64)
        if bleed.shape not in ((), (cells,)):
            raise BmsError(f"bleed_a: give one value, or one per cell ({cells}); got {bleed.shape}")
        if not np.isfinite(current_a + bleed).all():
            raise BmsError("current_a and bleed_a must be finite numbers")
        after, bleed = self.state.copy(), np.full(cells, bleed)
        physics.advance(
            self.module, self.state, after, float(current_a), bleed, float(self.ambient_c)
        )
        self.state = after
        rows = self.observe(np.array([current_a], np.float64), after.T[: physics.RECORDED, None])
        return PlantSignals(*(values[0].copy() for values in rows))

    def copy(self) -> Self:
        """An independent plant with the same future, noise included."""
        twin = copy.copy(self)
        twin.state, twin._noise = self.state.copy(), copy.deepcopy(self._noise)
        return twin

    def observe(self, current_a: Floats, truth: Floats) -> PlantSignals:
        """Count and measure steps that have been taken. `truth` is [column, row, cell]."""
        rows = np.arange(self.steps, self.steps + len(current_a))
        self.steps += len(current_a)
        time_s = np.round(rows * self.simulation.dt_s, 9)
        sensors = self.simulation.sensors
        current_noise, voltage_noise, temperature_noise = self._noise
        return PlantSignals(
            time_s,
            measure(sensors.current_a, current_noise, time_s, current_a[:, None])[:, 0],
            measure(sensors.voltage_v, voltage_noise, time_s, truth[physics.VOLTAGE_V]),
            measure(sensors.temperature_c, temperature_noise, time_s, truth[physics.SURFACE_C]),
            current_a,
            *truth,
        )
