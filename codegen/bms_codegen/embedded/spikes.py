"""Distrust of a jump in the innovation. Its size never counts, so no cell is locked out."""

from bms_codegen.embedded.context import Context
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Field, Node, Place
from bms_core.estimator.guards import SPIKE_RAMP
from bms_core.estimator.status import Status


class SpikeCheck:
    def __init__(self, c: Context, per_cell: bool, unseen: Field | None) -> None:
        """`unseen` is set when trust returns after a while, so that the cell is checked."""
        self._c, range_v = c, 1.001 * c.guards.voltage_range_uv / 1e6
        self._innovation, self._overpotential, self._allowance = (
            c.b.real_field(name, Place.STATE, per_cell, low, high, note)
            for name, low, high, note in (
                ("usual_innovation", -range_v, range_v, "V"),
                ("last_overpotential", -c.model.limit_v, c.model.limit_v, "V"),
                ("spike_allowance", 0, 4 * c.model.limit_v, "V, for a voltage that lags the load"),
            )
        )
        self._unseen, span = unseen, (0, c.guards.blind_steps)
        self._blind = unseen and c.b.field(
            "blind_steps", Place.STATE, per_cell, span, "in a row, with no trusted voltage"
        )

    def clear(self) -> None:
        self._c.zero([self._innovation, self._overpotential, *filter(None, [self._blind])])
        self.allow_any_jump()

    def allow_any_jump(self) -> None:
        self._c.b.store(self._allowance, 4 * self._c.model.limit_v)

    def trust(self, usable: Node, innovation_v: Expr, overpotential_v: Expr) -> Expr:
        b, guards = self._c.b, self._c.guards
        b.stage(
            "check_spike",
            "Trust falls from 1 to 0 as the innovation jumps further than the load explains.",
        )
        moved_v = b.magnitude(
            "overpotential_moved", overpotential_v - b.load(self._overpotential), "V"
        )
        allowance_v = b.maximum("allowance", 2 * moved_v, b.load(self._allowance) / 2, "V")
        jump_v = b.let("jump", innovation_v - b.load(self._innovation), "V")
        ramp_v = SPIKE_RAMP * guards.spike_v
        excess_v = b.clamp(
            "excess", b.magnitude("", jump_v) - allowance_v - guards.spike_v, 0, ramp_v, "V"
        )
        distrust = b.let("distrust", excess_v / ramp_v)
        is_spike = b.all_of("is_spike", b.less(0.5, distrust))
        b.flag(Status.VOLTAGE_SPIKE, b.all_of("", usable, is_spike))
        if self._unseen and self._blind:
            trusted, blind = b.all_of("trusted", usable, b.negate(is_spike)), b.load(self._blind)
            b.store(
                self._unseen,
                1,
                when=b.all_of("", trusted, b.equal(blind, self._c.guard("blind_steps"))),
            )
            b.store(self._blind, b.select("", trusted, 0, blind + 1))
        b.store(self._allowance, allowance_v, when=usable)
        b.store(self._overpotential, overpotential_v, when=usable)
        ignored = b.let("ignored", distrust * (1 - guards.spike_decay))
        b.store(self._innovation, innovation_v - ignored * jump_v, when=usable)
        return b.select("trust", usable, 1 - distrust, 0)
