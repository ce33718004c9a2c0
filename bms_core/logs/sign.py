"""Settling which way the current is counted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bms_core.logs.notes import Note, NoteKind
from bms_core.logs.options import Sign
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

States = NDArray[np.int8]  # +1 on discharge, -1 on charge, 0 where the file says neither

_CLEAR = 0.6  # on a scale from -1 to 1: four to one for one sign
_SMALLEST_RESPONSE_V = 0.001
_SMALLEST_DRIFT_V = 0.02
_BLOCK_ROWS = 1 << 19


@dataclass(frozen=True)
class Evidence:
    source: str
    current_a: Floats  # with the file's sign
    voltage_v: Floats
    states: States | None
    counted: States | None  # which of the charge and discharge counters is rising
    vendor: str | None
    plain: bool


def _name(factor: float) -> Sign:
    return "discharge-positive" if factor > 0 else "charge-positive"


def _step_votes(current_a: Floats, voltage_v: Floats) -> tuple[float, int]:
    """+1 if the voltage falls at every rise in current, -1 if it rises; and the count of steps."""
    lag = min(2, len(current_a) - 1)  # some cyclers log the voltage a sample late
    low_a, high_a = np.quantile(current_a[:: 1 + len(current_a) // 100_000], [0.001, 0.999])
    smallest_a = 0.1 * max(abs(low_a), abs(high_a))
    net = total = 0.0
    count = 0
    for start in range(0, len(current_a) - lag if lag else 0, _BLOCK_ROWS):
        block_a = current_a[start : start + _BLOCK_ROWS + lag]
        step_a = block_a[lag:] - block_a[:-lag]
        (rows,) = np.nonzero(np.abs(step_a) > smallest_a)
        step_v = np.median(voltage_v[start + rows + lag] - voltage_v[start + rows], axis=1)
        votes = -(step_a[rows] * np.sign(step_v))[np.abs(step_v) >= _SMALLEST_RESPONSE_V]
        net, total, count = net + votes.sum(), total + np.abs(votes).sum(), count + len(votes)
    return (net / total if total else 0.0), count


def _drift_vote(current_a: Floats, voltage_v: Floats) -> float:
    """Under a steady current of one sign, the voltage's drift shows the direction."""
    drift_v = np.median(voltage_v[-1] - voltage_v[0])
    steady = current_a.min() * current_a.max() > 0 and np.ptp(current_a) < 0.2 * abs(current_a[0])
    return float(-np.sign(drift_v * current_a[0])) * bool(
        steady and abs(drift_v) > _SMALLEST_DRIFT_V
    )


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


def settle_sign(evidence: Evidence, given: Sign | None) -> tuple[Floats, list[Note]]:
    """Return the current, positive on discharge, and notes on how that was decided."""
    current_a = evidence.current_a
    for states, name, least_rows in (
        (evidence.states, "state column", 1),
        (None if given else evidence.counted, "charge counters", 5),
    ):
        if (
            states is not None
            and not evidence.plain
            and _is_unsigned(current_a, states, least_rows)
        ):
            note = NoteKind.SIGN.note(
                f"the current is unsigned; its direction comes from the {name}"
            )
            return _signed_by(states, current_a) + 0.0, [note]
    vote, steps = _step_votes(current_a, evidence.voltage_v)
    if given:
        factor, reason = (1.0 if given == "discharge-positive" else -1.0), "as given"
    elif evidence.plain:
        factor, reason = 1.0, "as in every plain log"
    else:
        factor, reason = _infer(evidence, vote, steps)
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
    return current_a, notes


def _infer(evidence: Evidence, vote: float, steps: int) -> tuple[float, str]:
    current_a = evidence.current_a
    if not current_a.any():
        return -1.0 if evidence.vendor else 1.0, "though no current flows"
    if (
        evidence.states is not None
        and abs(share := _net_share(current_a * evidence.states)) > _CLEAR
    ):
        return np.sign(share), "from the state column"
    if abs(vote) > _CLEAR and (steps > 2 or not evidence.vendor or vote < 0):
        return np.sign(vote), "from how the voltage answers the current"
    if (
        evidence.counted is not None
        and abs(share := _net_share(current_a * evidence.counted)) > _CLEAR
    ):
        return np.sign(share), "from the charge and discharge counters"
    if steps > 2 and abs(_net_share(current_a)) > 0.999:
        raise BmsError(
            f"{evidence.source}: the current has one sign, but the voltage answers it both ways."
            " If it is unsigned, name the column that gives its direction with --state-column;"
            " otherwise give --sign"
        )
    drift = _drift_vote(current_a, evidence.voltage_v)
    if evidence.vendor and drift <= 0:
        return -1.0, f"as usual for {evidence.vendor}"
    if drift and not evidence.vendor:
        return drift, "from the voltage's drift under a steady current"
    raise BmsError(
        f"{evidence.source}: the data does not show whether positive current charges or"
        " discharges; give --sign charge-positive or --sign discharge-positive"
    )
