"""Whether a cell does not explain a log, with no true SOC to go by.

A filter follows any voltage closely, as its states for the errors take up what the circuit misses.
So the misfit is taken without them: at the estimated SOC, and against the cell's own error table.
"""

from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.estimator.base import Estimate
from bms_core.estimator.config import Config
from bms_core.estimator.life import model_error
from bms_core.estimator.status import SENSOR_FAULTS, Status
from bms_core.logs.api_log import counted_a
from bms_core.logs.log import Log
from bms_core.support.numeric import Floats, Mask

_SETTLE_S, _SAMPLE_S = 600.0, 5.0
_MOST_SAMPLES = 4000  # of a block, over all cells
_LEAST_SAMPLES = 30
_WEAR = np.array([0.85, 1.0, 1.15, 1.3, 1.5])  # factors on the resistances that are no mismatch
_MOST_MISFIT = 1.35  # RMS, in model errors
_OUTLIER = 4.0
_LEAST_ERROR = 0.002  # of the voltage
_MOST_CORRECTION = 0.2  # of the SOC, beyond what the stated errors of the sensors explain
_CAPACITY_DOUBT = 0.2


class Mismatch:
    """Takes a run in blocks, in constant memory."""

    def __init__(self, config: Config) -> None:
        self._config, self._cell = config, config.effective_cell()
        self._steps, self._samples, self._squares = 0, 0, np.zeros(len(_WEAR))
        self._lag_states = np.zeros((len(self._cell.impedance.rc), 1))
        self._last_soc: Floats | None = None
        self._correction, self._counted = np.zeros(config.cells), 0.0
        self._worst = 0.0

    def add(self, log: Log, found: Estimate) -> None:
        """The next rows of the log, at the config's step."""
        config, steps = self._config, self._steps + np.arange(len(log.time_s))
        self._steps += len(steps)
        sound = found.status & (SENSOR_FAULTS | Status.RESTARTED) == 0
        judged = sound & (steps * config.dt_s >= _SETTLE_S)[:, None]
        self._add_misfit(log, found.soc, judged)

        soc_per_a = config.dt_s / 3600 / config.cell.capacity_ah
        before = found.soc[:1] if self._last_soc is None else self._last_soc
        drawn = soc_per_a * counted_a(log, slice(None)) * judged.any(axis=1)
        changes = (np.diff(found.soc, axis=0, prepend=before) + drawn[:, None]) * judged
        correction = self._correction + np.cumsum(changes, axis=0)
        counted = self._counted + np.cumsum(drawn)
        allowed = config.current_offset_a * soc_per_a * steps + _CAPACITY_DOUBT * np.abs(counted)
        self._worst = max(self._worst, float((np.abs(correction) - allowed[:, None]).max()))
        self._last_soc, self._correction = found.soc[-1:], correction[-1]
        self._counted = counted[-1]

    def _add_misfit(self, log: Log, socs: Floats, judged: Mask) -> None:
        cell, config, impedance = self._cell, self._config, self._cell.impedance.grid()
        stride = max(round(_SAMPLE_S / config.dt_s), judged.size // _MOST_SAMPLES, 1)
        rows, cells = np.nonzero(judged[::stride])
        rows *= stride

        def sampled(values: Floats | float) -> Floats:
            return np.asarray(np.broadcast_to(values, socs.shape)[rows, cells])

        warmth_c = ROOM_TEMPERATURE_C if log.temperature_c is None else log.temperature_c
        at, current_a = (sampled(socs), sampled(warmth_c)), log.current_a[rows]
        drop_v = impedance.at("r0_ohm", *at) * current_a
        if kinetic_a := cell.impedance.kinetic_current_a:
            levelled_a = current_a / np.hypot(1, current_a / kinetic_a)
            drop_v += impedance.at("r_kinetic_ohm", *at) * levelled_a
        for pair in range(len(cell.impedance.rc)):
            tau_s = float(np.median(impedance.columns[f"rc[{pair + 1}].tau_s"]))
            drop_v += impedance.at(f"rc[{pair + 1}].r_ohm", *at) * self._lag(pair, tau_s, log)[rows]
        rested_v = sampled(log.voltage_v) + _WEAR[:, None] * drop_v
        excess_v = np.abs(rested_v - cell.ocv.grid().at("voltage_v", *at))
        excess_v -= config.sensors.voltage_offset_v
        if cell.hysteresis:
            excess_v -= cell.hysteresis.grid().at("voltage_v", *at)
        error_v = np.maximum(model_error(cell).at("voltage_v", *at), _LEAST_ERROR * rested_v[1])
        self._squares += np.nansum((excess_v / error_v).clip(0, _OUTLIER) ** 2, axis=1)
        self._samples += len(rows)

    def _lag(self, pair: int, tau_s: float, log: Log) -> Floats:
        """The current through an RC pair's resistor."""
        kept, state, parts = np.exp(-self._config.dt_s / tau_s), self._lag_states[pair], []
        sleep_s = np.zeros(len(log.time_s)) if log.sleep_s is None else log.sleep_s
        for start, stop in pairwise([*np.union1d(0, np.flatnonzero(sleep_s)), None]):
            state = state * np.exp(-sleep_s[start] / tau_s)
            part, state = lfilter(
                [1 - kept], [1, -kept], np.nan_to_num(log.current_a[start:stop]), zi=state
            )
            parts.append(part)
        self._lag_states[pair] = state
        return np.concatenate(parts)

    def warning(self) -> str | None:
        if not self._config.filter_spec.uses_voltage or self._samples < _LEAST_SAMPLES:
            return None
        if self._worst > _MOST_CORRECTION:
            cause = "the voltage takes the SOC far from the count of charge"
        elif (misfit := np.sqrt(self._squares.min() / self._samples)) > _MOST_MISFIT:
            cause = f"its circuit misses the voltage by {misfit:.1f} times its own error"
        else:
            return None
        return (
            f"the cell '{self._config.cell.name}' does not explain this log: {cause}; check --cell,"
            " the cell's wear, and the log's sign, units and temperature"
        )
