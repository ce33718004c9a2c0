"""What holds a life filter's SOC to its range: the end of a charge, and the bounds 0 and 1."""

from bms_codegen.embedded.kalman import KalmanFilter, Measurement
from bms_codegen.embedded.linearise import SigmaTerms
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Call, Field, Place
from bms_codegen.program.loops import Loops


class SocRange:
    def __init__(self, kf: KalmanFilter, sensors: SensorChecks) -> None:
        self._kf, self._sensors, c = kf, sensors, kf.c
        self.taper_steps = None
        if c.config.anchors_at_full:
            span, note = (-1, c.guards.taper_steps), "in a row; -1 while charge_complete is set"
            self.taper_steps = c.b.field("taper_steps", Place.STATE, True, span, note)

    def calls(self, settle: Call) -> list[Call]:
        kf, c, b, calls = self._kf, self._kf.c, self._kf.c.b, []
        if self.taper_steps:
            ended = c.condition("charge_ended", True, "the cell has just become full")
            parts = [Call(self._anchor()), settle]
            anchor = c.procedure("end_charge", "Take the cell as full.", parts, True)
            calls += [Call(self._watch(self.taper_steps, ended)), Call(anchor, ended, rare=True)]
        outside = c.condition("soc_outside", kf.per_cell, "SOC is below 0 or above 1")
        with b.routine("check_soc_range", "Whether SOC has left 0 to 1.", kf.per_cell) as name:
            b.write(outside, b.any_of("", b.less(kf.x["soc"], 0), b.less(1, kf.x["soc"])))
        return [*calls, Call(name), Call(self._project(), outside, rare=True)]

    def _watch(self, taper_steps: Field, ended: Field) -> str:
        c, b, sensors = self._kf.c, self._kf.c.b, self._sensors
        note = "A charge ends when a taper stops, or when the charger first says so."
        with b.routine("watch_charge", note, True) as name:
            current_ua, before = b.load(sensors.current_ua), b.load(taper_steps)
            seen = b.all_of("", sensors.reading.is_usable, sensors.reading.has_current)
            if c.config.firmware.timing:
                seen = b.all_of("seen", seen, b.negate(b.read(sensors.woke)))
            charging = b.all_of("charging", b.less(current_ua, -c.guard("stopped_ua")))
            tapering = b.all_of(
                "tapering",
                seen,
                charging,
                b.negate(b.less(current_ua, -c.guard("taper_ua"))),
                b.negate(b.less(sensors.voltage_uv(), c.guard("full_uv"))),
            )
            told = b.all_of("told", b.negate(b.equal(c.input("charge_complete"), 0)))
            lasted = b.equal(before, c.guard("taper_steps"))
            stopped = b.all_of("stopped", b.negate(told), seen, b.negate(charging), lasted)
            b.write(ended, b.any_of("", stopped, b.all_of("", told, b.less(-1, before))))
            counted = b.select("counted", tapering, b.maximum("", before, 0) + 1, 0)
            b.store(taper_steps, b.select("", told, -1, counted))
        return name

    def _anchor(self) -> str:
        kf, b, life = self._kf, self._kf.c.b, self._kf.c.model.life
        note = (
            "A measurement of SOC itself. The more overpotential is left, the less full the cell."
        )
        with b.routine("anchor_at_full", note, True) as name:
            left_v = b.magnitude("", b.load(kf.kept["overpotential"]))
            sigma = b.minimum("full_sigma", life.full_sigma + life.full_sigma_per_v * left_v, 1)
            innovation = b.let("innovation", life.full_soc - kf.x["soc"])
            linear = SigmaTerms.none(["voltage"], kf.covariance.size)
            H = {("voltage", "soc"): Expr.of(1)}
            y = Measurement(innovation, H, linear, None, sigma * sigma, life.full_sigma)
            kf.correct(y, Expr.of(1), Loops(b, unrolled=False))
        return name

    def _project(self) -> str:
        kf, b, covariance = self._kf, self._kf.c.b, self._kf.covariance
        note = "Bring SOC back, and the other states with it as far as they are correlated."
        with b.routine("project_soc", note, kf.per_cell) as name:
            column = covariance.factor("", 1)
            b.stage("move_with_soc", "x = x + P[:, soc] / P[soc, soc] times SOC's move.")
            kf.note_change()
            soc = b.clamp("bounded_soc", kf.x["soc"], 0, 1)
            limit = kf.c.model.cell.tuning.innovation_limit_sigmas
            move = covariance.over_unit("soc_move", 0, b.let("", soc - kf.x["soc"]), limit)
            sigmas = column.pivots[0].divide("move_sigmas", move, limit, clips=True)
            for i, state in enumerate(covariance.names[1:], 1):
                gain = covariance.times_unit(f"gain_{state}", i, column.L[i, 0])
                kf.x.correct(state, f"projected_{state}", gain * sigmas)
            b.store(kf.x.fields["soc"], soc, keep_remainder=True)  # or it would count for nothing
        return name
