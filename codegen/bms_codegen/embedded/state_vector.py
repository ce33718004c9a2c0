"""One filter's state vector in the C's state, and how fast each of its variances can change."""

import math

import numpy as np

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.covariance.storage import Row
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.ir import Field, Op, Place
from bms_core.estimator.life import MAX_GROWN
from bms_core.estimator.states import Role, State

_SLOW = 2e-5  # of a variance in one step: some 300 counts at the bottom of its band


class _Shared:
    """The current bias of a string, which takes the mean of the cells' corrections."""

    def __init__(self, c: Context, value: Field) -> None:
        state = c.model.states[c.model.index(value.name)]
        self.value, self.cells = value, c.config.cells
        limit_a, room = state.high / self.cells, c.correction_room(state)
        name, note = f"{value.name}_change", "A, this cell's part of the mean correction"
        self.change = c.b.real_field(
            name, Place.STATE, True, -limit_a, limit_a, note, room=room, remainder=True
        )
        span = -1.01 * state.high, 1.01 * state.high
        self.total = c.b.real_field(name, Place.SCRATCH, False, *span, "A, the sum", room=room)


class StateVector:
    def __init__(self, c: Context, per_cell: bool) -> None:
        self._b, self.per_cell = c.b, per_cell
        shared = "current_bias" if c.config.filter_spec.lifelong else None
        self.fields = {
            state.name: c.b.real_field(
                state.name,
                Place.STATE,
                per_cell and state.name != shared,
                state.low,
                state.high,
                state.unit,
                room=c.correction_room(state) if state.corrected else 3.1 * state.high,
                remainder=True,
            )
            for state in c.model.states
        }
        self._shared = _Shared(c, self.fields[shared]) if shared and per_cell else None

    def correct(self, name: str, label: str, change: Expr) -> None:
        if self._shared and self.fields[name] is self._shared.value:
            self._b.add(self._shared.change, label, change / self._shared.cells)
        else:
            self._b.add(self.fields[name], label, change)

    def begin_step(self) -> None:
        if self._shared:
            self._b.store(self._shared.total, 0)

    def finish_cell(self) -> None:
        """Bits too fine for the sum stay in the cell's remainder, so that none is ever lost."""
        if shared := self._shared:
            self._b.gather(shared.total, Op.ADD, self._b.load(shared.change))
            self._b.store(shared.change, 0, keep_remainder=True)

    def finish_step(self, cells_per_present: Expr) -> None:
        if shared := self._shared:
            change = self._b.load(shared.total) * cells_per_present
            self._b.add(shared.value, "shared_current_bias", change)

    def every_field(self) -> list[Field]:
        return [*self.fields.values(), *([self._shared.change] if self._shared else [])]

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
    most_moved = c.soc_per_a * c.guards.current_range_ua / 1e6
    rows = []
    for state in model.states[: model.corrected_states]:
        walk = (state.walk_per_sqrt_soc + state.walk_growth * MAX_GROWN) ** 2 * most_moved
        if state.role is Role.CHARGE:
            peak, is_slow = span("soc_noise")[1] ** 2, soc_gain < slow or not spec.uses_voltage
        else:
            least_decay, most_decay, sigma = _lag_range(c, state, most_moved)
            peak, is_slow = state.walk_sigma**2 + 2 * most_decay * sigma**2, least_decay < slow
        # At rest the polarisation is so closely tied to the slow states that rounding counts too.
        is_slow |= state.name == "polarisation"
        rows.append(Row(state, peak + walk, is_slow))
    return rows


def _lag_range(c: Context, state: State, most_moved: float) -> tuple[float, float, float]:
    """The least and the most that it decays in a step, and its steady sigma."""
    model, span = c.model, c.tables.span
    room = 2 if c.config.firmware.calibration else 1
    if state.role is Role.RELAXATION:
        least, most = span(f"{state.name}_decay")
        fastest = 2 if model.index(state.name.replace("rc", "tau")) >= 0 else 1
        return least, most * fastest, span("rc_noise_v")[1]
    if state.role is Role.HYSTERESIS:
        most = model.hysteresis_noise_per_soc * most_moved
        return 0.0, most, room * model.hysteresis_sigma
    if math.isfinite(state.fade_soc):
        return 0.0, min(most_moved / state.fade_soc, 1.0), state.sigma
    decay = -math.expm1(-c.config.filter_dt_s / state.fade_time_s)
    # A sigma that follows the model's error mostly stays near its least, and needs its bits there.
    by_error = model.life.resistance_sigma_per_v * span("model_error_v")[0]
    return decay, room * decay, state.sigma or by_error or state.max_sigma / 1.5
