"""Large packs: one full filter for the mean cell, and one state per cell for its difference."""

from typing import NamedTuple

import numpy as np

from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import (
    DELTA_NOISE_PER_SQRT_H,
    DELTA_NOISE_V,
    DELTA_RESISTANCE_SPREAD,
    DELTA_START_SIGMA,
)
from bms_core.estimator.status import Status
from bms_core.reference.kalman import History
from bms_core.reference.lookup import clip, look_up, look_up_all
from bms_core.reference.model import instant_drop_v
from bms_core.reference.packed import OCV, SLOPE, Model, new_work
from bms_core.reference.screen import Samples
from bms_core.support.compiled import kernel
from bms_core.support.numeric import Floats

_SPIKE = int(Status.VOLTAGE_SPIKE)


class _Deltas(NamedTuple):
    """By cell."""

    soc: Floats
    sigma: Floats
    voltage_v: Floats


class BarDelta:
    def __init__(self, model: DiscreteModel, packed: Model) -> None:
        self._packed = packed
        self._deltas = _Deltas(*np.zeros((3, model.config.cells)))
        self._last_mean_v = np.zeros(1)

    def start(self, soc: Floats, first: Samples) -> tuple[Floats, Samples]:
        self._deltas.soc[:] = soc - soc.mean()
        self._deltas.sigma[:] = DELTA_START_SIGMA
        self._last_mean_v[0] = first.voltage_v.mean()
        return soc.mean(keepdims=True), self._mean(first, self._last_mean_v.copy())

    def mean_cell(self, samples: Samples) -> Samples:
        return self._mean(samples, self._last_mean_v)

    @staticmethod
    def _mean(samples: Samples, last_mean_v: Floats) -> Samples:
        voltage_v = np.empty((len(samples.late_s), 1))
        _mean_voltage(samples, last_mean_v, voltage_v)
        return samples._replace(
            current_a=samples.current_a.mean(axis=1, keepdims=True),
            voltage_v=voltage_v,
            temperature_c=samples.temperature_c.clip(-100, 200).mean(axis=1, keepdims=True),
            usable=samples.usable.max(axis=1, keepdims=True),
            status=np.zeros(voltage_v.shape, np.int64),
        )

    def spread(self, samples: Samples, mean: Samples, bar: History, first_step: int) -> History:
        """Each cell as the mean cell and its own difference. Adds to the samples' status."""
        count = len(self._deltas.soc)
        cells = bar._replace(
            x=bar.x.repeat(count, axis=1),
            sigma=bar.sigma.repeat(count, axis=1),
            predicted_voltage_v=bar.predicted_voltage_v.repeat(count, axis=1),
        )
        impedance = new_work(self._packed).impedance
        _track(self._packed, self._deltas, samples, mean, first_step, impedance, cells)
        return cells


@kernel
def _mean_voltage(samples: Samples, last_mean_v: Floats, out: Floats) -> None:
    """The last mean stands in for a faulty cell."""
    steps, cells = samples.voltage_v.shape
    for k in range(steps):
        total_v = 0.0
        for cell in range(cells):
            total_v += samples.voltage_v[k, cell] if samples.usable[k, cell] else last_mean_v[0]
        out[k, 0] = last_mean_v[0] = total_v / cells


@kernel
def _track(
    model: Model,
    deltas: _Deltas,
    samples: Samples,
    mean: Samples,
    first_step: int,
    impedance: Floats,
    out: History,
) -> None:
    """One cell's difference is corrected at each step, in turn."""
    cells, limit_v = len(deltas.soc), model.high[1]
    drift_variance = DELTA_NOISE_PER_SQRT_H**2 * cells * model.dt_s / 3600
    for k in range(len(samples.late_s)):
        mean_soc, mean_c, mean_a = out.x[k, 0, 0], mean.temperature_c[k, 0], mean.current_a[k, 0]
        for cell in range(cells):
            bled = model.soc_per_discharge_a * (samples.current_a[k, cell] - mean_a)
            deltas.soc[cell] = clip(deltas.soc[cell] - bled, -1.0, 1.0)
            if samples.sleep_s[k] > 0:
                deltas.sigma[cell] = DELTA_START_SIGMA
            if cell == (first_step + k) % cells:
                soc, temperature_c = mean_soc + deltas.soc[cell], samples.temperature_c[k, cell]
                expected_v = 0.0
                for sign, at_soc, at_c in ((1.0, soc, temperature_c), (-1.0, mean_soc, mean_c)):
                    look_up_all(model.impedance, at_soc, at_c, impedance)
                    drop_v = clip(instant_drop_v(model, impedance, mean_a, 0.0), -limit_v, limit_v)
                    expected_v += sign * (look_up(model.ocv, OCV, at_soc, at_c) - drop_v)
                deltas.voltage_v[cell] = clip(expected_v, -limit_v, limit_v)
                innovation_v = samples.voltage_v[k, cell] - mean.voltage_v[k, 0] - expected_v
                spike_v = model.guards.spike_v
                if model.sensor_faults and samples.usable[k, cell] and abs(innovation_v) > spike_v:
                    samples.status[k, cell] |= _SPIKE

                sigma = min(np.sqrt(deltas.sigma[cell] ** 2 + drift_variance), DELTA_START_SIGMA)
                signal_v = samples.usable[k, cell] * sigma
                signal_v *= look_up(model.ocv, SLOPE, soc, temperature_c)
                spread_v = DELTA_RESISTANCE_SPREAD * out.overpotential_v[k, 0]
                # The last term doubts the slope while the difference is unsure.
                noise = DELTA_NOISE_V**2 + spread_v**2 + signal_v**2 / 4
                per_v = 1 / np.sqrt(signal_v**2 + noise)
                moved = sigma * signal_v * per_v * clip(innovation_v * per_v, -3.0, 3.0)
                deltas.soc[cell] = clip(deltas.soc[cell] + moved, -1.0, 1.0)
                deltas.sigma[cell] = sigma * np.sqrt(noise) * per_v

            out.x[k, cell, 0] = clip(mean_soc + deltas.soc[cell], 0.0, 1.0)
            out.sigma[k, cell, 0] += deltas.sigma[cell]
            predicted_v = out.predicted_voltage_v[k, cell] + deltas.voltage_v[cell]
            out.predicted_voltage_v[k, cell] = clip(
                predicted_v, 0.0, model.guards.voltage_range_uv / 1e6
            )
            samples.status[k, cell] |= mean.status[k, 0]
