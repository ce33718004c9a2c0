"""Distrust of a jump in the residual. Its size alone never counts, so no cell is locked out."""

from bms_codegen.embedded.context import Context
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Field, Node, Place
from bms_core.estimator.guards import SPIKE_RAMP
from bms_core.estimator.status import Status


class SpikeCheck:
    def __init__(self, c: Context, per_cell: bool, slept: Field | None) -> None:
        """`slept` is set when trust returns after a while, so that the cell is checked."""
        self._c, range_v = c, 1.001 * c.guards.voltage_range_uv / 1e6
        self._residual, self._overpotential, self._allowance = (
            c.b.real_field(name, Place.STATE, per_cell, low, high, note)
            for name, low, high, note in (
                ("last_residual", -range_v, range_v, "V"),
                ("last_overpotential", -c.limit_v, c.limit_v, "V"),
                ("spike_allowance", 0, 4 * c.limit_v, "V, for a voltage that lags the load"),
            )
        )
        self._slept, span = slept, (0, c.guards.blind_steps)
        self._blind = slept and c.b.field("blind_steps", Place.STATE, per_cell, span, "in a row")

    def clear(self) -> None:
        self._c.zero([self._residual, self._overpotential, *filter(None, [self._blind])])
        self.allow_anything()

    def allow_anything(self) -> None:
        self._c.b.store(self._allowance, 4 * self._c.limit_v)

    def trust(self, usable: Node, residual_v: Expr, overpotential_v: Expr) -> Expr:
        b, guards = self._c.b, self._c.guards
        b.stage(
            "check_spike",
            "Trust falls from 1 to 0 as the residual jumps further than the load explains.",
        )
        moved_v = b.size("overpotential_moved", overpotential_v - b.load(self._overpotential), "V")
        allowance_v = b.maximum("allowance", 2 * moved_v, b.load(self._allowance) / 2, "V")
        jump_v = b.let("jump", residual_v - b.load(self._residual), "V")
        ramp_v = SPIKE_RAMP * guards.spike_v
        excess_v = b.clamp(
            "excess", b.size("", jump_v) - allowance_v - guards.spike_v, 0, ramp_v, "V"
        )
        doubt = b.let("doubt", excess_v / ramp_v)
        doubted = b.all_of("doubted", b.less(0.5, doubt))
        b.flag(Status.VOLTAGE_SPIKE, b.all_of("", usable, doubted))
        if self._slept and self._blind:
            trusted, blind = b.all_of("trusted", usable, b.negate(doubted)), b.load(self._blind)
            b.store(self._slept, 1, when=b.all_of("", trusted, b.equal(blind, guards.blind_steps)))
            b.store(self._blind, b.select("", trusted, 0, blind + 1))
        b.store(self._allowance, allowance_v, when=usable)
        b.store(self._overpotential, overpotential_v, when=usable)
        ignored = b.let("ignored", doubt * (1 - guards.spike_decay))
        b.store(self._residual, residual_v - ignored * jump_v, when=usable)
        return b.select("trust", usable, 1 - doubt, 0)
