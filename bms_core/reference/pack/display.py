"""The SOC that a driver is shown."""

import numpy as np

from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.guards import (
    DISPLAY_DEADBAND_SOC,
    DISPLAY_DRIFT_PER_S,
    DISPLAY_FASTEST_PER_S,
    Guards,
)
from bms_core.estimator.status import Status
from bms_core.reference.matrices import clip
from bms_core.reference.supervisor.sensors import Readings
from bms_core.support.compiled import kernel, record
from bms_core.support.numeric import Floats

_RESTARTED = int(Status.RESTARTED)
_UNREAD = int(Status.VOLTAGE_RANGE | Status.VOLTAGE_STUCK | Status.VOLTAGE_SPIKE)


class _Memory:
    shown: float  # negative until something is shown
    steps_to_empty: float  # left of the fall to zero that follows a cut-off


class Display:
    def __init__(self, model: DiscreteModel) -> None:
        self._model = model
        self._memory = record(_Memory, shown=-1.0)

    def run(self, usable_soc: Floats, current_a: Floats, readings: Readings) -> Floats:
        model, shown = self._model, np.empty_like(usable_soc)
        step = model.config.dt_s, model.config.dt_s / (3600 * model.cell.capacity_ah)
        _follow(model.guards, *step, usable_soc, current_a, readings, self._memory, shown)
        return shown


@kernel
def _follow(
    guards: Guards,
    dt_s: float,
    soc_per_a: float,
    usable_soc: Floats,
    current_a: Floats,
    readings: Readings,
    memory: _Memory,
    out: Floats,
) -> None:
    """Move with the charge counted, at 0.5 to 1.5 times its pace so as to near the estimate."""
    shown, emptying = memory.shown, memory.steps_to_empty
    fastest, range_ua = DISPLAY_FASTEST_PER_S * dt_s, guards.current_range_ua
    for k in range(len(out)):
        current_ua = clip(np.rint(current_a[k] * 1e6), -range_ua, range_ua)
        lowest_uv, highest_uv = float(guards.voltage_range_uv), 0.0
        for cell in range(readings.status.shape[1]):
            if readings.status[k, cell] & _RESTARTED:
                shown = -1.0
            if not readings.status[k, cell] & _UNREAD:
                voltage_uv = np.rint(readings.voltage_v[k, cell] * 1e6)
                lowest_uv, highest_uv = min(lowest_uv, voltage_uv), max(highest_uv, voltage_uv)
        if shown < 0:
            shown = usable_soc[k]

        counted = clip(-soc_per_a * current_ua / 1e6, -fastest, fastest)
        gap = usable_soc[k] - shown - counted
        far_off = clip(abs(gap) / DISPLAY_DEADBAND_SOC - 1, 0.0, 1.0)
        max_catch_up = abs(counted) / 2 + far_off * DISPLAY_DRIFT_PER_S * dt_s
        move = counted + clip(gap, -max_catch_up, max_catch_up)
        emptying = max(emptying - 1, 0.0)
        if current_ua < 0:
            emptying = 0.0
            full = highest_uv >= guards.full_uv and -current_ua <= guards.taper_ua
            move = max(move, fastest * full)
        elif current_ua > 0:
            if lowest_uv <= guards.empty_uv:
                emptying = guards.empty_steps
            ceiling = clip((lowest_uv - guards.empty_uv) / 1e6 / guards.knee_v, 0.0, 1.0) ** 2
            move = min(move, ceiling - shown, 0.0)
        if emptying:
            move = -fastest
        shown = clip(shown + clip(move, -fastest, fastest), 0.0, 1.0)
        out[k] = shown
    memory.shown, memory.steps_to_empty = shown, emptying
