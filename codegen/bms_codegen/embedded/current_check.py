"""Whether the current's reading and the cells' voltages tell the same story.

It looks about once a second, at sums of whole numbers, in which a little skew between the
sensors is lost. Currents are in units of 2**look_shift uA.
"""

from bms_codegen.embedded.context import Context
from bms_codegen.program.expr import Expr
from bms_codegen.program.ir import Field, Node, Op, Place
from bms_core.estimator.current_guards import LOOK_BITS, MAX_RISE_UV

_GUARD_NOTES = {
    "answer_swing": "a step of coarse_current that the voltage must answer",
    "still_current": "a smaller change of it leaves the reading steady",
    "steady_looks": "after so many, the voltage has no cause to jump",
    "knee_uv": "below this sum, a jump tells nothing",
    "still_uv": "a sum that moves no more has not been read anew",
    "jump_uv": "a jump at no current is at least this",
    "implausible_doubt": "from this doubt on, the current is not believed",
}


class CurrentCheck:
    def __init__(self, c: Context) -> None:
        self._c, b = c, c.b
        self._guards = guards = c.model.current_guards
        span, volts = 4 << LOOK_BITS, (-MAX_RISE_UV, MAX_RISE_UV)

        def state(name: str, limits: tuple[int, int], note: str) -> Field:
            return b.field(name, Place.STATE, False, limits, note)

        most_ua, most_uv = (
            c.guards.current_range_ua // 2 + guards.look_steps,
            c.guards.voltage_range_uv // 2,
        )
        self._steps = state("summed_steps", (0, guards.look_steps - 1), "for the current check")
        self._sum = state("summed_uA", (-most_ua, most_ua), "since its last look")
        self._current = state("looked_current", (-span // 2, span // 2), "at its last look")
        self._step = state("last_step", (-span, span), "of the current, at that look")
        self._earlier = state("earlier_rise_uV", volts, "of the voltage, at the look before that")
        self._last = state("last_rise_uV", volts, "and at that look")
        self._unanswered = state("unanswered", (-span, span), "steps that no voltage followed")
        self._unasked = state("unasked_uV", volts, "jumps under a steady reading")
        self._expected = state("expected_uV", (0, MAX_RISE_UV), "if it goes on moving as it did")
        self._steady = state("steady_looks", (0, guards.steady_looks), "in a row")
        self._doubt = state("current_doubt", (0, guards.max_doubt), "see IMPLAUSIBLE_DOUBT")
        self._summed, self._looked = (
            b.field(name, Place.STATE, True, (-1, most_uv), "-1 after a fault")
            for name in ("summed_uV", "looked_uV")
        )
        self._above_knee = b.field("above_knee", Place.SCRATCH, False, (0, 1), "1 if any cell is")
        self._least, self._most = (
            b.field(name, Place.SCRATCH, False, volts, "of any cell, since the last look")
            for name in ("least_rise_uV", "most_rise_uV")
        )
        self._comparable = c.condition("comparable", False, "with the last look")
        self.due = c.condition("look_due", False, "the current is checked in this step")

    def _guard(self, name: str) -> Expr:
        return self._c.b.define(name.upper(), getattr(self._guards, name), _GUARD_NOTES[name])

    def clear_pack(self) -> None:
        self._c.zero([self._steps, self._sum, self._current, self._step, self._earlier, self._last])
        self._c.zero([self._unanswered, self._unasked, self._expected, self._steady, self._doubt])

    def clear_cell(self) -> None:
        self._c.b.store(self._summed, 0)
        self._c.b.store(self._looked, -1)

    def begin(self, current_ua: Expr, comparable: Node) -> None:
        b, steps = self._c.b, self._c.b.load(self._steps)
        due = b.any_of("due", b.equal(steps, self._steps.high), b.negate(comparable))
        b.write(self._comparable, comparable)
        b.write(self.due, due)
        b.store(self._steps, b.select("", due, 0, steps + 1))
        b.store(self._sum, b.load(self._sum) + b.halved("", current_ua, self._guards.sum_shift))
        b.store(self._least, MAX_RISE_UV)
        b.store(self._most, -MAX_RISE_UV)
        b.store(self._above_knee, 0)

    def add(self, voltage_uv: Expr, sound: Node) -> None:
        b, summed_uv = self._c.b, self._c.b.load(self._summed)
        counts = b.all_of("counts", sound, b.less(-1, summed_uv), b.read(self._comparable))
        total_uv = summed_uv + b.halved("", voltage_uv, self._guards.sum_shift)
        b.store(self._summed, b.select("", counts, total_uv, -1))

    def gather(self) -> None:
        b = self._c.b
        now_uv, before_uv = b.load(self._summed), b.load(self._looked)
        rise_uv = b.clamp("rise_uV", now_uv - before_uv, -MAX_RISE_UV, MAX_RISE_UV)
        counts = b.all_of("counts", b.less(-1, now_uv), b.less(-1, before_uv))
        b.gather(self._least, Op.MIN, rise_uv, when=counts)
        b.gather(self._most, Op.MAX, rise_uv, when=counts)
        low = b.less(b.maximum("", now_uv, before_uv), self._guard("knee_uv"))
        b.gather(self._above_knee, Op.MAX, 1, when=b.all_of("", counts, b.negate(low)))
        b.store(self._looked, now_uv)
        b.store(self._summed, 0)

    def look(self) -> None:
        b = self._c.b
        b.stage("find_rise", "With nothing to compare, the check forgets all but its doubt.")
        current = b.halved("coarse_current", b.load(self._sum), self._guards.look_shift)
        b.store(self._sum, 0)
        least_uv, most_uv = b.load(self._least), b.load(self._most)
        seen = b.all_of("seen", b.negate(b.less(most_uv, least_uv)))
        rise_uv = b.halved("rise_uV", least_uv + most_uv, 1)
        step = b.let("step", current - b.load(self._current))
        before, still = b.load(self._step), self._guard("still_current")
        shared = b.any_of(
            "shared",  # two looks share a step that falls between them
            b.less(still, b.minimum("", step, before)),
            b.less(b.maximum("", step, before), -still),
        )
        self._judge_step(seen, b.negate(shared), rise_uv)
        idle = b.all_of(
            "idle", b.equal(b.load(self._above_knee), 0), b.equal(b.load(self._unasked), 0)
        )
        together_uv = b.maximum("", least_uv, 0) + b.minimum("", most_uv, 0)
        self._judge_jump(seen, current, step, b.select("", idle, 0, together_uv))
        self._expect_rise(seen, current, b.magnitude("moved_uV", rise_uv))
        b.stage("weigh_doubt", "Doubt builds faster than it fades, as a fault shows only at times.")
        apart = b.negate(b.equal(b.load(self._unasked), 0))
        suspect = b.any_of("suspect", apart, self._is_swing(b.load(self._unanswered)))
        b.store(self._doubt, b.load(self._doubt) + b.select("", suspect, 2, -1))
        earlier_uv, last_uv = b.load(self._earlier), b.load(self._last)
        b.store(self._earlier, b.select("", seen, b.select("", shared, earlier_uv, last_uv), 0))
        b.store(self._last, b.select("", seen, rise_uv + b.select("", shared, last_uv, 0), 0))
        b.store(self._step, b.select("", seen, step + b.select("", shared, before, 0), 0))
        b.store(self._current, current)

    def is_in_doubt(self) -> Node:
        return self._c.b.less(0, self._c.b.load(self._doubt))

    def is_implausible(self) -> Node:
        return self._c.b.negate(
            self._c.b.less(self._c.b.load(self._doubt), self._guard("implausible_doubt"))
        )

    def _expect_rise(self, seen: Node, current: Expr, moved_uv: Expr) -> None:
        b, before_uv = self._c.b, self._c.b.load(self._expected)
        b.stage("expect_rise", "A voltage that is read only now and then makes up for it at once.")
        built_up_uv = before_uv + b.magnitude("", current) * self._guards.drift_uv
        built_up_uv -= b.halved("", before_uv, 6)
        moving_uv = b.maximum("moving_uV", 2 * moved_uv, b.halved("", before_uv, 1))
        expected_uv = b.select(
            "", b.less(self._guard("still_uv"), moved_uv), moving_uv, built_up_uv
        )
        b.store(self._expected, b.select("", seen, expected_uv, 0))

    def _is_swing(self, change: Expr) -> Node:
        b = self._c.b
        return b.negate(b.less(b.magnitude("", change), self._guard("answer_swing")))

    def _judge_step(self, seen: Node, ended: Node, rise_uv: Expr) -> None:
        b = self._c.b
        b.stage(
            "judge_step", "The voltage must answer the last step, a look sooner or later at most."
        )
        step, unanswered = b.load(self._step), b.load(self._unanswered)
        rose = b.all_of("rose", b.less(0, step))

        def answering(value: Expr) -> Expr:
            return b.select("", rose, -value, value)

        beside_uv = b.maximum("beside_uV", answering(b.load(self._earlier)), answering(rise_uv))
        answer_uv = b.let("answer_uV", answering(b.load(self._last)) + b.maximum("", beside_uv, 0))
        least_uv = b.let("least_answer_uV", b.magnitude("", step) * self._guards.answer_uv)
        short = b.all_of("falls_short", b.less(answer_uv, least_uv))
        unmasked = b.less(-answering(b.load(self._earlier)), 3 * least_uv)  # by an earlier step
        # The current falls with no answer under a held voltage, and at the end of a knee.
        tapers = b.less(self._guard("still_current"), answering(b.load(self._current)))
        counts = b.any_of(
            "counts", b.all_of("", b.negate(tapers), unmasked), self._is_swing(unanswered)
        )
        total = b.select("total", short, unanswered + b.select("", counts, step, 0), 0)
        judged = b.all_of("judged", ended, self._is_swing(step))
        b.store(self._unanswered, b.select("", seen, b.select("", judged, total, unanswered), 0))

    def _judge_jump(self, seen: Node, current: Expr, step: Expr, jump_uv: Expr) -> None:
        b = self._c.b
        b.stage("judge_jump", "Under a steady reading, all the voltages must not jump together.")
        still = b.all_of(
            "still", seen, b.negate(b.less(self._guard("still_current"), b.magnitude("", step)))
        )
        b.store(self._steady, b.select("", still, b.load(self._steady) + 1, 0))
        jump_uv, unasked_uv = b.let("jump_uV", jump_uv), b.load(self._unasked)
        least_uv = b.let(
            "least_uV", self._guard("jump_uv") + b.magnitude("", current) * self._guards.drift_uv
        )
        first_uv = least_uv + b.load(self._expected)
        needed_uv = b.select(
            "needed_uV", b.equal(unasked_uv, 0), first_uv, b.halved("", least_uv, 1)
        )
        total_uv = b.clamp("total_uV", unasked_uv + jump_uv, -MAX_RISE_UV, MAX_RISE_UV)
        total_uv = b.select("apart_uV", b.less(b.magnitude("", total_uv), least_uv), 0, total_uv)
        total_uv = b.select("", b.less(b.magnitude("", jump_uv), needed_uv), unasked_uv, total_uv)
        steady = b.equal(b.load(self._steady), self._guard("steady_looks"))
        b.store(self._unasked, b.select("", steady, total_uv, 0))
