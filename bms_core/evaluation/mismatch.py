"""Whether a cell plainly does not explain a log, with no true SOC to go by."""

import numpy as np

from bms_core.estimator.base import Estimate
from bms_core.estimator.config import Config
from bms_core.estimator.status import SENSOR_FAULTS, Status
from bms_core.support.numeric import Floats

_SETTLE_S = 600.0
_FAR_V = 0.03  # of the voltage
_MOST_FAR_STEPS = 0.3
_MOST_CORRECTION = 0.2  # of the SOC, beyond what the stated errors of the sensors explain
_LEAST_STEPS = 30
_CAPACITY_DOUBT = 0.2


class Mismatch:
    """Takes a run in blocks, in constant memory."""

    def __init__(self, config: Config) -> None:
        self._config, self._steps, self._judged, self._far = config, 0, 0, 0
        self._last_soc: Floats | None = None
        self._correction, self._counted = np.zeros(config.cells), 0.0
        self._worst = 0.0

    def add(self, current_a: Floats, voltage_v: Floats, found: Estimate) -> None:
        config, steps = self._config, self._steps + np.arange(len(current_a))
        self._steps += len(current_a)
        sound = found.status & (SENSOR_FAULTS | Status.RESTARTED) == 0
        judged = sound & (steps * config.dt_s >= _SETTLE_S)[:, None]
        apart_v = np.abs(voltage_v - found.predicted_voltage_v)
        self._judged += int(judged.sum())
        self._far += int(np.sum(judged & (apart_v > _FAR_V * voltage_v)))

        soc_per_a = config.dt_s / 3600 / config.cell.capacity_ah
        before = found.soc[:1] if self._last_soc is None else self._last_soc
        drawn = soc_per_a * current_a * judged.any(axis=1)
        changes = (np.diff(found.soc, axis=0, prepend=before) + drawn[:, None]) * judged
        correction = self._correction + np.cumsum(changes, axis=0)
        counted = self._counted + np.cumsum(drawn)
        allowed = config.current_offset_a * soc_per_a * steps + _CAPACITY_DOUBT * np.abs(counted)
        self._worst = max(self._worst, float((np.abs(correction) - allowed[:, None]).max()))
        self._last_soc, self._correction, self._counted = (
            found.soc[-1:],
            correction[-1],
            counted[-1],
        )

    def warning(self) -> str | None:
        if not self._config.filter_spec.uses_voltage or self._judged < _LEAST_STEPS:
            return None
        if self._worst > _MOST_CORRECTION:
            cause = "the voltage takes the SOC far from the count of charge"
        elif self._far > _MOST_FAR_STEPS * self._judged:
            share = self._far / self._judged
            cause = f"its voltage is over {_FAR_V:.0%} off in {share:.0%} of the steps"
        else:
            return None
        return (
            f"the cell '{self._config.cell.name}' does not explain this log: {cause}; check --cell,"
            " and the log's sign, units and temperature"
        )
