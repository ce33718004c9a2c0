"""Large packs: one full filter for the mean cell, and one state per cell for its difference."""

import math
from collections.abc import Sequence

import numpy as np

from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import (
    DELTA_NOISE_PER_SQRT_H,
    DELTA_NOISE_V,
    DELTA_RESISTANCE_SPREAD,
    DELTA_START_SIGMA,
    Guards,
)
from bms_core.estimator.status import Status
from bms_core.reference.filter.matrices import clip
from bms_core.reference.cell.model import SOC, CellType, model_over
from bms_core.reference.supervisor.history import History
from bms_core.reference.supervisor.sensors import Readings
from bms_core.reference.supervisor.start import instant
from bms_core.reference.cell.tables import read_slope_v
from bms_core.support.compiled import kernel, part, records
from bms_core.support.numeric import Floats

_SPIKE, _RESTARTED = int(Status.VOLTAGE_SPIKE), int(Status.RESTARTED)


class _Difference:
    """Of one cell from the mean cell."""

    soc: float
    sigma: float
    voltage_v: float  # as the model expects it


class BarDelta:
    def __init__(self, model: DiscreteModel, cell: CellType) -> None:
        self._guards, self._cell = model.guards, cell
        self._differences = records(_Difference, model.config.cells)
        self._last_mean_v = np.zeros(1)

    def start(self, soc: Floats, first: Readings) -> tuple[Floats, Readings]:
        """Returns the mean cell's SOC and first reading."""
        for difference, from_mean in zip(self._differences, soc - soc.mean(), strict=True):
            difference.soc, difference.sigma = from_mean, DELTA_START_SIGMA
        self._last_mean_v[0] = first.voltage_v.mean()
        return soc.mean(keepdims=True), self._mean(first, self._last_mean_v.copy())

    def mean_cell(self, readings: Readings) -> Readings:
        return self._mean(readings, self._last_mean_v)

    @staticmethod
    def _mean(readings: Readings, last_mean_v: Floats) -> Readings:
        voltage_v = np.empty((len(readings.late_s), 1))
        _mean_voltage(readings, last_mean_v, voltage_v)
        return readings._replace(
            current_a=readings.current_a.mean(axis=1, keepdims=True),
            voltage_v=voltage_v,
            temperature_c=readings.temperature_c.clip(-100, 200).mean(axis=1, keepdims=True),
            usable=readings.usable.max(axis=1, keepdims=True),
            status=np.zeros(voltage_v.shape, np.int64),
            charge=np.zeros(voltage_v.shape, np.int64),
            replaced=np.zeros(voltage_v.shape),
        )

    def each_cell(
        self, readings: Readings, mean: Readings, history: History, first_step: int
    ) -> History:
        """The mean cell's history plus each cell's difference. Adds to the readings' status."""
        count, trial = len(self._differences), np.zeros(history.x.shape[2])
        cells = history._replace(
            x=history.x.repeat(count, axis=1),
            sigma=history.sigma.repeat(count, axis=1),
            predicted_voltage_v=history.predicted_voltage_v.repeat(count, axis=1),
        )
        _track(
            self._cell, self._guards, self._differences, readings, mean, first_step, trial, cells
        )
        return cells


@kernel
def _mean_voltage(readings: Readings, last_mean_v: Floats, out: Floats) -> None:
    """The last mean stands in for a faulty cell."""
    steps, cells = readings.voltage_v.shape
    for k in range(steps):
        total_v = 0.0
        for n in range(cells):
            total_v += readings.voltage_v[k, n] if readings.usable[k, n] else last_mean_v[0]
        out[k, 0] = last_mean_v[0] = total_v / cells


@part
def _own_voltage_v(
    cell: CellType, trial: Floats, soc: float, current_a: float, temperature_c: float
) -> float:
    """h with every state but SOC at zero: the others are common to all cells, and cancel."""
    trial[SOC] = soc
    return model_over(cell, instant(current_a, temperature_c), trial).h(trial)


@part
def _update(
    difference: _Difference, Q: float, H: float, innovation_v: float, overpotential_v: float
) -> None:
    """A one-state Kalman filter, with the innovation held within three sigma."""
    P = min(difference.sigma**2 + Q, DELTA_START_SIGMA**2)
    R = DELTA_NOISE_V**2 + (DELTA_RESISTANCE_SPREAD * overpotential_v) ** 2
    R += H * P * H / 4  # the slope is only right near the estimate
    S = H * P * H + R
    K = P * H / S
    moved = K * clip(innovation_v, -3 * math.sqrt(S), 3 * math.sqrt(S))
    difference.soc = clip(difference.soc + moved, -1.0, 1.0)
    difference.sigma = math.sqrt(P * R / S)


@kernel
def _track(
    cell: CellType,
    guards: Guards,
    differences: Sequence[_Difference],
    readings: Readings,
    mean: Readings,
    first_step: int,
    trial: Floats,
    out: History,
) -> None:
    """The cells take turns: one difference is corrected in each step."""
    settings, cells, range_v = cell.settings, len(differences), guards.voltage_range_uv / 1e6
    Q = DELTA_NOISE_PER_SQRT_H**2 * cells * settings.filter_dt_s / 3600
    soc_per_a = settings.filter_dt_s / (3600 * settings.capacity_ah)
    for k in range(len(readings.late_s)):
        mean_soc, mean_c, mean_a = out.x[k, 0, SOC], mean.temperature_c[k, 0], mean.current_a[k, 0]
        for n in range(cells):
            difference, usable = differences[n], readings.usable[k, n]
            bled = soc_per_a * (readings.current_a[k, n] - mean_a)
            difference.soc = clip(difference.soc - bled, -1.0, 1.0)
            if readings.sleep_s[k] > 0 or readings.status[k, n] & _RESTARTED:
                difference.sigma = DELTA_START_SIGMA
            if n == (first_step + k) % cells:
                soc, temperature_c = mean_soc + difference.soc, readings.temperature_c[k, n]
                expected_v = _own_voltage_v(cell, trial, soc, mean_a, temperature_c)
                expected_v -= _own_voltage_v(cell, trial, mean_soc, mean_a, mean_c)
                difference.voltage_v = clip(expected_v, -settings.limit_v, settings.limit_v)
                innovation_v = readings.voltage_v[k, n] - mean.voltage_v[k, 0] - expected_v
                if settings.sensor_faults and usable and abs(innovation_v) > guards.spike_v:
                    readings.status[k, n] |= _SPIKE
                H = usable * read_slope_v(cell.tables.ocv, soc, temperature_c)
                _update(difference, Q, H, innovation_v, out.overpotential_v[k, 0])

            out.x[k, n, SOC] = clip(mean_soc + difference.soc, 0.0, 1.0)
            out.sigma[k, n, SOC] += difference.sigma
            predicted_v = out.predicted_voltage_v[k, n] + difference.voltage_v
            out.predicted_voltage_v[k, n] = clip(predicted_v, 0.0, range_v)
            readings.status[k, n] |= mean.status[k, 0]
