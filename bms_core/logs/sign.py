"""Settling which way the current is counted."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_core.logs.columns import Kinship
from bms_core.logs.notes import Note, NoteKind
from bms_core.logs.options import Sign
from bms_core.logs.response import load_steps
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

States = NDArray[np.int8]  # +1 on discharge, -1 on charge, 0 where the file says neither

_CLEAR = 0.6  # on a scale from -1 to 1: four to one for one sign
_SMALLEST_RESPONSE_V = 0.001
_SMALLEST_DRIFT_V = 0.02
_DECISIVE_DRIFT = 0.1  # of the voltage
_DRIFT_POINTS = 11


@dataclass(frozen=True)
class Evidence:
    source: str
    time_s: Floats
    current_a: Floats  # with the file's sign
    voltage_v: Floats
    states: States | None
    counted: States | None  # which of the charge and discharge counters is rising
    vendor: str | None
    kinship: Kinship


class Settled(NamedTuple):
    current_a: Floats  # positive on discharge
    sign: Sign | None  # the file's; None if its current is unsigned
    notes: list[Note]


def _name(factor: float) -> Sign:
    return "discharge-positive" if factor > 0 else "charge-positive"


def _step_votes(evidence: Evidence) -> tuple[float, int]:
    """+1 if the voltage falls at every rise in current, -1 if it rises; and the count of steps."""
    step_a, step_v = load_steps(evidence.time_s, evidence.current_a, evidence.voltage_v)
    votes = -(step_a * np.sign(step_v))[np.abs(step_v) >= _SMALLEST_RESPONSE_V]
    return _net_share(votes), len(votes)


def _drift_vote(evidence: Evidence) -> tuple[float, bool]:
    """Under a current of one sign, a steady drift of the voltage shows the direction.

    Returns the vote, and whether the drift is more than any change of load explains.
    """
    current_a = evidence.current_a[:: 1 + len(evidence.current_a) // 100_000]
    voltage_v = evidence.voltage_v[:: 1 + len(evidence.current_a) // 100_000]
    if abs(share := _net_share(current_a)) < 0.99:
        return 0.0, False
    moved = np.cumsum(np.abs(current_a))
    rows = np.searchsorted(moved, np.linspace(0.001, 0.999, _DRIFT_POINTS) * moved[-1])
    level_v = np.median(voltage_v[rows], axis=1)
    drift_v = level_v[-1] - level_v[0]
    decisive = abs(drift_v) > _DECISIVE_DRIFT * np.abs(level_v).mean()
    steady = np.ptp(current_a[rows]) < 0.2 * abs(current_a[rows[0]])
    shows = abs(_net_share(np.diff(level_v))) > _CLEAR and abs(drift_v) > _SMALLEST_DRIFT_V
    if not (shows and (steady or decisive)):
        return 0.0, False
    return float(-np.sign(drift_v * share)), bool(decisive)


def _net_share(current_a: Floats) -> float:
    """Net over total current: +1 if all of it is positive, -1 if all is negative."""
    total_a = np.abs(current_a).sum()
    return float(current_a.sum() / total_a) if total_a else 0.0


def _is_unsigned(current_a: Floats, states: States, least_rows: int) -> bool:
    flowing = np.abs(current_a) > 0.001 * np.abs(current_a).max()
    out_a, in_a = (current_a[flowing & (states == state)] for state in (1, -1))
    return min(len(out_a), len(in_a)) >= least_rows and _net_share(out_a) * _net_share(in_a) > 0.9


def _signed_by(states: States, current_a: Floats) -> Floats:
    """Sign the current by the states. A row that has neither keeps the direction before it."""
    known = states != 0
    last = np.maximum.accumulate(np.where(known, np.arange(len(states)), np.argmax(known)))
    signed_a: Floats = np.abs(current_a) * states[last]
    return signed_a


def settle_sign(evidence: Evidence, given: Sign | None) -> Settled:
    current_a = evidence.current_a
    for states, name, least_rows in (
        (evidence.states, "state column", 1),
        (None if given else evidence.counted, "charge counters", 5),
    ):
        if states is not None and _is_unsigned(current_a, states, least_rows):
            note = NoteKind.SIGN.note(
                f"the current is unsigned; its direction comes from the {name}"
            )
            return Settled(_signed_by(states, current_a) + 0.0, None, [note])
    (vote, steps), (drift, decisive) = _step_votes(evidence), _drift_vote(evidence)
    if decisive:
        vote, steps = drift, _DRIFT_POINTS
    if given:
        factor, reason = (1.0 if given == "discharge-positive" else -1.0), "as given"
    else:
        factor, reason = _infer(evidence, vote, steps, drift)
    notes = [NoteKind.SIGN.note(f"{_name(factor)}, {reason}")]
    if factor * vote < -_CLEAR and steps > 1:
        notes.append(
            NoteKind.DOUBTFUL_SIGN.note(
                f"read as {_name(factor)}, but the voltage answers the current as if it were"
                f" {_name(-factor)}; if so, give --sign {_name(-factor)}"
            )
        )
    if factor < 0:
        np.subtract(0.0, current_a, out=current_a)  # unlike negation, this leaves no -0.0
    return Settled(current_a, _name(factor), notes)


def _told_by(states: States | None, current_a: Floats) -> float:
    share = 0.0 if states is None else _net_share(current_a * states)
    return float(np.sign(share)) * (abs(share) > _CLEAR)


def _infer(evidence: Evidence, vote: float, steps: int, drift: float) -> tuple[float, str]:
    current_a, as_plain = evidence.current_a, (1.0, "as in every plain log")
    by_counters = _told_by(evidence.counted, current_a), "from the charge and discharge counters"
    if told := _told_by(evidence.states, current_a):
        return told, "from the state column"
    if evidence.kinship is Kinship.EXACT:
        return by_counters if by_counters[0] else as_plain
    if not current_a.any():
        return -1.0 if evidence.vendor else 1.0, "though no current flows"
    if abs(vote) > _CLEAR and (steps > 2 or not evidence.vendor or vote < 0):
        return np.sign(vote), "from how the voltage answers the current"
    if by_counters[0]:
        return by_counters
    if steps > 2 and abs(_net_share(current_a)) > 0.999 and not drift:
        raise BmsError(
            f"{evidence.source}: the current has one sign, but the voltage answers it both ways."
            " If it is unsigned, name the column that gives its direction with --state-column;"
            " otherwise give --sign"
        )
    if evidence.vendor and drift <= 0:
        return -1.0, f"as usual for {evidence.vendor}"
    if drift and not evidence.vendor:
        return drift, "from the voltage's drift under a steady current"
    if evidence.kinship is Kinship.ALIKE:
        return as_plain
    raise BmsError(
        f"{evidence.source}: the data does not show whether positive current charges or"
        " discharges; give --sign charge-positive or --sign discharge-positive"
    )
