"""The reference estimator as Python users meet it."""

import numpy as np
from numpy.typing import ArrayLike

from bms_core.estimator.base import BaseEstimator, Outputs
from bms_core.estimator.config import Config
from bms_core.estimator.discrete import discretise
from bms_core.estimator.inputs import Inputs
from bms_core.estimator.outputs import outputs
from bms_core.estimator.status import Status
from bms_core.reference.kalman import ALLOWANCE, History, Memory, run_filter
from bms_core.reference.pack.delta import BarDelta
from bms_core.reference.pack.display import Display
from bms_core.reference.pack.health import health_outputs
from bms_core.reference.pack.power import power_outputs
from bms_core.reference.pack.summary import bleed_switches, summary_outputs, usable_soc
from bms_core.reference.packed import new_work, pack
from bms_core.reference.screen import Samples, Screen
from bms_core.reference.start import first_soc, first_state


class Estimator(BaseEstimator):
    """The config's filter in float64, whatever its `arith`."""

    def __init__(self, config: Config, soc0: ArrayLike | None = None) -> None:
        super().__init__(config, soc0)
        self._model = discretise(config)
        self._packed = pack(self._model)
        self._work = new_work(self._packed)
        self._screen = Screen(self._model)
        self._display = Display(self._model)
        self._delta = BarDelta(self._model, self._packed) if config.pack.bar_delta else None
        filters, states = 1 if self._delta else config.cells, len(self._model.states)
        shapes = (filters, states), (filters, states, states), (filters, 4), (filters,)
        self._memory = Memory(*map(np.zeros, shapes))
        self._steps = 0

    def _advance(self, inputs: Inputs) -> Outputs:
        return self._trace(inputs, covariances=False)[0]

    def _trace(self, inputs: Inputs, covariances: bool = True) -> tuple[Outputs, History]:
        """Also return the filters' insides after every step."""
        if not self._steps:
            self._start(self._screen.run(inputs.rows(0, 1)))
        samples = self._screen.run(inputs)
        filtered = self._delta.mean_cell(samples) if self._delta else samples
        steps, (filters, states) = len(inputs.current_a), self._memory.x.shape
        history = History(
            x=np.empty((steps, filters, states)),
            p=np.empty((steps * covariances, filters, states, states)),
            sigma=np.empty((steps, filters, states)),
            predicted_voltage_v=np.empty((steps, filters)),
            overpotential_v=np.empty((steps, filters)),
        )
        run_filter(self._packed, self._memory, filtered, self._steps, history, self._work)
        cells = history
        if self._delta:
            cells = self._delta.spread(samples, filtered, history, self._steps)
        self._steps += steps
        return self._outputs(inputs, samples, cells), history

    def _start(self, first: Samples) -> None:
        model, soc = self._packed, self._soc0
        if soc is None:
            readings = zip(
                first.current_a[0], first.voltage_v[0], first.temperature_c[0], strict=True
            )
            soc = np.array([first_soc(model, *reading, self._work) for reading in readings])
            soc = np.where(first.status[0] & Status.VOLTAGE_RANGE, 0.5, soc)
        if self._delta:
            soc, first = self._delta.start(soc, first)
        for cell, (x, p) in enumerate(zip(self._memory.x, self._memory.p, strict=True)):
            first_state(
                model, x, p, soc[cell], first.current_a[0, cell], first.temperature_c[0, cell]
            )
        self._memory.spike_check[:, ALLOWANCE] = 4 * model.high[1]

    def _outputs(self, inputs: Inputs, samples: Samples, cells: History) -> Outputs:
        config, model = self.config, self._model
        found: Outputs = {
            "soc": cells.x[:, :, 0],
            "soc_sigma": np.minimum(cells.sigma[:, :, 0], 1.0),
            "status": samples.status,
            "predicted_voltage_v": cells.predicted_voltage_v,
        }
        found |= health_outputs(model, cells, samples.temperature_c)
        if config.firmware.display_soc:
            found["display_soc"] = self._display.run(usable_soc(found), inputs.current_a, samples)
        if config.pack.summary:
            found |= summary_outputs(model, found)
        if config.pack.bleed_ohm:
            found["bleed"] = bleed_switches(config.pack, found)
        if config.power.limits:
            found |= power_outputs(model, self._packed, cells, samples, inputs.request_a)
        return {signal.name: found[signal.name] for signal in outputs(config)}
