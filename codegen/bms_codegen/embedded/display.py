"""The SOC that a driver is shown."""

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.pack import Pack
from bms_codegen.embedded.sensors import SensorChecks
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Op, Place
from bms_core.estimator.guards import (
    DISPLAY_DEADBAND_SOC,
    DISPLAY_DRIFT_PER_S,
    DISPLAY_FASTEST_PER_S,
)
from bms_core.estimator.status import Status

_UNREAD = Status.VOLTAGE_RANGE | Status.VOLTAGE_STUCK | Status.VOLTAGE_SPIKE


class Display:
    def __init__(self, c: Context, sensors: SensorChecks) -> None:
        self._c, self._sensors, b = c, sensors, c.b
        self._shown = b.real_field(
            "display_soc", Place.STATE, False, 0, 1, "", room=3.1, remainder=True
        )
        self._unset = b.field(
            "display_unset", Place.STATE, False, (0, 1), "1 until something is shown"
        )
        self._emptying = b.field(
            "steps_to_empty", Place.STATE, False, (0, c.guards.empty_steps), "after cut-off"
        )
        self._lowest, self._highest = (
            b.field(
                name, Place.SCRATCH, False, (0, c.guards.voltage_range_uv), "of the sound cells"
            )
            for name in ("lowest_uV", "highest_uV")
        )

    def start(self, shown_ppm: Expr) -> None:
        """A negative value lets the first estimate decide."""
        b = self._c.b
        b.store(self._shown, shown_ppm * 1e-6)
        b.store(self._unset, b.select("", b.less(shown_ppm, 0), 1, 0))
        b.store(self._emptying, 0)

    def clear(self) -> None:
        self._c.b.store(self._lowest, self._c.guard("voltage_range_uv"))
        self._c.b.store(self._highest, 0)

    def gather(self) -> None:
        b = self._c.b
        b.stage("gather_display", "This cell's part in the displayed SOC.")
        read = b.all_of("read", b.negate(b.has_flag(b.status(), _UNREAD)))
        b.gather(self._lowest, Op.MIN, self._sensors.voltage_uv(), when=read)
        b.gather(self._highest, Op.MAX, self._sensors.voltage_uv(), when=read)
        if self._c.config.firmware.timing:
            b.gather(self._unset, Op.MAX, 1, when=b.has_flag(b.status(), Status.RESTARTED))

    def follow(self, pack: Pack) -> None:
        c, b, guards, dt_s = self._c, self._c.b, self._c.guards, self._c.config.dt_s
        b.stage("find_usable_soc", "Where the display is heading.")
        target, fastest = pack.usable_soc(), DISPLAY_FASTEST_PER_S * dt_s
        b.store(self._shown, target, when=b.less(0, b.load(self._unset)))
        b.store(self._unset, 0)

        b.stage("pace_display", "Move with the charge, at 0.5 to 1.5 times its pace.")
        shown, current_ua = b.load(self._shown), b.load(self._sensors.current_ua)
        counted = b.clamp("counted", current_ua * (-1e-6 * c.soc_per_a), -fastest, fastest)
        gap = b.let("gap", target - shown - counted)
        far_off = b.clamp(
            "far_off", b.magnitude("", gap) - DISPLAY_DEADBAND_SOC, 0, DISPLAY_DEADBAND_SOC
        )
        max_catch_up = b.let(
            "max_catch_up",
            b.magnitude("", counted) / 2
            + far_off * (DISPLAY_DRIFT_PER_S * dt_s / DISPLAY_DEADBAND_SOC),
        )
        move = b.let(
            "move",
            counted + b.clamp("", b.clamp("", gap, -fastest, fastest), -max_catch_up, max_catch_up),
        )

        b.stage("limit_display", "Rise to full at the end of a charge; fall to empty by cut-off.")
        charging, discharging = (
            b.all_of("charging", b.less(current_ua, 0)),
            b.all_of("discharging", b.less(0, current_ua)),
        )
        full = b.all_of(
            "full",
            b.negate(b.less(b.load(self._highest), c.guard("full_uv"))),
            b.negate(b.less(current_ua, -c.guard("taper_ua"))),
        )
        rising = b.maximum("rising", move, b.select("", full, fastest, 0))
        above_uv = b.let("above_empty_uV", b.load(self._lowest) - c.guard("empty_uv"))
        knee = b.clamp("knee", above_uv * (1e-6 / guards.knee_v), 0, 1)
        falling = b.minimum("falling", move, b.clamp("", knee * knee - shown, -fastest, 0))
        move = b.select("directed_move", charging, rising, b.select("", discharging, falling, move))
        cut_off = b.all_of("cut_off", discharging, b.less(above_uv, 1))
        left = b.select("", charging, 0, b.maximum("", b.load(self._emptying) - 1, 0))
        left = b.select("steps_to_empty", cut_off, c.guard("empty_steps"), left)
        b.store(self._emptying, left)
        move = b.select(
            "final_move", b.less(0, left), -fastest, b.clamp("", move, -fastest, fastest)
        )
        c.publish("display_soc", b.add(self._shown, "shown", move))
