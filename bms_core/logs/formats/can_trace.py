"""CAN traces, decoded by a DBC file: Vector BLF and ASC, candump and PEAK TRC."""

import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bms_core.logs.formats.extras import damage_explained, library
from bms_core.logs.formats.signals import Signal, signal_table
from bms_core.logs.formats.stream import Stream
from bms_core.logs.notes import NoteKind
from bms_core.logs.table import Table
from bms_core.support.errors import BmsError
from bms_core.support.files import decode, read_bytes

_MAX_DBC_MB = 50
# python-can's reader for each, and how such a file starts.
_READERS = {
    "BLFReader": r"LOGG",
    "ASCReader": r"(?is)\s*date [^\n]*\n\s*base +(hex|dec)",
    "CanutilsLogReader": r"\s*\(\d+\.\d+\) +\S+ +[0-9A-Fa-f]+#",
    "TRCReader": r";\$FILEVERSION",
}


def trace_reader(head: bytes) -> str | None:
    text = head.decode("latin-1") if head.startswith(b"LOGG") else decode(head)
    return next((name for name, start in _READERS.items() if re.match(start, text)), None)


def load_dbc(source: str, dbc: str | None) -> Any:
    if dbc is None:
        raise BmsError(
            f"{source}: is a raw CAN trace, which must be decoded first; name its database with"
            " --dbc FILE.dbc"
        )
    cantools = library("cantools", "can", source, "a CAN trace")
    with damage_explained(dbc, "DBC file"):
        text = decode(read_bytes(Path(dbc), _MAX_DBC_MB))
        return cantools.database.load_string(text, "dbc", strict=False)


def can_table(stream: Stream, reader: str, dbc: str | None) -> Table:
    source = str(stream.path)
    database, can = load_dbc(source, dbc), library("can", "can", source, "a CAN trace")
    data = stream.whole()
    file = io.BytesIO(data) if reader == "BLFReader" else io.StringIO(decode(data))
    frames = (
        (frame.timestamp, frame.arbitration_id, bytes(frame.data))
        for frame in getattr(can, reader)(file)
        if not (frame.is_error_frame or frame.is_remote_frame)
    )
    with damage_explained(source, "CAN trace"):
        return decoded_table(source, "CAN trace", frames, database)


def decoded_table(
    source: str, kind: str, frames: Iterator[tuple[float, int, bytes]], database: Any
) -> Table:
    """From each frame's time, identifier and data."""
    messages = {message.frame_id: message for message in database.messages}
    received: dict[int, list[tuple[float, bytes]]] = {}
    short = 0
    for time_s, identifier, data in frames:
        if identifier in messages and len(data) < messages[identifier].length:
            short += 1
        elif identifier in messages:
            received.setdefault(identifier, []).append((time_s, data))
    if not received:
        raise BmsError(f"{source}: none of its frames is a whole message of the --dbc file")
    sent = [(messages[key], signal) for key in received for signal in messages[key].signals]
    uses = Counter(signal.name for _, signal in sent)
    headings = [
        f"{message.name}." * (uses[signal.name] > 1)
        + signal.name
        + f" [{signal.unit}]" * bool(signal.unit)
        for message, signal in sent
    ]

    def load(wanted: Sequence[int]) -> list[Signal]:
        found: dict[int, list[tuple[float, float]]] = {number: [] for number in wanted}
        for identifier, own in received.items():
            names = {n: sent[n][1].name for n in wanted if sent[n][0].frame_id == identifier}
            for time_s, data in own if names else ():
                values = _decoded(messages[identifier], data)
                for number, name in names.items():
                    if name in values:
                        found[number].append((time_s, values[name]))
        pairs = (np.reshape(found[number], (-1, 2)).astype(np.float64) for number in wanted)
        return [(pair[:, 0], pair[:, 1]) for pair in pairs]

    left_out = NoteKind.DROPPED_ROWS.note(f"left out {short:,} frames shorter than the DBC says")
    return signal_table(source, kind, headings, load, (left_out,) * bool(short))


def _decoded(message: Any, data: bytes) -> dict[str, float]:
    """Nothing for a multiplexer value that the DBC does not describe."""
    from cantools.database.errors import DecodeError

    try:
        return dict(message.decode(data, decode_choices=False))
    except DecodeError:
        return {}
