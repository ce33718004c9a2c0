"""Time that passes outside the regular step: a late sample, or sleep."""

import math

from bms_codegen.embedded.kalman import Filter
from bms_codegen.embedded.maths import SETTLED, decay_over
from bms_codegen.embedded.model import Transition
from bms_codegen.embedded.sensors import Sensors
from bms_codegen.program.expr import Expr, Number
from bms_codegen.program.ir import Call, Field
from bms_core.estimator.status import Status


def catch_up(
    f: Filter, sensors: Sensors, slept: Field, settle: Call, start_again: list[Call]
) -> list[Call]:
    c = f.c
    calls = [Call(_elapse(f, sensors, slept)), Call(settle.name)]
    late = c.procedure("catch_up", "Account for time outside the regular step.", calls, f.per_cell)
    changed = c.condition("changed", f.per_cell, "the cell was charged or swapped during sleep")
    again = c.procedure("start_again", "Start from the voltage.", start_again, f.per_cell)
    calls = [Call(_check_wake(f, slept, changed)), Call(again, changed)]
    wake = c.procedure("wake", "Start again if the cell is not as it was left.", calls, f.per_cell)
    return [Call(late, sensors.untimely, rare=True), Call(wake, slept, rare=True)]


def _elapse(f: Filter, sensors: Sensors, slept: Field) -> str:
    c, b, x, model, tables = f.c, f.c.b, f.x, f.c.model, f.c.tables
    tuning, dt_us = model.cell.tuning, c.guards.dt_us
    note = (
        "Pass the extra time under load, or the sleep at rest. An early sample gives charge back."
    )
    with b.routine("elapse", note, f.per_cell) as name:
        b.stage("count_late_charge", "Count the charge of the extra time.")
        load, temperature_c = f.load(), f.samples.temperature_c
        late_us, sleep_s = b.load(sensors.late_us), b.load(sensors.sleep_s)
        per_us = b.let("drawn_per_us", load.drawn * (1e-6 / c.config.dt_s))
        drawn = b.precise("late_drawn", per_us * late_us, 1)
        soc = b.add(x.fields["soc"], "late_soc", -per_us * late_us - drawn * x["capacity"])
        late_us = b.maximum("overdue_us", late_us, 0)
        step = Transition(
            noise={i: late_us * (s.walk_sigma**2 / dt_us) for i, s in enumerate(model.states)}
        )
        noise = tables.look_up("soc_noise", soc, temperature_c)
        drift = b.let("soc_drift_per_us", noise * noise) / dt_us
        step.noise[0] = b.minimum(
            "soc_drift",
            drift * late_us + sleep_s * (tuning.sleep_noise_per_sqrt_day**2 / 86400),
            0.25,
        )

        def decay(state: str, rate_per_s: Number) -> Expr:
            b.stage(f"elapse_{state}", f"Let {state} settle.")
            longest_s = math.ceil(SETTLED / Expr.of(rate_per_s).low)
            late_s = b.minimum("", late_us, min(longest_s * 10**6, 2**31 - 1)) * 1e-6
            passed_s = b.let(f"{state}_passed", late_s + b.minimum("", sleep_s, longest_s), "s")
            return decay_over(b, f"{state}_decay", passed_s * rate_per_s)

        current_a = b.select("awake_current", b.read(sensors.woke), 0, load.current_a, "A")
        for pair in x.pairs:
            lost = decay(f"rc{pair}", tables.look_up(f"rc{pair}_rate_per_s", soc, temperature_c))
            target_v = x.settled_v(pair, current_a, soc, temperature_c)
            x.relax(
                step, f"rc{pair}", lost, target_v, tables.look_up("rc_noise_v", soc, temperature_c)
            )
        if "hysteresis" in x:
            b.stage("elapse_hysteresis", "Let the charge move the hysteresis.")
            swept = b.select("swept", b.less(0, late_us), b.size("", drawn), 0)
            lost = decay_over(b, "late_hysteresis_decay", model.hysteresis_per_soc * swept)
            x.relax(step, "hysteresis", lost, load.hysteresis_target, x.hysteresis_sigma())
        if "error" in x:
            x.relax(step, "error", decay("error", 1 / tuning.error_time_s), 0.0, 1.0)
        if "resistance" in x:
            lost = decay("resistance", 1 / tuning.resistance_time_s)
            x.relax(
                step,
                "resistance",
                lost,
                0.0,
                tables.look_up("resistance_sigma", soc, temperature_c),
            )
        for field in x.fields.values():
            b.add(field, "", 0)
        f.propagate(step)
        b.write(f.broken, b.truth(False))
        b.store(slept, 1, when=b.read(sensors.woke))
    return name


def _check_wake(f: Filter, slept: Field, changed: Field) -> str:
    c, b, x, tables = f.c, f.c.b, f.x, f.c.tables
    with b.routine(
        "check_wake", "Whether no SOC within three sigma explains the voltage.", f.per_cell
    ) as name:
        if f.spikes:
            f.spikes.allow_anything()
        b.stage("remove_load", "The voltage at rest, and how far it may be off.")
        soc, temperature_c = x["soc"], f.samples.temperature_c
        overpotential_v = b.let(
            "overpotential", x.instant_drop_v(f.load(), soc, temperature_c) + x.rc_sum_v(), "V"
        )
        rest_v = b.let(
            "rest_voltage", f.samples.voltage_v + overpotential_v - x["voltage_bias"], "V"
        )
        margin_v = c.guards.wake_margin_v + b.size("", overpotential_v)
        for column in ("hysteresis_v", "model_error_v"):
            margin_v += tables.look_up(column, soc, temperature_c)
        margin_v = b.let("margin", margin_v, "V")
        b.stage(
            "reach_three_sigma", "The OCV three sigma from the estimate, on the voltage's side."
        )
        above = b.all_of("above", b.less(tables.look_up("ocv_v", soc, temperature_c), rest_v))
        reach = b.let("reach", 3 * f.covariance.root("soc_sigma", 0).value("soc_sigma"))
        far_soc = b.clamp("far_soc", soc + b.select("", above, reach, -reach), 0, 1)
        b.stage("judge_wake", "The cell has changed if the voltage lies beyond that.")
        beyond_v = b.let(
            "beyond", rest_v - tables.look_up("ocv_v", far_soc, temperature_c, "far_"), "V"
        )
        found = b.all_of(
            "changed",
            f.samples.is_usable,
            b.less(margin_v, b.select("", above, beyond_v, -beyond_v)),
        )
        b.write(changed, found)
        b.store(slept, 0, when=f.samples.is_usable)
        b.flag(Status.RESTARTED, found)
    return name
