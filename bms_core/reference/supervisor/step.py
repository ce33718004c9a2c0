"""One cell's filter from step to step, with all that is decided around it."""

import math

from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.estimator.guards import Guards
from bms_core.estimator.status import Status
from bms_core.reference.filters import StateEstimator
from bms_core.reference.filter.matrices import clip, fill
from bms_core.reference.cell.model import SOC, CellType, Interval, model_over, next_soc
from bms_core.reference.supervisor.history import History, note_step
from bms_core.reference.supervisor.sensors import Readings, Sample, sample_of
from bms_core.reference.supervisor.soc_range import anchor_at_full, charge_has_ended, project_soc
from bms_core.reference.supervisor.spikes import allow_any_jump, trust_in
from bms_core.reference.supervisor.start import changed_while_unseen, instant, soc_from_voltage
from bms_core.reference.supervisor.supervised import Supervised, Watch, correct, restart
from bms_core.reference.supervisor.turns import (
    add_sample,
    note_model,
    take_means,
)
from bms_core.reference.cell.tables import read
from bms_core.support.compiled import inlined, kernel, part

_SPIKE, _RESTARTED = int(Status.VOLTAGE_SPIKE), int(Status.RESTARTED)
_REPAIRED = int(Status.COVARIANCE_REPAIRED)
STEPS_PER_FACTORISATION = 32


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
def _judge_voltage(
    cell: CellType,
    guards: Guards,
    own: Supervised,
    sample: Sample,
    trust: float,
    signal_v: float,
    load_v: float,
) -> tuple[int, float]:
    """Whether the signal has jumped further than the load explains. Returns flags, and trust."""
    if not cell.settings.sensor_faults:
        return 0, trust
    sighted, status = trust > 0 and not sample.unknown_s, 0
    if trust == 1:
        trust = trust_in(own.spikes, guards, signal_v, load_v)
        sighted = trust >= 0.5
        status = _SPIKE * (not sighted)
    _note_blindness(own.watch, guards, sighted)
    return status, trust * sample.weight


@inlined
def _run_filter(
    cell: CellType,
    guards: Guards,
    own: Supervised,
    sample: Sample,
    step: Interval,
    voltage_v: float,
    trust: float,
) -> int:
    """Predict and correct. Returns flags, which ask for a repair if the covariance is broken."""
    kf, settings, status = own.kf, cell.settings, 0
    model = model_over(cell, step, kf.x)
    kf.predict(model)
    y, Pyy = kf.predict_measurement(model)
    predicted_v = clip(y, 0.0, guards.voltage_range_uv / 1e6)
    note_model(own.turn, model, kf.x, predicted_v)
    innovation_v, overpotential_v = voltage_v - predicted_v, own.turn.overpotential_v

    if not settings.uses_voltage:
        trust = 0.0
    elif settings.turn_steps == 1:
        status, trust = _judge_voltage(
            cell, guards, own, sample, trust, innovation_v, overpotential_v
        )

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
    return status | _REPAIRED * (not sound)


@inlined
def _is_unusual(watch: Watch, sample: Sample) -> bool:
    untimely, new = sample.late_s != 0 or sample.sleep_s > 0, sample.replaced or sample.is_new
    return bool(untimely or new or watch.unseen or watch.steps % STEPS_PER_FACTORISATION == 0)


@part
def _before_step(cell: CellType, guards: Guards, own: Supervised, sample: Sample) -> int:
    """Check the covariance, pass any time outside the regular step, and wake. Returns flags."""
    kf, watch, status = own.kf, own.watch, _RESTARTED * sample.is_new
    now, voltage_v = instant(sample.current_a, sample.temperature_c), sample.voltage_v
    # Every step looks at the variances. A factorisation costs more, and finds any other damage.
    if watch.steps % STEPS_PER_FACTORISATION == 0 and not kf.is_positive():
        restart(cell, own, now, voltage_v, kf.x[SOC])
        status |= _REPAIRED
    extra = Interval(
        now.current_a, now.temperature_c, sample.late_s, sample.sleep_s, False, 0.0, 0.0
    )
    if sample.late_s != 0 and round(abs(sample.late_s) * 1e6) <= guards.jitter_us:
        soc = next_soc(cell.settings, cell.at, extra, kf.x)
        kf.x[SOC] = clip(soc, cell.states[SOC].low, cell.states[SOC].high)
    elif sample.late_s != 0 or sample.sleep_s > 0:
        _pass_time(cell, kf, extra)
    if sample.sleep_s > 0:
        watch.unseen = 1
        allow_any_jump(own.spikes, cell.settings.limit_v)
    if sample.replaced:
        _forget_cell(cell, own)
    elif watch.unseen and sample.usable and not sample.unknown_s and not sample.is_new:
        status |= _wake(cell, guards, own, now, voltage_v)
    if sample.replaced or status & _RESTARTED:
        _start_again(cell, own, now, voltage_v)
    return status


@inlined
def take_step(cell: CellType, guards: Guards, own: Supervised, sample: Sample, column: int) -> int:
    """Returns status flags."""
    kf, turn, settings, flags = own.kf, own.turn, cell.settings, 0
    current_a, voltage_v, temperature_c = sample.current_a, sample.voltage_v, sample.temperature_c
    if _is_unusual(own.watch, sample):
        flags = _before_step(cell, guards, own, sample)
    status, trust = 0, sample.trust * (sample.usable and not flags & _SPIKE)
    due = (own.watch.steps - column) % settings.turn_steps == 0
    if settings.turn_steps > 1:  # with no innovation of this step, the voltage itself is judged
        drop_v = clip(turn.sudden_ohm * current_a, -settings.limit_v, settings.limit_v)
        status, trust = _judge_voltage(cell, guards, own, sample, trust, voltage_v, drop_v)
        add_sample(turn, settings.turn_steps, current_a, voltage_v, trust)
        if due:
            current_a, voltage_v, trust = take_means(turn)
    if due:
        dt_s, sigma = settings.filter_dt_s, math.sqrt(max(kf.covariance(SOC, SOC), 0.0))
        step = Interval(current_a, temperature_c, dt_s, 0.0, True, sample.unknown_s, sigma)
        status |= _run_filter(cell, guards, own, sample, step, voltage_v, trust)
    ended = charge_has_ended(own.watch, guards, sample.charge)
    if ended and settings.anchors_at_full and not status & _REPAIRED:
        status |= _REPAIRED * (not anchor_at_full(cell, own, turn.overpotential_v))
    if status & _REPAIRED:
        restart(cell, own, instant(sample.current_a, temperature_c), sample.voltage_v, kf.x[SOC])
    project_soc(cell, kf)
    own.watch.steps += 1
    return flags | status


@kernel
def run_cell(
    cell: CellType, guards: Guards, own: Supervised, readings: Readings, column: int, out: History
) -> None:
    """A cell that shares nothing with the others can take all its steps at once."""
    for k in range(len(readings.late_s)):
        sample = sample_of(readings, k, column)
        readings.status[k, column] |= take_step(cell, guards, own, sample, column)
        note_step(cell.settings, cell.at, guards, own, sample.current_a, out, k, column)
