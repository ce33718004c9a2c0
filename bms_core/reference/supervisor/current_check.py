"""Whether the current's reading and a cell's voltage tell the same story.

Both are band-passed, from 8 s to 40 s. The reading's swing, times the cell's resistance, is the
voltage's expected swing. That is taken without the OCV's usual drift under the load.

    Contradicted: the load has clearly changed, and for a while the voltage has not followed.
    Suspect:      the voltage has swung to and fro under a reading that has not.

Either holds until the voltage follows a change of load again. Only a contradicted reading is left
out of the count, since a loose sense wire would also make it suspect.
"""

import math
from collections.abc import Sequence
from typing import Annotated

from bms_core.estimator import guards as limits
from bms_core.estimator.guards import Guards
from bms_core.reference.cell.circuit import limited
from bms_core.reference.cell.data import Data
from bms_core.reference.supervisor.sensors import (
    CURRENT_RANGE,
    FAULTY_VOLTAGE,
    IMPLAUSIBLE,
    RESTARTED,
    SPIKE,
    Cell,
    String,
)
from bms_core.support.compiled import part
from bms_core.support.numeric import Floats

INPUT, FAST, SLOW, ROUGHNESS = range(4)  # of a band: a signal, two means, and its mean step


class CurrentCheck:
    current_a: Annotated[Floats, 4]
    voltage_v: Annotated[Floats, 4]
    ripple_v: float  # the drop of those steps of the current that the voltage lacks
    recent_swing_v: float  # the largest expected, or seen where the OCV is steep, as it fades
    trust: float  # in the last step's voltages
    witness: int  # the cell whose voltage is compared
    doubt_us: int  # for which it has not followed
    reversals: int  # of its swings under a steady reading
    age_us: int  # of the voltage that is compared
    calm_us: int  # since the last of those
    was_rising: bool
    has_begun: bool
    is_contradicted: bool
    unknown_us: int  # for which the current has not been known


@part
def follow_band(
    guards: Guards, band: Floats, value: float, elapsed_s: float, has_begun: bool
) -> None:
    if not has_begun:
        band[INPUT] = band[FAST] = band[SLOW] = value
    slow_share = min(elapsed_s / guards.slow_time_s, 1.0)
    band[ROUGHNESS] += slow_share * (abs(value - band[INPUT]) - band[ROUGHNESS])
    band[INPUT] = value
    band[FAST] += min(elapsed_s / limits.FAST_TIME_S, 1.0) * (value - band[FAST])
    band[SLOW] += slow_share * (value - band[SLOW])


@part
def choose_witness(check: CurrentCheck, cells: Sequence[Cell]) -> None:
    """One sound cell is enough. The next takes over from one that is not."""
    own, following = cells[check.witness].status, (check.witness + 1) % len(cells)
    is_better = own & SPIKE and not cells[following].status & (FAULTY_VOLTAGE | SPIKE)
    if own & (FAULTY_VOLTAGE | RESTARTED) or is_better:
        check.witness, check.has_begun = following, False


@part
def load_has_changed(guards: Guards, current_a: Floats, is_steep: bool) -> bool:
    """Beyond its own ripple and noise. A falling current must halve, or it may be a taper.

    Where the OCV is steep, the voltage's own course hides its answer to a fall.
    """
    falls = abs(current_a[FAST]) < abs(current_a[SLOW])
    least_a = limits.RIPPLE_MARGIN * current_a[ROUGHNESS] + guards.least_swing_a
    swing_a = abs(current_a[FAST] - current_a[SLOW])
    return bool(swing_a > least_a + falls * abs(current_a[FAST]) and not (falls and is_steep))


@part
def judge_load_change(guards: Guards, check: CurrentCheck, follows: bool, elapsed_us: int) -> None:
    if follows:
        check.doubt_us = max(check.doubt_us - elapsed_us, 0)
        if check.doubt_us == 0:
            check.is_contradicted, check.reversals = False, 0
        return
    check.doubt_us = min(check.doubt_us + elapsed_us, guards.contradicted_us)
    if check.doubt_us == guards.contradicted_us and not check.is_contradicted:
        check.is_contradicted, check.has_begun = True, False  # only a new change can clear it


@part
def count_reversal(check: CurrentCheck, swing_v: float) -> None:
    """Relaxation goes one way, and a wire that comes loose and back gives two swings."""
    if check.reversals == 0 or (swing_v > 0) != check.was_rising:
        check.reversals = min(check.reversals + 1, limits.SUSPECT_REVERSALS)
        check.was_rising, check.calm_us = swing_v > 0, 0


@part
def compare(data: Data, check: CurrentCheck, witness: Cell, ohm: float, string: String) -> None:
    guards, current_a, voltage_v = data.guards, check.current_a, check.voltage_v
    drop_v = limited(data.settings, ohm * (current_a[FAST] - current_a[SLOW]))
    drift_v = limited(data.settings, guards.drift_ohm * current_a[SLOW])
    expected_v, swing_v = abs(drop_v), voltage_v[FAST] - voltage_v[SLOW] + drift_v
    unloaded_v = voltage_v[SLOW] + limited(data.settings, ohm * current_a[SLOW])
    is_steep = not guards.lower_knee_v <= voltage_v[INPUT] <= guards.upper_knee_v
    leaves_top = current_a[SLOW] > 0 and unloaded_v > guards.rested_knee_v  # by the reading
    relaxing_v = limits.RELAXATION_SHARE * check.recent_swing_v
    most_v = expected_v + limited(data.settings, ohm * current_a[ROUGHNESS] / 2)
    is_unasked = not is_steep and abs(swing_v) > limits.MAX_RESPONSE * most_v
    evidence_us = string.elapsed_us if check.age_us < limits.FRESH_US else 0
    is_plain = not is_unasked and not witness.status & SPIKE
    is_large = expected_v > guards.least_swing_v + relaxing_v
    if is_plain and is_large and load_has_changed(guards, current_a, is_steep or leaves_top):
        followed_v = -swing_v if drop_v > 0 else swing_v
        judge_load_change(
            guards, check, followed_v > limits.LEAST_RESPONSE * expected_v, evidence_us
        )
    elif not check.is_contradicted:
        check.doubt_us = max(check.doubt_us - string.elapsed_us, 0)
    if is_unasked and abs(swing_v) > guards.least_unasked_v + 3 * (relaxing_v + abs(drift_v)):
        count_reversal(check, swing_v)
    check.calm_us = min(check.calm_us + string.elapsed_us, limits.PATIENCE_US)
    if check.calm_us == limits.PATIENCE_US and check.reversals < limits.SUSPECT_REVERSALS:
        check.reversals = 0
    kept = max(1 - string.elapsed_s / limits.RELAXATION_TIME_S, 0.0)
    moved_v = max(expected_v, is_steep * limited(data.settings, abs(swing_v)))
    check.recent_swing_v = max(moved_v, kept * check.recent_swing_v)


@part
def check_current(
    data: Data, check: CurrentCheck, witness: Cell, news_v: float, ohm: float, string: String
) -> None:
    """After the cells' own checks. `news_v` is the witness's voltage, or NaN if it is no news."""
    is_read = not string.status & CURRENT_RANGE
    is_news = is_read and not math.isnan(news_v)
    check.has_begun &= is_read and string.sleep_s == 0
    check.age_us = 0 if is_news else min(check.age_us + string.elapsed_us, limits.FRESH_US)
    if check.has_begun or is_news:
        # A voltage that is renewed only now and then is compared with the current of that time.
        current_a = string.read_a if is_news else check.current_a[INPUT]
        voltage_v = news_v if is_news else check.voltage_v[INPUT]
        follow_band(data.guards, check.current_a, current_a, string.elapsed_s, check.has_begun)
        follow_band(data.guards, check.voltage_v, voltage_v, string.elapsed_s, check.has_begun)
        check.has_begun = True
        compare(data, check, witness, ohm, string)
        lacking_v = (
            ohm * check.current_a[ROUGHNESS] - limits.MAX_RESPONSE * check.voltage_v[ROUGHNESS]
        )
        check.ripple_v = max(limited(data.settings, lacking_v), 0.0)


@part
def weigh_current(guards: Guards, check: CurrentCheck, string: String) -> None:
    """Before the cells' step: what the checks so far mean for the count and for the voltages."""
    is_suspect, trust = check.reversals == limits.SUSPECT_REVERSALS, 1.0
    string.ripple_v = check.ripple_v
    string.is_known = not check.is_contradicted and not string.status & CURRENT_RANGE
    string.status |= IMPLAUSIBLE * (check.is_contradicted or is_suspect)
    string.current_ua *= string.is_known
    if is_suspect or not string.is_known:
        check.unknown_us = min(check.unknown_us + string.elapsed_us, limits.UNKNOWN_LOAD_US)
    else:
        check.unknown_us = max(check.unknown_us - string.elapsed_us, 0)
    if is_suspect or not string.is_known or check.doubt_us > 0:
        trust = limits.DOUBTED_WEIGHT
    if math.isinf(string.coldest_c):  # the model may be far out, most under load
        is_light = abs(string.current_ua) <= guards.taper_ua
        trust = min(trust, limits.UNLOADED_WEIGHT if is_light else limits.DOUBTED_WEIGHT)
    string.trust_has_changed, check.trust = trust != check.trust, trust
    string.weight_s *= trust


@part
def unknown_load_variance(check: CurrentCheck, string: String) -> float:
    """An unknown load keeps its value for a while, so SOC's sigma grows in step with the time."""
    if not string.status & (CURRENT_RANGE | IMPLAUSIBLE):
        return 0.0
    return 2 * (check.unknown_us / 3.6e9) * (string.elapsed_s / 3600)
