"""Traces with a frame to a line: candump's layouts, BUSMASTER, and two kinds of CSV.

python-can and cantools each read some of these, but neither names a damaged line.
"""

import base64
import io
import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime

import numpy as np
import polars as pl

from bms_core.logs.clocks import DAY_S, are_intervals, clock_changes_s
from bms_core.logs.formats.can_frames import Frame, Trace, gathered
from bms_core.logs.notes import Note, NoteKind
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats

_COLOUR = r"\x1b\[[\d;]*m"
_HEX = "[0-9A-Fa-f]"
_CANDUMP = re.compile(
    rf"(?:\((?P<time>[-\d:. ]+)\)\s+)?(?P<bus>[^\s()]+)\s+(?:[RT]X\s+[-B]\s+[-E]\s+)?"
    rf"(?P<id>{_HEX}{{1,8}})(?:"
    rf"#(?:#{_HEX})?(?P<packed>R\d?|{_HEX}*)(?:_{_HEX})?(?:\s+[RT])?"
    rf"|\s+(?:\[(?P<length>\d\d?)\]|\{{(?P<code>{_HEX})\}})\s*(?P<shown>.*))"
)
CANDUMP_MARK = (
    rf"^(?:{_COLOUR}|[ \t])*(?:\([-\d:. ]+\)[ \t]+\S+[ \t]+{_HEX}+#"
    rf"|(?:\([-\d:. ]+\)[ \t]+)?\S+[ \t]+(?:[RT]X [-B] [-E] +)?(?:{_COLOUR}| )*{_HEX}{{1,8}}[ \t]+"
    rf"(?:\[\d\d?\]|\{{{_HEX}\}})[ \t]+{_HEX}{{2}})"
)
_CANDUMP_LINE = rf"\(\s*\d|.*\s{_HEX}+(?:#|\s+[\[{{]{_HEX}+[\]}}])"
_ERROR_FLAG = 0x2000_0000
_NO_DATA = -1  # in place of the identifier: a remote or an error frame, whose time still counts
_FIRST_UNIX_TIME_S = 5e8
_SEPARATOR = re.compile(r'"?\s*[,;\t]\s*"?')


def _by_line(source: str, kind: str, text: str, mark: str, parse: Callable[[str], Frame]) -> Trace:
    """`mark` matches a frame's line, even if damaged."""
    is_frame, notes = re.compile(mark).match, []

    def frames() -> Iterator[Frame]:
        fault = None
        for number, raw in enumerate(io.StringIO(text), 1):
            if not is_frame(line := raw.strip(' \t\n\0"\ufeff')):
                continue
            if fault:
                raise BmsError(f"{source}: line {fault[0]}: {fault[1]!r} is not a frame of {kind}")
            try:
                frame = parse(line)
                if abs(frame[2]) >= _ERROR_FLAG:
                    raise ValueError("no identifier")
                yield frame
            except (ValueError, LookupError, OverflowError):
                fault = number, line[:80]
        if fault:
            notes.append(NoteKind.DROPPED_ROWS.note(f"left out line {fault[0]}, a frame cut short"))

    return Trace(f"{kind} trace", gathered(frames()), tuple(notes))


def _octets(words: list[str], length: int, base: int = 16) -> bytes:
    if not 0 <= length <= len(words):
        raise ValueError("too few bytes")
    return bytes(int(word, base) for word in words[:length])


def _finished(trace: Trace, time_s: Floats, *notes: Note) -> Trace:
    """The data frames alone, at these times."""
    frames = trace.frames.with_columns(time_s=pl.Series(time_s))
    frames = frames.filter(pl.col("identifier") != _NO_DATA)
    return Trace(trace.kind, frames, (*trace.notes, *notes))


def _candump_frame(line: str) -> Frame:
    if not (found := _CANDUMP.fullmatch(line)):
        raise ValueError("no frame")
    time, bus, name, packed, length, code, shown = found.groups()
    if time and ":" in time:
        time_s = datetime.fromisoformat(time).replace(tzinfo=UTC).timestamp()
    else:
        time_s = float(time or "nan")
    if int(name, 16) & _ERROR_FLAG or (packed or shown or "").startswith(("R", "remote")):
        return time_s, bus, _NO_DATA, False, b""
    if packed is not None:
        data = bytes.fromhex(packed)
    else:
        words = shown.split()
        if words and "`" in words[0]:  # -S shows the last byte first
            words = words[0].split("`")[::-1]
        digits = 8 if words and len(words[0]) == 8 else 2  # -i shows bits
        size = int(length) if length else min(int(code, 16), 8)
        if any(len(word) != digits for word in words[:size]):
            raise ValueError("no bytes")
        data = _octets(words, size, 2 if digits == 8 else 16)
    return time_s, bus, int(name, 16), len(name) > 3, data


def candump_trace(source: str, text: str) -> Trace:
    text = re.sub(_COLOUR, "", text)
    trace = _by_line(source, "candump", text, _CANDUMP_LINE, _candump_frame)
    time_s = trace.frames["time_s"].to_numpy()
    if np.isnan(time_s).any():
        raise BmsError(f"{source}: is a candump trace without times; record it with -L or -ta")
    if re.search(r"\(\d{4}-", text):
        return _finished(trace, time_s - np.append(0, np.cumsum(clock_changes_s(time_s))))
    # -td and -tz print alike.
    if are_intervals(time_s) and time_s.max() < _FIRST_UNIX_TIME_S:
        cause = "the times do not climb, so each is taken to count from the frame before (-td)"
        return _finished(trace, np.cumsum(time_s), NoteKind.BACKWARDS_TIME.note(cause))
    return _finished(trace, time_s)


def busmaster_trace(source: str, text: str) -> Trace:
    settings = set(re.findall(r"\*\*\*(HEX|DEC|\w+ MODE)\*\*\*", text))
    if len(settings) > 2:
        listed = ", ".join(sorted(settings))
        raise BmsError(f"{source}: its sessions differ in their settings ({listed}); split it")
    base = 10 if "DEC" in settings else 16

    def parse(line: str) -> Frame:
        time, _, bus, name, kind, *rest = line.split()
        hours, minutes, seconds, ticks = map(int, time.split(":"))
        time_s = 3600 * hours + 60 * minutes + seconds + ticks / 10_000
        if kind.lower() in ("sr", "xr") or "err" in (name + kind).lower():
            return time_s, bus, _NO_DATA, False, b""
        data = _octets(rest[1:], int(rest[0]), base)
        return time_s, bus, int(name, base), kind.lower().startswith("x"), data

    trace = _by_line(source, "BUSMASTER", text, r"\d+:|.*\s[RT]x\s", parse)
    time_s = trace.frames["time_s"].to_numpy()
    if "RELATIVE MODE" in settings:
        return _finished(trace, np.cumsum(time_s))
    midnights = np.diff(time_s, prepend=0) < -DAY_S / 2
    return _finished(trace, time_s + DAY_S * np.cumsum(midnights))


def savvycan_trace(source: str, text: str) -> Trace:
    # Older releases have no column for the direction.
    first = 4 if re.search(r"(?i)extended\W+dir", text) else 3

    def parse(line: str) -> Frame:
        cells = _SEPARATOR.split(line)
        extended = {"true": True, "1": True, "false": False, "0": False}[cells[2].lower()]
        data = _octets(cells[first + 2 :], int(cells[first + 1]))
        return int(cells[0]) / 1e6, cells[first], int(cells[1], 16), extended, data

    return _by_line(source, "SavvyCAN", text, r"(?i)-?\d|.*\W(true|false)\W", parse)


def python_can_trace(source: str, text: str) -> Trace:
    def parse(line: str) -> Frame:
        time, name, extended, remote, error, _, data, *_ = *_SEPARATOR.split(line), ""
        identifier = _NO_DATA if int(remote) or int(error) else int(name, 16)
        return float(time), "1", identifier, extended == "1", base64.b64decode(data, validate=True)

    trace = _by_line(source, "python-can CSV", text, r"\d|.*\W0x", parse)
    return _finished(trace, trace.frames["time_s"].to_numpy())
