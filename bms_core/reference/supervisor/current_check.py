"""Whether the current's reading and the cells' voltages tell the same story.

It looks about once a second, at sums of whole numbers, in which a little skew between the
sensors is lost. Currents are in units of 2**look_shift uA.
"""

from bms_core.estimator.current_guards import LOOK_BITS, MAX_RISE_UV, CurrentGuards
from bms_core.support.compiled import inlined


class CurrentCheck:
    summed_steps: int
    summed_ua: int
    last_current: int
    last_step: int  # of the current, at the look before this one
    earlier_rise_uv: int  # of the voltage, at the two looks before this one
    last_rise_uv: int
    unanswered: int  # the sum of the current's steps that the voltage did not follow
    unasked_uv: int  # the sum of the voltage's jumps under a steady reading
    expected_uv: int  # how far the voltage may move by going on as it did
    steady_looks: int
    doubt: int


@inlined
def _held(value: int, limit: int) -> int:
    return min(max(value, -limit), limit)


@inlined
def _judge_step(check: CurrentCheck, guards: CurrentGuards, rise_uv: int) -> None:
    """The last look's step. The voltage may have been sampled a look sooner or later."""
    step, after = check.last_step, check.last_current
    if abs(step) < guards.answer_swing:
        return
    sign = -1 if step > 0 else 1
    beside_uv = max(sign * check.earlier_rise_uv, sign * rise_uv, 0)
    least_uv = abs(step) * guards.answer_uv
    if sign * check.last_rise_uv + beside_uv >= least_uv:
        check.unanswered = 0
        return
    # The current falls with no answer under a held voltage, and at the end of a knee.
    tapers = sign * after > guards.still_current
    masked = -sign * check.earlier_rise_uv >= 3 * least_uv  # by what an earlier step set going
    if not (tapers or masked) or abs(check.unanswered) >= guards.answer_swing:
        check.unanswered = _held(check.unanswered + step, 4 << LOOK_BITS)


@inlined
def _judge_jump(check: CurrentCheck, guards: CurrentGuards, current: int, jump_uv: int) -> bool:
    """Whether the voltage stands apart from where a steady reading left it."""
    still = abs(current - check.last_current) <= guards.still_current
    check.steady_looks = min(check.steady_looks + 1, guards.steady_looks) if still else 0
    least_uv = guards.jump_uv + abs(current) * guards.drift_uv
    if check.steady_looks < guards.steady_looks:
        check.unasked_uv = 0
    elif abs(jump_uv) >= (least_uv // 2 if check.unasked_uv else least_uv + check.expected_uv):
        total_uv = _held(check.unasked_uv + jump_uv, MAX_RISE_UV)
        check.unasked_uv = total_uv if abs(total_uv) >= least_uv else 0
    return check.unasked_uv != 0


@inlined
def _expect_rise(check: CurrentCheck, guards: CurrentGuards, current: int, moved_uv: int) -> None:
    """A voltage that is read only now and then stands still, and then makes up for that at once."""
    expected_uv = check.expected_uv
    if moved_uv <= guards.still_uv:
        expected_uv += abs(current) * guards.drift_uv - (expected_uv >> 6)
    else:
        expected_uv = max(2 * moved_uv, expected_uv >> 1)
    check.expected_uv = min(expected_uv, MAX_RISE_UV)


@inlined
def look(
    check: CurrentCheck,
    guards: CurrentGuards,
    current: int,
    least_uv: int,
    most_uv: int,
    in_knee: bool,
) -> None:
    """Given the least and the most that any cell's voltage rose since the last look."""
    rise_uv = (least_uv + most_uv) >> 1
    step, before = current - check.last_current, check.last_step
    if min(step, before) > guards.still_current or max(step, before) < -guards.still_current:
        # Two looks share a step that falls between them.
        check.last_step += step
        check.last_rise_uv = _held(check.last_rise_uv + rise_uv, MAX_RISE_UV)
    else:
        _judge_step(check, guards, rise_uv)
        check.last_step, check.earlier_rise_uv = step, check.last_rise_uv
        check.last_rise_uv = rise_uv
    jump_uv = 0 if in_knee and not check.unasked_uv else max(least_uv, 0) + min(most_uv, 0)
    apart = _judge_jump(check, guards, current, jump_uv)
    _expect_rise(check, guards, current, abs(rise_uv))
    suspect = apart or abs(check.unanswered) >= guards.answer_swing
    check.doubt = min(max(check.doubt + (2 if suspect else -1), 0), guards.max_doubt)
    check.last_current = current


@inlined
def forget(check: CurrentCheck, current: int) -> None:
    """For when there is nothing to compare: after a gap, or with no sound voltage or current."""
    check.last_current = current
    check.last_step = check.earlier_rise_uv = check.last_rise_uv = 0
    check.unanswered = check.unasked_uv = check.expected_uv = check.steady_looks = 0
    check.doubt = max(check.doubt - 1, 0)
