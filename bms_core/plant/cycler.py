"""The compiled cycler: it plays the loads and keeps every cell within its limits."""

from typing import NamedTuple

import numpy as np

from bms_core.plant.physics import RECORDED, SOC, VOLTAGE_V, Module, advance
from bms_core.support.compiled import kernel, part
from bms_core.support.numeric import Floats

AT_LIMIT = ("stop", "reverse", "hold", "ignore")
_STOP, _REVERSE, _HOLD, _IGNORE = range(4)


class LoadStage(NamedTuple):
    """A load as a row of floats for the compiled code, which indexes it by the names below."""

    first_piece: float
    pieces: float
    is_power: float
    direction: float  # 1 if it discharges on the whole, else -1
    steps: float
    until_soc: float  # NaN for none
    at_limit: float
    min_voltage_v: float
    max_voltage_v: float
    taper_a: float
    ambient_c: float


_FIRST, _PIECES, _IS_POWER, _DIRECTION, _STEPS, _UNTIL_SOC = range(6)
_AT_LIMIT, _MIN_V, _MAX_V, _TAPER_A, _AMBIENT_C = range(6, 11)

# The cursor: a run's place in its program. It starts as all zeros.
STAGES_DONE, _STEP, _PIECE, _USED_S, _REVERSED = range(5)
CURSOR_SIZE = 5

_TOLERANCE = 1e-7  # in volts, SOC, or the share of a power
_MAX_ITERATIONS = 60


class CyclerProgram(NamedTuple):
    stages: Floats  # [load, field of LoadStage]
    length_s: Floats  # [piece]
    level: Floats  # [piece], in amperes or watts
    total_stages: int


@part
def _demand(program: CyclerProgram, stage: Floats, cursor: Floats, dt_s: float) -> float:
    """The profile's mean over the next step, so that any step length draws the same charge."""
    mean, left_s, slack_s = 0.0, dt_s, dt_s * 1e-6
    while left_s > 0:
        piece = int(stage[_FIRST] + cursor[_PIECE])
        rest_s = program.length_s[piece] - cursor[_USED_S]
        taken_s = left_s if rest_s > left_s - slack_s else rest_s
        mean += program.level[piece] * (taken_s / dt_s)
        left_s -= taken_s
        cursor[_USED_S] += taken_s
        if rest_s - taken_s < slack_s:
            cursor[_USED_S] = 0.0
            cursor[_PIECE] = cursor[_PIECE] + 1 if cursor[_PIECE] + 1 < stage[_PIECES] else 0.0
    return mean


@part
def _total(state: Floats, column: int) -> float:
    total = 0.0
    for cell in range(len(state)):
        total += state[cell, column]
    return total


@part
def _headroom(stage: Floats, state: Floats, discharging: bool) -> float:
    """How far the nearest cell is from the voltage or SOC limit that it is heading for."""
    least = np.inf
    if stage[_AT_LIMIT] != _IGNORE:
        for cell in range(len(state)):
            voltage_v, soc = state[cell, VOLTAGE_V], state[cell, SOC]
            if discharging:
                least = min(least, min(voltage_v - stage[_MIN_V], soc))
            else:
                least = min(least, min(stage[_MAX_V] - voltage_v, 1 - soc))
    elif stage[_IS_POWER] and discharging:
        least = _total(state, VOLTAGE_V)  # a power beyond reach ends as a short circuit
    return least


@part
def _deliver(
    module: Module, stage: Floats, state: Floats, after: Floats, demand: float, no_bleed: Floats
) -> tuple[float, bool]:
    """Step with the current that comes closest to the demand; say whether a limit held it back.

    The search is regula falsi (Illinois) on the margin to the limit, between a safe current and
    one that is over it.
    """
    is_power = stage[_IS_POWER] != 0 and demand != 0
    # An upper bound on the current: at its greatest power a source is at half its voltage.
    current_a = 2 * demand / max(_total(state, VOLTAGE_V), 0.01) if is_power else demand
    safe_a = safe = over_a = over = 0.0
    shortfall, was_safe = np.inf, False
    for attempt in range(_MAX_ITERATIONS + 1):
        advance(module, state, after, current_a, no_bleed, stage[_AMBIENT_C])
        if is_power:
            shortfall = 1 - current_a * _total(after, VOLTAGE_V) / demand
        margin = min(_headroom(stage, after, demand > 0), shortfall)
        if attempt == 0 and (margin >= 0 or demand == 0):
            return current_a, is_power and shortfall > _TOLERANCE
        if 0 <= margin < _TOLERANCE or (attempt == 1 and margin < 0) or attempt == _MAX_ITERATIONS:
            break
        if margin < 0:
            over_a, over, safe = current_a, margin, safe * (1.0 if was_safe else 0.5)
        else:
            safe_a, safe, over = current_a, margin, over * (0.5 if was_safe else 1.0)
        was_safe = margin >= 0
        # Aiming just inside the limit ends the search from either side.
        current_a = safe_a + (over_a - safe_a) * max(safe - _TOLERANCE / 2, 0.0) / (safe - over)
        if attempt == 0 or attempt == _MAX_ITERATIONS - 1:
            current_a = safe_a
    return current_a, shortfall > _TOLERANCE


@kernel
def play(
    module: Module,
    program: CyclerProgram,
    cursor: Floats,
    state: Floats,
    after: Floats,
    no_bleed: Floats,
    currents_a: Floats,
    truth: Floats,
) -> int:
    """Fill `currents_a` and `truth` until they are full or the program ends; return the rows."""
    row, just_reversed = 0, False
    while row < len(currents_a) and cursor[STAGES_DONE] < program.total_stages:
        stage = program.stages[int(cursor[STAGES_DONE]) % len(program.stages)]
        sign = -1.0 if cursor[_REVERSED] else 1.0
        heading, at_limit = sign * stage[_DIRECTION], stage[_AT_LIMIT]
        arrived = heading * (_total(state, SOC) / len(state) - stage[_UNTIL_SOC]) <= 1e-12
        ended, current_a = arrived or cursor[_STEP] >= stage[_STEPS], 0.0
        if not ended:
            piece, used_s = cursor[_PIECE], cursor[_USED_S]
            demand = sign * _demand(program, stage, cursor, module.dt_s)
            current_a, limited = _deliver(module, stage, state, after, demand, no_bleed)
            # A limit in the opposite direction only trims the current, as in braking when full.
            if limited and demand * heading > 0:
                if at_limit == _REVERSE and not just_reversed:
                    cursor[_PIECE], cursor[_USED_S] = piece, used_s
                    cursor[_REVERSED], just_reversed = 1 - cursor[_REVERSED], True
                    continue
                ended = at_limit == _STOP or abs(current_a) < stage[_TAPER_A]
        just_reversed = False
        if ended:
            cursor[STAGES_DONE] += 1
            for place in range(_STEP, CURSOR_SIZE):
                cursor[place] = 0.0
            continue
        for cell in range(len(state)):
            for column in range(state.shape[1]):
                state[cell, column] = after[cell, column]
            for column in range(RECORDED):
                truth[column, row, cell] = after[cell, column]
        currents_a[row] = current_a + 0.0
        cursor[_STEP] += 1
        row += 1
    return row
