"""One filter's state vector in the C's state, and how fast each of its variances can change."""

import math

import numpy as np

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.covariance.storage import Row
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.ir import Place
from bms_core.estimator.states import Role, State

_SLOW = 2e-5  # of a variance in one step: some 300 counts at the bottom of its band


class StateVector:
    def __init__(self, c: Context, per_cell: bool) -> None:
        self._b, self.per_cell = c.b, per_cell
        self.fields = {
            state.name: c.b.real_field(
                state.name,
                Place.STATE,
                per_cell,
                state.low,
                state.high,
                state.unit,
                room=c.correction_room(state),
                remainder=True,
            )
            for state in c.model.states
        }

    def __getitem__(self, name: str) -> Expr:
        """Zero if the state's option is off."""
        return self._b.load(self.fields[name]) if name in self.fields else ZERO

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def values(self) -> dict[str, Expr]:
        return {name: self[name] for name in self.fields}


def covariance_rows(c: Context) -> list[Row]:
    """These only steer the choice of scalings: a poor figure costs precision, and not safety."""
    model, span, spec = c.model, c.tables.span, c.config.filter_spec
    slow = _SLOW * (1 if c.b.scaled else 5) * (5 if spec.square_root else 1)
    typical_error_v = np.median(model.error.columns["model_error_v"])
    noise_v = span("voltage_noise_v")[1] + span("error_noise_gain")[1] * typical_error_v
    soc_gain = float(span("soc_noise")[0] * np.median(model.ocv.columns["slope_v"]) / noise_v)
    rows = [
        Row(model.states[0], span("soc_noise")[1] ** 2, soc_gain < slow or not spec.uses_voltage)
    ]
    for state in model.states[1:]:
        least_decay, most_decay, sigma = _lag_range(c, state)
        rows.append(Row(state, state.walk_sigma**2 + 2 * most_decay * sigma**2, least_decay < slow))
    return rows


def _lag_range(c: Context, state: State) -> tuple[float, float, float]:
    """The least and the most that it decays in a step, and its largest steady sigma."""
    model, span = c.model, c.tables.span
    room = 2 if c.config.firmware.calibration else 1
    if state.role is Role.RELAXATION:
        least, most = span(f"{state.name}_decay")
        fastest = 2 if model.index(state.name.replace("rc", "tau")) >= 0 else 1
        return least, most * fastest, span("rc_noise_v")[1]
    if state.role is Role.HYSTERESIS:
        most = model.hysteresis_per_soc * c.soc_per_a * c.guards.current_range_ua / 1e6
        return most / 100, most, room * model.cell.tuning.hysteresis_sigma
    decay = -math.expm1(-c.config.dt_s / state.fade_time_s)
    return decay, room * decay, state.sigma or state.max_sigma / 1.5
