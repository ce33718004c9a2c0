"""Checking a cell against its voltage after a sleep, a restore or a fault, and starting again."""

from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.model import CellModel
from bms_codegen.program.ir import Call, Field
from bms_core.estimator.status import Status


def after_restore(kf: KalmanFilter, unseen: Field, restored: Field) -> Call:
    b, note = kf.c.b, "A record may be stale, so the next usable voltage must be checked."
    with b.routine("mark_restored", note, kf.per_cell) as name:
        b.store(unseen, b.maximum("", b.load(unseen), 1))
    return Call(name, restored)


def wake(kf: KalmanFilter, unseen: Field, start_again: list[Call]) -> Call:
    c, b = kf.c, kf.c.b
    changed = c.condition("changed", kf.per_cell, "the cell must start again from its voltage")
    replaced = c.condition("replaced", kf.per_cell, "it is another cell")
    calls = [Call(_check_wake(kf, unseen, changed, replaced))]
    if kf.per_cell and kf.reading.faults:
        with b.routine(
            "forget_cell", "All that was learnt. The string's offset stays.", True
        ) as name:
            c.zero([field for field in kf.x.fields.values() if field.per_cell])
        calls.append(Call(name, replaced))
    with b.routine("end_wake", "Any voltage is believed now.", kf.per_cell) as name:
        b.store(unseen, 0)
        if kf.spikes:
            kf.spikes.start_again()
    again = c.procedure(
        "start_again", "Start from the voltage.", [*start_again, Call(name)], kf.per_cell
    )
    note = "Start again if the cell is not as it was left."
    return Call(
        c.procedure("wake", note, [*calls, Call(again, changed)], kf.per_cell), unseen, rare=True
    )


def _check_wake(kf: KalmanFilter, unseen: Field, changed: Field, replaced: Field) -> str:
    c, b = kf.c, kf.c.b
    note = "Whether no SOC within three sigma explains the voltage."
    with b.routine("check_wake", note, kf.per_cell) as name:
        b.stage(
            "expect_voltage", "The voltage that the estimate implies, and how far it may be off."
        )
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

        b.stage(
            "use_patience", "It starts again if it is new, or once it has disagreed for too long."
        )
        is_new = is_replaced = b.truth(False)
        if kf.per_cell and kf.reading.faults:
            is_replaced = kf.reading.faults.is_replaced()
            is_new = b.any_of("is_new", is_replaced, b.has_flag(b.status(), Status.RESTARTED))
        checked = b.all_of(
            "checked", kf.reading.is_usable, kf.reading.has_current, b.negate(is_new)
        )
        disagrees, left = b.all_of("disagrees", checked, too_far), b.let("left", b.load(unseen) - 1)
        gives_up = b.all_of("gives_up", disagrees, b.less(left, 1))
        b.store(unseen, b.select("", disagrees, left, 0), when=checked)
        b.flag(Status.VOLTAGE_SPIKE, b.all_of("", disagrees, b.negate(gives_up)))
        b.flag(Status.RESTARTED, gives_up)
        b.write(changed, b.any_of("", is_new, gives_up))
        b.write(replaced, is_replaced)
    return name
