"""A filter that runs only on its cell's turn, on the means of the samples since the last one."""

import math
from dataclasses import replace

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.model import CellModel
from bms_codegen.embedded.sensors import Reading
from bms_codegen.embedded.spikes import SpikeCheck
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.ir import Call, Field, Place

_RECIPROCAL_BITS = 20
_SUDDEN = "r0_ohm", "r_kinetic_ohm", "r1_ohm"


class Turns:
    def __init__(self, c: Context, sample: Reading) -> None:
        self._c, self._sample, self._steps = c, sample, c.config.turn_steps
        b, limit_v = c.b, c.model.limit_v

        def real(name: str, low: float, high: float, note: str) -> Field:
            return b.real_field(name, Place.STATE, True, low, high, note)

        peak_a = 1.001 * sample.current.high * 2.0 ** -(sample.current.frac or 0)
        volts = sample.voltage.low * 1.001e-6, sample.voltage.high * 1.001e-6
        ohm = 4.01 * sum(c.tables.span(column)[1] for column in _SUDDEN)
        self._wait = b.field("steps_to_turn", Place.STATE, True, (0, self._steps - 1), "")
        self.means = replace(
            sample,
            current=real(
                "summed_current", -peak_a, peak_a, "A since its turn, over a turn's steps"
            ),
            voltage=real("summed_voltage", *volts, "V, the same"),
        )
        self.trust = real("least_trust", 0, 1, "in any of those voltages")
        self._current = real("turn_current", -peak_a, peak_a, "A, the last turn's mean")
        self._predicted = real("turn_predicted", *volts, "V, for that")
        self.overpotential = real("turn_overpotential", -limit_v, limit_v, "V, in that")
        self._ohmic = real("ohmic_resistance", 0, ohm, "ohm, then")
        self._sudden = real(
            "sudden_resistance", 0, ohm, "ohm, with the kinetic one and the first pair"
        )
        self.stale = b.field("stale", Place.STATE, True, (0, 1), "1 if the filter has moved on")
        self.due = c.condition("its_turn", True, "this cell's filter runs in this step")

    def clear(self) -> None:
        """The cells are spread evenly over the steps."""
        b, index = self._c.b, self._c.b.cell_index(self._c.config.cells)
        reciprocal = math.ceil(2**_RECIPROCAL_BITS / self._steps)
        rounds = b.halved("rounds", index * reciprocal, _RECIPROCAL_BITS)
        b.store(self._wait, index - self._steps * rounds)
        self._c.zero([self.means.current, self.means.voltage])
        self._c.zero([self._current, self.overpotential, self._sudden])

    def distrust_samples(self) -> None:
        """At a start: they are too few, or of another cell. Their charge still counts."""
        self._c.zero([self.trust, self._ohmic])
        self._c.b.store(self._predicted, self._sample.voltage_v)

    def add_sample(self, spikes: SpikeCheck | None) -> Call:
        b, sample, means, limit_v = self._c.b, self._sample, self.means, self._c.model.limit_v
        with b.routine("take_sample", "What is done for every cell in every step.", True) as name:
            if spikes:
                drop_v = b.load(self._sudden) * sample.current_a
                drop_v = b.clamp("sudden_drop", drop_v, -limit_v, limit_v, "V")
                trust = spikes.trust(b.let("voltage", sample.voltage_v, "V"), drop_v)
                b.store(self.trust, b.minimum("", b.load(self.trust), trust))
            b.stage("add_sample", "Sum the current and the voltage, for their means.")
            b.store(means.current, means.current_a + sample.current_a / self._steps)
            b.store(means.voltage, means.voltage_v + sample.voltage_v / self._steps)
            due = b.all_of("due", b.equal(b.load(self._wait), 0))
            b.write(self.due, due)
            b.store(self._wait, b.select("", due, self._wait.high, b.load(self._wait) - 1))
        return Call(name)

    def end_turn(self, model: CellModel, predicted_v: Expr, overpotential_v: Expr) -> None:
        b, worn = self._c.b, 1 + model["impedance"].value
        b.stage("end_turn", "Keep what the steps until the next turn need, and empty the sums.")
        b.store(self._current, self.means.current_a)
        b.store(self._predicted, predicted_v)
        b.store(self.overpotential, overpotential_v)
        b.store(self._ohmic, worn * model.table("r0_ohm"))
        b.store(self._sudden, worn * sum(map(model.table, _SUDDEN), ZERO))
        self._c.zero([self.means.current, self.means.voltage])
        b.store(self.trust, 1)

    def present(self, soc: Expr, capacity: Expr) -> dict[str, Expr]:
        """SOC with the charge that the filter has yet to count, and the voltage at this current."""
        c, b, middle_v = self._c, self._c.b, self._c.tables.middle_v
        b.stage("bring_up_to_date", "soc - (1 + capacity) i t / Q, and y - R0 (i - the turn's i).")
        drawn = b.let("uncounted", self.means.current_a * c.soc_per_a)
        change_a = b.let("current_change", self._sample.current_a - b.load(self._current), "A")
        top_v = c.guards.voltage_range_uv / 1e6
        voltage_v = b.load(self._predicted) - b.load(self._ohmic) * change_a
        return {
            "soc": b.clamp("soc", soc - drawn - drawn * capacity, 0, 1),
            "predicted_voltage_v": b.clamp(
                "predicted", voltage_v, -middle_v, top_v - middle_v, "V"
            ),
        }
