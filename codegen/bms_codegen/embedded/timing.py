"""Time that passes outside the regular step: a late sample, or sleep."""

from bms_codegen.embedded.interval import Interval
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.model import CellModel
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.program.ir import Call, Field
from bms_codegen.program.loops import Loops
from bms_core.estimator.status import Status


def catch_up(
    kf: KalmanFilter, sensors: SensorChecks, unseen: Field, settle: Call, start_again: list[Call]
) -> list[Call]:
    c = kf.c
    calls = [Call(_elapse(kf, sensors, unseen)), Call(settle.name)]
    late = c.procedure("catch_up", "Account for time outside the regular step.", calls, kf.per_cell)
    changed = c.condition("changed", kf.per_cell, "the cell was charged or swapped while unseen")
    again = c.procedure("start_again", "Start from the voltage.", start_again, kf.per_cell)
    calls = [Call(_check_wake(kf, unseen, changed)), Call(again, changed)]
    wake = c.procedure("wake", "Start again if the cell is not as it was left.", calls, kf.per_cell)
    return [Call(late, sensors.untimely, rare=True), Call(wake, unseen, rare=True)]


def _elapse(kf: KalmanFilter, sensors: SensorChecks, unseen: Field) -> str:
    b, note = kf.c.b, "One more prediction: over the extra time under load, or the sleep at rest."
    with b.routine("elapse", note, kf.per_cell) as name:
        b.stage("mark_unseen", "After sleep, the next usable voltage must be checked.")
        woke = b.read(sensors.woke)
        interval = Interval(b.load(sensors.late_us), 1e-6, b.load(sensors.sleep_s), woke)
        b.write(kf.broken, b.truth(False))
        b.store(unseen, 1, when=woke)
        kf.predict(kf.point(interval), Loops(b, unrolled=False))
    return name


def _check_wake(kf: KalmanFilter, unseen: Field, changed: Field) -> str:
    c, b = kf.c, kf.c.b
    note = "Whether no SOC within three sigma explains the voltage."
    with b.routine("check_wake", note, kf.per_cell) as name:
        b.stage(
            "expect_voltage", "The voltage that the estimate implies, and how far it may be off."
        )
        if kf.spikes:
            kf.spikes.allow_any_jump()
        at = kf.step_point()
        x = {state.name: kf.x[state.name] for state in c.model.states if state.known_on_waking}
        model = CellModel(c, at, x)
        sigma = c.model.life.resistance_sigma_per_v * model.table("model_error_v")
        by_load_v = (1 + 3 * sigma) * b.magnitude("", model.overpotential().value)
        margin_v = c.guards.wake_margin_v + by_load_v
        margin_v += model.table("hysteresis_v") + model.table("model_error_v")
        margin_v = b.let("margin", margin_v, "V")
        above = b.all_of("above", b.less(model.voltage().value, kf.reading.voltage_v))
        b.stage("judge_wake", "The cell has changed if even a SOC three sigma nearer falls short.")
        reach = b.let("reach", 3 * kf.covariance.sigma("soc_sigma", 0))
        nearest = x | {"soc": x["soc"] + b.select("", above, reach, -reach)}
        beyond_v = b.let(
            "beyond", kf.reading.voltage_v - CellModel(c, at, nearest).voltage().value, "V"
        )
        too_far = b.less(margin_v, b.select("", above, beyond_v, -beyond_v))
        found = b.all_of("changed", kf.reading.is_usable, too_far)
        b.write(changed, found)
        b.store(unseen, 0, when=kf.reading.is_usable)
        b.flag(Status.RESTARTED, found)
    return name
