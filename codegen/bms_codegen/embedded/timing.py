"""Time that passes outside the regular step: a late sample, or sleep."""

from bms_codegen.embedded.interval import Interval
from bms_codegen.embedded.kalman import KalmanFilter
from bms_codegen.embedded.model import CellModel
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.program.ir import Call, Field
from bms_codegen.program.loops import Loops


def count_jitter(kf: KalmanFilter, sensors: SensorChecks) -> Call:
    c, b = kf.c, kf.c.b
    note = "A step is a little late or early: soc = soc - (1 + capacity) i t / Q, and no more."
    with b.routine("count_jitter", note, kf.per_cell) as name:
        late_us = b.clamp("jitter_us", sensors.late(), -c.guard("jitter_us"), c.guard("jitter_us"))
        model = CellModel(c, kf.point(Interval(late_us, 1e-6)), kf.x.values())
        b.add(kf.x.fields["soc"], "counted_soc", model.change(c.model.states[0]).value)
    return Call(name, sensors.jitters)


def catch_up(kf: KalmanFilter, sensors: SensorChecks, unseen: Field, settle: Call) -> Call:
    c, b = kf.c, kf.c.b
    note = "One more prediction: over the extra time under load, or the sleep at rest."
    with b.routine("elapse", note, kf.per_cell) as name:
        b.stage("mark_unseen", "After sleep, the next usable voltage must be checked.")
        woke = b.read(sensors.woke)
        interval = Interval(b.load(sensors.late_us), 1e-6, b.load(sensors.sleep_s), woke)
        b.write(kf.broken, b.truth(False))
        kf.note_change()
        b.store(unseen, 1, when=woke)
        if kf.spikes:
            kf.spikes.allow_any_jump(when=woke)
        kf.predict(kf.point(interval), Loops(b, unrolled=False))
    calls = [Call(name), Call(settle.name)]
    late = c.procedure("catch_up", "Account for time outside the regular step.", calls, kf.per_cell)
    return Call(late, sensors.untimely, rare=True)
