"""Distrust of a jump in the innovation. Its size never counts, so no cell is locked out."""

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.sensor_faults import SensorFaults
from bms_codegen.embedded.sensors import Reading
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Field, Node, Place
from bms_core.estimator.guards import SPIKE_RAMP
from bms_core.estimator.status import Status


class SpikeCheck:
    def __init__(self, c: Context, reading: Reading, faults: SensorFaults, unseen: Field) -> None:
        """`unseen` is set when trust returns after a while, so that the cell is checked."""
        self._reading, self._faults, per_cell = reading, faults, reading.per_cell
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
        self._blind = c.b.field(
            "blind_steps", Place.STATE, per_cell, span, "in a row, with no trusted voltage"
        )

    def clear(self) -> None:
        self._c.zero([self._innovation, self._overpotential])
        self.start_again()

    def start_again(self) -> None:
        self._c.b.store(self._blind, 0)
        self.allow_any_jump()

    def allow_any_jump(self, when: Node | None = None) -> None:
        self._c.b.store(self._allowance, 4 * self._c.model.limit_v, when=when)

    def trust(self, innovation_v: Expr, overpotential_v: Expr) -> Expr:
        b, guards = self._c.b, self._c.guards
        b.stage(
            "check_spike",
            "Trust falls from 1 to 0 as the innovation jumps further than the load explains.",
        )
        moved_v = b.magnitude(
            "overpotential_moved", overpotential_v - b.load(self._overpotential), "V"
        )
        left_v = b.load(self._allowance) * guards.allowance_kept
        allowance_v = b.maximum("allowance", 2 * moved_v, left_v, "V")
        jump_v = b.let("jump", innovation_v - b.load(self._innovation), "V")
        ramp_v = SPIKE_RAMP * guards.spike_v
        excess_v = b.clamp(
            "excess", b.magnitude("", jump_v) - allowance_v - guards.spike_v, 0, ramp_v, "V"
        )
        distrust = b.let("distrust", excess_v / ramp_v)
        is_spike = b.all_of("is_spike", b.less(0.5, distrust))

        b.stage("trust_voltage", "Without the current or a temperature, a jump cannot be judged.")
        known, unseen = self._reading.has_current, b.load(self._unseen)
        disagrees = b.all_of("disagrees", known, b.less(0, unseen))
        usable = b.all_of("usable", self._reading.is_usable, b.negate(disagrees))
        judged = b.all_of("judged", usable, known, self._faults.has_temperature())
        is_spike = b.all_of("flagged", judged, is_spike)
        b.flag(Status.VOLTAGE_SPIKE, is_spike)
        sighted, blind = b.all_of("sighted", usable, known, b.negate(is_spike)), b.load(self._blind)
        was_blind = b.equal(blind, self._c.guard("blind_steps"))
        b.store(
            self._unseen, self._c.guard("patience_steps"), when=b.all_of("", sighted, was_blind)
        )
        b.store(self._blind, b.select("", sighted, 0, blind + 1))
        b.store(self._allowance, allowance_v, when=judged)
        b.store(self._overpotential, overpotential_v, when=judged)
        ignored = b.let("ignored", distrust * (1 - guards.spike_decay))
        b.store(self._innovation, innovation_v - ignored * jump_v, when=judged)
        unjudged = b.select("", usable, b.load(self._faults.trust), 0)
        trust = b.select("", judged, 1 - distrust, unjudged) * b.load(self._faults.weight)
        return b.let("trust", trust)
