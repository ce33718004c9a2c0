"""What every estimator shares: its inputs, its outputs and how it is called."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.config import Config
from bms_core.errors import BmsError
from bms_core.numeric import Floats, Ints


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arrays of [step, cell] from `run`, and of [cell] from `step`."""

    soc: Floats
    soc_sigma: Floats
    predicted_voltage_v: Floats
    status: Ints


@dataclass(frozen=True, eq=False)
class Inputs:
    """Finite, contiguous samples: current by [step], the others by [step, cell]."""

    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats

    @classmethod
    def of(
        cls, cells: int, current_a: ArrayLike, voltage_v: ArrayLike, temperature_c: ArrayLike
    ) -> "Inputs":
        current = _finite("current_a", current_a)
        if current.ndim != 1 or not current.size:
            raise BmsError(f"current_a: expected a value per step, got shape {current.shape}")
        shape = len(current), cells
        return cls(
            current,
            _per_cell("voltage_v", voltage_v, shape),
            _per_cell("temperature_c", temperature_c, shape),
        )


def _finite(name: str, values: ArrayLike) -> Floats:
    array = np.require(values, np.float64, ["C", "W"])
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise BmsError(f"{name}: the value at {place} is not a finite number")
    return array


def _per_cell(name: str, values: ArrayLike, shape: tuple[int, int]) -> Floats:
    array = _finite(name, values)
    if array.shape == shape:
        return array
    if array.shape not in ((), shape[:1], (shape[0], 1), (1, shape[1])):
        raise BmsError(f"{name}: expected {shape[0]} steps by {shape[1]} cells, got {array.shape}")
    return np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape).copy()


def starting_soc(soc0: ArrayLike | None, cells: int) -> Floats | None:
    if soc0 is None:
        return None
    soc = _finite("soc0", soc0).ravel()
    if len(soc) not in (1, cells):
        raise BmsError(f"soc0: give one value, or one per cell ({cells}); got {len(soc)}")
    if soc.min() < 0 or soc.max() > 1:
        raise BmsError("soc0: SOC is a fraction from 0 to 1; write 85 % as 0.85")
    return np.broadcast_to(soc, cells).copy()


class BaseEstimator(ABC):
    """An estimator keeps its state between calls. Without `soc0` it starts from the voltage."""

    def __init__(self, config: Config, soc0: ArrayLike | None = None) -> None:
        self.config = config
        self._soc0 = starting_soc(soc0, config.cells)

    def run(
        self,
        current_a: ArrayLike,
        voltage_v: ArrayLike,
        temperature_c: ArrayLike = ROOM_TEMPERATURE_C,
    ) -> Estimate:
        """Take a step per row. A single voltage or temperature column serves every cell."""
        return self._advance(Inputs.of(self.config.cells, current_a, voltage_v, temperature_c))

    def step(
        self, current_a: float, voltage_v: ArrayLike, temperature_c: ArrayLike = ROOM_TEMPERATURE_C
    ) -> Estimate:
        """Take one step, with a voltage and a temperature per cell."""
        out = self.run([current_a], np.atleast_2d(voltage_v), np.atleast_2d(temperature_c))
        return Estimate(out.soc[0], out.soc_sigma[0], out.predicted_voltage_v[0], out.status[0])

    @abstractmethod
    def _advance(self, inputs: Inputs) -> Estimate: ...
