"""A trace's frames as signals, by a DBC file."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from bms_core.logs.formats.can_codes import not_available, outside_range
from bms_core.logs.formats.can_frames import Trace
from bms_core.logs.formats.can_senders import Heard, chooses_a_sender, heard_messages, of_one_sender
from bms_core.logs.formats.extras import damage_explained, library
from bms_core.logs.formats.signals import Signal, signal_table
from bms_core.logs.notes import NoteKind
from bms_core.logs.options import ReadOptions
from bms_core.logs.table import Table
from bms_core.support.errors import BmsError
from bms_core.support.files import decode, read_bytes

_MAX_DBC_MB = 50


def _load_dbc(source: str, dbc: str | None) -> Any:
    if dbc is None:
        raise BmsError(
            f"{source}: is a raw CAN trace, which must be decoded first; name its database with"
            " --dbc FILE.dbc"
        )
    cantools = library("cantools", "can", source, "a CAN trace")
    with damage_explained(dbc, "DBC file"):
        text = decode(read_bytes(Path(dbc), _MAX_DBC_MB))
        return cantools.database.load_string(text, "dbc", strict=False)


def decoded_table(source: str, trace: Trace, options: ReadOptions) -> Table:
    heard = heard_messages(source, trace.frames, _load_dbc(source, options.dbc), options.where)
    sent = [(each, signal) for each in heard for signal in each.message.signals]
    uses = Counter(signal.name for _, signal in sent)
    headings = [
        f"{each.message.name}." * (uses[signal.name] > 1)
        + signal.name
        + f" [{signal.unit}]" * bool(signal.unit)
        for each, signal in sent
    ]

    def load(wanted: Sequence[int]) -> list[Signal]:
        found: dict[int, Signal] = {}
        for each in heard:
            if own := {number: sent[number][1] for number in wanted if sent[number][0] is each}:
                with damage_explained(source, "CAN trace or its DBC file"):
                    found |= zip(own, _signals(source, each, list(own.values())), strict=True)
        return [found[number] for number in wanted]

    table = signal_table(source, trace.kind, headings, load, options)
    return replace(
        table, notes=(*trace.notes, *table.notes), is_chosen=chooses_a_sender(options.where)
    )


def _signals(source: str, heard: Heard, signals: list[Any]) -> list[Signal]:
    message, (frames, notes) = heard.message, of_one_sender(source, heard)
    whole = frames.filter(pl.col("data").bin.size() >= message.length)
    cause = f"frames of {message.name} shorter than the DBC's {message.length} bytes"
    if whole.is_empty():
        raise BmsError(f"{source}: it has only {cause}")
    if short := len(frames) - len(whole):
        notes.append(NoteKind.DROPPED_ROWS.note(f"left out {short:,} {cause}"))
    raws, carried = np.zeros((len(signals), len(whole))), np.zeros((len(signals), len(whole)), bool)
    for row, data in enumerate(whole["data"]):
        decoded = _decoded(message, data)
        for number, signal in enumerate(signals):
            if signal.name in decoded:
                raws[number, row], carried[number, row] = decoded[signal.name], True
    found = []
    for signal, raw, rows in zip(signals, raws, carried, strict=True):
        raw = np.where(not_available(signal, raw[rows], heard.is_j1939), np.nan, raw[rows])
        own = list(notes)
        if outside := np.count_nonzero(outside_range(signal, raw)):
            text = f"kept {outside:,} values of {signal.name} that lie outside the DBC's range"
            own.append(NoteKind.DOUBTFUL_CHANNELS.note(text))
        values = raw * signal.scale + signal.offset
        found.append(Signal(whole["time_s"].to_numpy()[rows], values, tuple(own)))
    return found


def _decoded(message: Any, data: bytes) -> dict[str, float]:
    """Raw values. Nothing for a multiplexer value that the DBC does not describe."""
    from cantools.database.errors import DecodeError

    try:
        return dict(message.decode(data, decode_choices=False, scaling=False))
    except DecodeError:
        return {}
