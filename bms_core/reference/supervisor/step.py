"""One cell's filter from step to step, with all that is decided around it."""

import math
from typing import NamedTuple

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.estimator.guards import Guards
from bms_core.estimator.status import Status
from bms_core.reference.filters import StateEstimator
from bms_core.reference.matrices import clip, fill
from bms_core.reference.model import SOC, CellType, Interval, model_over
from bms_core.reference.supervisor.sensors import Readings
from bms_core.reference.supervisor.soc_range import anchor_at_full, charge_has_ended, project_soc
from bms_core.reference.supervisor.spikes import allow_any_jump, trust_in
from bms_core.reference.supervisor.start import changed_while_unseen, instant, soc_from_voltage
from bms_core.reference.supervisor.supervised import Supervised, Watch, correct, restart
from bms_core.reference.tables import read
from bms_core.support.compiled import inlined, kernel, part
from bms_core.support.numeric import Floats

_SPIKE, _RESTARTED = int(Status.VOLTAGE_SPIKE), int(Status.RESTARTED)
_REPAIRED = int(Status.COVARIANCE_REPAIRED)
STEPS_PER_FACTORISATION = 32


class History(NamedTuple):
    """After each step, by [step, cell, ...]. The two matrices may be left without steps."""

    x: Floats
    sigma: Floats
    predicted_voltage_v: Floats
    overpotential_v: Floats
    covariance: Floats
    sensitivity: Floats  # of a dual filter's states to its parameters


@inlined
def _start_again(cell: CellType, own: Supervised, now: Interval, voltage_v: float) -> None:
    soc = soc_from_voltage(cell, now, voltage_v, own.kf.x, own.trial, own.sigma)
    restart(cell, own, now, voltage_v, soc)
    allow_any_jump(own.spikes, cell.settings.limit_v)
    own.watch.unseen = own.watch.blind_steps = 0


@inlined
def _forget_cell(cell: CellType, own: Supervised) -> None:
    """All that was learnt of a cell that has been replaced. The string's offset stays."""
    for i in range(len(own.kf.x)):
        if not (cell.settings.lifelong and i == cell.at.current_bias):
            own.kf.x[i] = 0.0


@inlined
def _wake(cell: CellType, guards: Guards, own: Supervised, now: Interval, voltage_v: float) -> int:
    """Check an unseen cell against its voltage. Returns flags."""
    x, variance, watch = own.kf.x, own.kf.covariance(SOC, SOC), own.watch
    if not changed_while_unseen(cell, now, voltage_v, guards.wake_margin_v, x, variance, own.trial):
        watch.unseen = 0
        return 0
    watch.unseen -= 1
    return _SPIKE if watch.unseen else _RESTARTED


@inlined
def _pass_time(cell: CellType, kf: StateEstimator, extra: Interval) -> None:
    """A late sample or a sleep is one more prediction, over its own interval."""
    kf.predict(model_over(cell, extra, kf.x))
    kf.cap_variances()


@inlined
def _note_blindness(watch: Watch, guards: Guards, trusted: bool) -> None:
    """After a fault or a jump that lasted, the cell is checked, but with patience."""
    if trusted and watch.blind_steps >= guards.blind_steps and not watch.unseen:
        watch.unseen = guards.patience_steps
    watch.blind_steps = 0 if trusted else watch.blind_steps + 1


@inlined
def _step(
    cell: CellType,
    guards: Guards,
    own: Supervised,
    step: Interval,
    voltage_v: float,
    trust: float,
    weight: float,
) -> tuple[int, float, float]:
    """Predict and correct. Returns status flags, the predicted voltage and the overpotential."""
    kf, settings, status = own.kf, cell.settings, 0
    model = model_over(cell, step, kf.x)
    kf.predict(model)
    y, Pyy = kf.predict_measurement(model)
    predicted_v = clip(y, 0.0, guards.voltage_range_uv / 1e6)
    innovation_v = voltage_v - predicted_v
    overpotential_v = model.limited(model.overpotential_v(kf.x))

    if not settings.uses_voltage:
        trust = 0.0
    elif settings.sensor_faults:
        sighted = trust > 0 and not step.unknown_s
        if trust == 1:
            trust = trust_in(own.spikes, guards, innovation_v, overpotential_v)
            sighted = trust >= 0.5
            status |= _SPIKE * (not sighted)
        _note_blindness(own.watch, guards, sighted)
        trust *= weight

    if cell.at.misfit >= 0:  # f has let the mean fade, and this adds the new sample's share
        misfit_v = model.limited(innovation_v + model.errors_v(kf.x))
        kf.x[cell.at.misfit] += cell.states[cell.at.misfit].step_decay * trust * misfit_v

    R, slope_v = model.measurement_noise(overpotential_v), model.ocv_slope_v(kf.x)
    # The OCV's slope is only right near the estimate, so it counts for less while SOC is unsure.
    R += (settings.slope_error * slope_v) ** 2 * kf.covariance(SOC, SOC)
    limit, learns = settings.innovation_limit_sigmas, own.watch.steps % settings.every_steps == 0
    sound = correct(kf, innovation_v, Pyy, R, trust, limit, learns)

    if sound and settings.anchor_noise_v:
        # A weak second measurement of SOC alone, which keeps the states' physical meaning.
        implied_soc = read(cell.tables.inverse_ocv, voltage_v + overpotential_v, ROOM_TEMPERATURE_C)
        H, R = own.trial, settings.anchor_noise_v**2
        fill(H, 0.0)
        H[SOC] = slope_v
        innovation_v = slope_v * (implied_soc - kf.x[SOC])
        sound = correct(kf, innovation_v, kf.project(H), R, trust, limit, learns)
    if not sound:
        restart(cell, own, step, voltage_v, kf.x[SOC])
        status |= _REPAIRED
    return status, predicted_v, overpotential_v


@inlined
def _is_unusual(watch: Watch, readings: Readings, k: int, column: int) -> bool:
    untimely = readings.late_s[k] != 0 or readings.sleep_s[k] > 0
    new = readings.replaced[k, column] or readings.status[k, column] & _RESTARTED
    return bool(untimely or new or watch.unseen or watch.steps % STEPS_PER_FACTORISATION == 0)


@part
def _before_step(
    cell: CellType, guards: Guards, own: Supervised, readings: Readings, k: int, column: int
) -> int:
    """Check the covariance, pass any time outside the regular step, and wake. Returns flags."""
    kf, watch, status = own.kf, own.watch, int(readings.status[k, column] & _RESTARTED)
    now = instant(readings.current_a[k, column], readings.temperature_c[k, column])
    voltage_v, replaced = readings.voltage_v[k, column], readings.replaced[k, column]
    # Every step looks at the variances. A factorisation costs more, and finds any other damage.
    if watch.steps % STEPS_PER_FACTORISATION == 0 and not kf.is_positive():
        restart(cell, own, now, voltage_v, kf.x[SOC])
        status |= _REPAIRED
    late_s, sleep_s = readings.late_s[k], readings.sleep_s[k]
    if late_s != 0 or sleep_s > 0:
        _pass_time(
            cell, kf, Interval(now.current_a, now.temperature_c, late_s, sleep_s, False, 0.0)
        )
    if sleep_s > 0:
        watch.unseen = 1
        allow_any_jump(own.spikes, cell.settings.limit_v)
    if replaced:
        _forget_cell(cell, own)
    elif watch.unseen and readings.usable[k, column] and not readings.unknown_s[k]:
        status |= 0 if status & _RESTARTED else _wake(cell, guards, own, now, voltage_v)
    if replaced or status & _RESTARTED:
        _start_again(cell, own, now, voltage_v)
    return status


@inlined
def take_step(
    cell: CellType,
    guards: Guards,
    own: Supervised,
    readings: Readings,
    k: int,
    column: int,
    out: History,
) -> None:
    """For the reading in row `k` of one column. Adds to its status."""
    kf, n = own.kf, len(own.kf.x)
    current_a, temperature_c = readings.current_a[k, column], readings.temperature_c[k, column]
    voltage_v, trust = readings.voltage_v[k, column], readings.usable[k, column] * readings.trust[k]
    if _is_unusual(own.watch, readings, k, column):
        flags = _before_step(cell, guards, own, readings, k, column)
        readings.status[k, column] |= flags
        trust *= not flags & _SPIKE
    unknown_s, soc_sigma = readings.unknown_s[k], math.sqrt(max(kf.covariance(SOC, SOC), 0.0))
    step = Interval(current_a, temperature_c, cell.settings.dt_s, 0.0, True, unknown_s, soc_sigma)
    status, predicted_v, overpotential_v = _step(
        cell, guards, own, step, voltage_v, trust, readings.weight[k]
    )
    ended = charge_has_ended(own.watch, guards, readings.charge[k, column])
    if ended and cell.settings.anchors_at_full and not anchor_at_full(cell, own, overpotential_v):
        restart(cell, own, step, voltage_v, kf.x[SOC])
        status |= _REPAIRED
    project_soc(cell, kf)
    own.watch.steps += 1

    readings.status[k, column] |= status
    out.predicted_voltage_v[k, column] = predicted_v
    out.overpotential_v[k, column] = overpotential_v
    for i in range(n):
        out.x[k, column, i] = kf.x[i]
        out.sigma[k, column, i] = math.sqrt(kf.total_variance(i))
    for i in range(n if len(out.covariance) else 0):
        for j in range(n):
            out.covariance[k, column, i, j] = kf.covariance(i, j)
            out.sensitivity[k, column, i, j] = kf.sensitivity(i, j)


@kernel
def run_cell(
    cell: CellType, guards: Guards, own: Supervised, readings: Readings, column: int, out: History
) -> None:
    """A cell that shares nothing with the others can take all its steps at once."""
    for k in range(len(readings.late_s)):
        take_step(cell, guards, own, readings, k, column, out)
