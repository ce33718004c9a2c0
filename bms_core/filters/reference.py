"""The reference estimator as Python users meet it."""

import numpy as np
from numpy.typing import ArrayLike

from bms_core.cell.discrete import discretise
from bms_core.config import Config
from bms_core.estimation import BaseEstimator, Estimate, Inputs
from bms_core.filters.kalman import run_filter
from bms_core.filters.model import pack
from bms_core.filters.start import initial_covariance, soc_from_voltage
from bms_core.numeric import Floats


class Estimator(BaseEstimator):
    """The config's filter in float64, whatever its `arith`.

    `state` is [cell, state] and `covariance` is [cell, state, state], in the order of
    `state_names`. Both are set by the first sample.
    """

    def __init__(self, config: Config, soc0: ArrayLike | None = None) -> None:
        super().__init__(config, soc0)
        self._model = discretise(config)
        self._packed = pack(self._model)
        self._started = False
        self.state_names = tuple(state.name for state in self._model.states)
        self.state = np.zeros((config.cells, len(self.state_names)))
        self.covariance = np.zeros((*self.state.shape, len(self.state_names)))

    def _advance(self, inputs: Inputs) -> Estimate:
        return self._trace(inputs, keep_history=False)[0]

    def _trace(self, inputs: Inputs, keep_history: bool = True) -> tuple[Estimate, Floats, Floats]:
        """Also return the state and the covariance after every step."""
        if not self._started:
            self._start(inputs.current_a[0], inputs.voltage_v[0], inputs.temperature_c[0])
        rows = len(inputs.current_a) if keep_history else 0
        outputs = np.empty((3, *inputs.voltage_v.shape))
        status = np.empty(inputs.voltage_v.shape, np.int64)
        states = np.empty((rows, *self.state.shape))
        covariances = np.empty((rows, *self.covariance.shape))
        run_filter(
            self._packed,
            self.config.filter == "ukf",
            self.state,
            self.covariance,
            inputs.current_a,
            inputs.voltage_v,
            inputs.temperature_c,
            outputs,
            status,
            states,
            covariances,
        )
        return Estimate(outputs[0], outputs[1], outputs[2], status), states, covariances

    def _start(self, current_a: float, voltage_v: Floats, temperature_c: Floats) -> None:
        if self._soc0 is None:
            self._soc0 = soc_from_voltage(self._model, current_a, voltage_v, temperature_c)
        self.state[:, 0] = self._soc0
        self.covariance[:] = initial_covariance(self._model, temperature_c)
        self._started = True
