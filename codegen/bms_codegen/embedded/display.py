"""The SOC that a driver is shown: the gauge's share, smoothed."""

from typing import NamedTuple

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.maths import quotient
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Node, Op, Place
from bms_core.estimator import gauge


class Heading(NamedTuple):
    target: Expr
    unloaded: Expr  # what the target would be with no load
    held: Expr
    room: Expr
    drawn: Expr  # in this step
    knee: Expr  # from 0 to 1, as the lowest cell nears empty


class Display:
    def __init__(self, c: Context) -> None:
        self._c, b = c, c.b
        self._shown = b.real_field(
            "display_soc", Place.STATE, False, 0, 1, "", room=3.1, remainder=True
        )
        self._unset = b.field("display_unset", Place.STATE, False, (0, 1), "1 if it is to jump")

    def start(self, shown_ppm: Expr) -> None:
        """A negative value lets the first estimate decide."""
        b = self._c.b
        b.store(self._shown, shown_ppm * 1e-6)
        b.store(self._unset, b.select("", b.less(shown_ppm, 0), 1, 0))

    def jump_if(self, condition: Node) -> None:
        b = self._c.b
        if b.per_cell:
            b.gather(self._unset, Op.MAX, 1, when=condition)
        else:
            b.store(self._unset, 1, when=condition)

    def follow(self, heading: Heading, rests: Node, is_full: Node) -> None:
        c, b, dt_s, end = self._c, self._c.b, self._c.config.dt_s, gauge.END_SOC
        target, unloaded, held, room, drawn, knee = heading
        fastest = gauge.FASTEST_PER_S * dt_s
        b.stage("pace_display", "Move with the charge, so as to reach an end when the string does.")
        b.store(self._shown, target, when=b.less(0, b.load(self._unset)))
        b.store(self._unset, 0)
        shown, falls = b.load(self._shown), b.all_of("falls", b.less(0, drawn))
        way, charge = b.select("way", falls, shown, 1 - shown), b.select("", falls, held, room)
        pace = quotient(b, "pace", way + end, charge + end, end / 2, 1.01 * (1 + end) / end)
        paced = b.wide_clamp("paced", -pace * drawn, 2 * fastest)
        most_fall = gauge.MAX_PACE * b.maximum("", drawn, 0) + knee * fastest
        move = b.maximum("counted_move", paced, -b.minimum("most_fall", most_fall, 2 * fastest))

        b.stage("drift_display", "Close any gap slowly at rest, and a large one at any time.")
        up = b.clamp("far_below", target - shown - gauge.FAR_SOC, 0, gauge.FAR_WIDTH_SOC)
        down = b.clamp("far_above", shown - unloaded - gauge.FAR_SOC, 0, gauge.FAR_WIDTH_SOC)
        gap, band = b.let("gap", target - shown), gauge.REST_DEADBAND_SOC
        beyond = b.clamp("", gap, -2 * band, 2 * band) - b.clamp("", gap, -band, band)
        move += (up - down) * (dt_s * gauge.FAR_DRIFT_PER_S / gauge.FAR_WIDTH_SOC)
        move += b.select("beyond", rests, beyond, 0) * (dt_s * gauge.REST_DRIFT_PER_S / band)
        move = b.select("move", is_full, fastest, b.clamp("", move, -fastest, fastest))
        c.publish("display_soc", b.add(self._shown, "shown", move))
