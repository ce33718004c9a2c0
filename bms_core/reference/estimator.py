"""The reference estimator as Python users meet it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from bms_core.estimator.base import BaseEstimator, Outputs
from bms_core.estimator.config import Config
from bms_core.estimator.discrete import discretise
from bms_core.estimator.guards import Guards
from bms_core.estimator.inputs import Inputs
from bms_core.estimator.outputs import outputs
from bms_core.estimator.status import Status
from bms_core.reference.filters import new_filters
from bms_core.reference.cell.model import SOC, Interval, cell_type_of
from bms_core.reference.pack.delta import BarDelta
from bms_core.reference.pack.gauge import Gauge
from bms_core.reference.pack.health import health_outputs
from bms_core.reference.pack.power import PowerLimits
from bms_core.reference.pack.summary import bleed_switches, summary_outputs
from bms_core.reference.supervisor.history import History
from bms_core.reference.supervisor.sensors import Readings, SensorChecks
from bms_core.reference.supervisor.start import instant, soc_from_voltage
from bms_core.reference.supervisor.step import run_cell
from bms_core.reference.supervisor.string import new_string, run_string
from bms_core.reference.supervisor.supervised import start, supervised
from bms_core.support.compiled import for_types_of, record


class Estimator(BaseEstimator):
    """The config's filter in float64, whatever its `arith`."""

    def __init__(self, config: Config, soc0: ArrayLike | None = None) -> None:
        super().__init__(config, soc0)
        self._model = discretise(config)
        self._cell = cell_type_of(self._model)
        # A struct is passed by its address, which compiles faster than a tuple's many words.
        self._guards = record(Guards, **self._model.guards._asdict())
        self._checks = SensorChecks(self._model)
        self._gauge = Gauge(self._model) if config.firmware.display_soc else None
        self._power = PowerLimits(self._model, self._cell) if config.power.limits else None
        self._delta = BarDelta(self._model, self._cell) if config.pack.bar_delta else None
        count, self._string = 1 if self._delta else config.cells, None
        if config.filter_spec.lifelong:
            self._string, self._filters = new_string(self._model, count)
        else:
            self._filters = [supervised(kf) for kf in new_filters(self._model, count)]
        self._steps = 0

    def _advance(self, inputs: Inputs) -> Outputs:
        return self._trace(inputs, matrices=False)[0]

    def _trace(self, inputs: Inputs, matrices: bool = True) -> tuple[Outputs, History]:
        """Also return the filters' states and covariances after every step."""
        if not self._steps:
            self._start(self._checks.start(inputs.rows(0, 1), self._soc0 is not None))
        readings = self._checks.run(inputs)
        filtered = self._delta.mean_cell(readings) if self._delta else readings
        steps, filters, n = len(inputs.current_a), len(self._filters), len(self._model.states)
        history = History(
            *np.empty((2, steps, filters, n)),
            *np.empty((3, steps, filters)),
            *np.empty((2, steps if matrices else 0, filters, n, n)),
        )
        self._filter(filtered, history)
        cells = history
        if self.config.turn_steps > 1:
            cells = history._replace(x=np.dstack([history.soc, history.x[:, :, SOC + 1 :]]))
        if self._delta:
            cells = self._delta.each_cell(readings, filtered, history, self._steps)
        self._steps += steps
        return self._outputs(inputs, readings, cells), history

    def _note_restored(self) -> None:
        """Go on as firmware does after `bms_restore`."""
        self._checks.note_restored()
        if self._power:
            self._power.note_restored()
        for own in self._filters if self.config.checks_restored else ():
            own.watch.unseen = own.watch.unseen or 1

    def _filter(self, readings: Readings, history: History) -> None:
        kernel: Callable[..., None] = run_string
        calls: list[tuple[object, ...]] = [(self._string, readings, history)]
        if self._string is None:
            kernel, calls = (
                run_cell,
                [(own, readings, i, history) for i, own in enumerate(self._filters)],
            )
        constants = self._cell, self._guards
        if not self._steps:
            self._run = for_types_of(kernel, *constants, *calls[0])
        for arguments in calls:
            self._run(*constants, *arguments)

    def _start(self, first: Readings) -> None:
        soc = self._soc0
        if soc is None:
            x, trial, sigma = np.zeros((3, len(self._model.states)))
            found = [
                soc_from_voltage(self._cell, now, voltage_v, x, trial, sigma)
                for now, voltage_v in zip(_instants(first), first.voltage_v[0], strict=True)
            ]
            soc = np.where(
                first.status[0] & (Status.VOLTAGE_RANGE | Status.SWITCHED_OFF), 0.5, found
            )
        if self._delta:
            soc, first = self._delta.start(soc, first)
        for at, (own, now) in enumerate(zip(self._filters, _instants(first), strict=True)):
            start(self._cell, own, now, first.voltage_v[0, at], soc[at])

    def _outputs(self, inputs: Inputs, readings: Readings, cells: History) -> Outputs:
        config, model = self.config, self._model
        found: Outputs = {
            "soc": cells.x[:, :, SOC],
            "soc_sigma": np.minimum(cells.sigma[:, :, SOC], 1.0),
            "status": readings.status,
            "predicted_voltage_v": cells.predicted_voltage_v,
        }
        found |= health_outputs(model, cells, readings.temperature_c)
        if self._gauge:
            found |= self._gauge.run(found, cells, readings)
        if config.pack.summary:
            found |= summary_outputs(model, found)
        if config.pack.bleed_ohm:
            found["bleed"] = bleed_switches(config.pack, found)
        if self._power:
            found |= self._power.run(cells, readings, inputs)
        return {signal.name: found[signal.name] for signal in outputs(config)}


def _instants(first: Readings) -> list[Interval]:
    return [*map(instant, first.current_a[0].tolist(), first.temperature_c[0].tolist())]
