"""Which frames of a trace belong to which message of a DBC file, and who sent them."""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import polars as pl

from bms_core.logs.formats.can_frames import STREAM
from bms_core.logs.notes import Note, NoteKind
from bms_core.support.errors import BmsError

_BELOW_PRIORITY = 0x03FF_FFFF
_FIRST_BROADCAST_FORMAT = 0xF0
_ANY_ADDRESS = 0xFE, 0xFF
_CHOICE = r"(bus|source)\s*=\s*([^,]+?)\s*"
_LISTED = 6


class Sender(NamedTuple):
    bus: str
    source: str  # a J1939 address in hexadecimal, or empty


class Heard(NamedTuple):
    """A message, and the frames of it from each sender."""

    message: Any
    is_j1939: bool
    frames: dict[Sender, list[pl.DataFrame]]
    strangers: set[str]  # other addresses that send its parameter group


def chooses_a_sender(where: str | None) -> bool:
    return bool(re.fullmatch(rf"\s*{_CHOICE}(,\s*{_CHOICE})?", where or ""))


def _address(identifier: int) -> str:
    return f"{identifier & 0xFF:02X}"


def _spelt(identifier: int, extended: bool) -> str:
    return f"{identifier:08X}" if extended else f"{identifier:03X}"


def _listed(names: set[str]) -> str:
    return ", ".join(sorted(names)[:_LISTED]) + ", ..." * (len(names) > _LISTED)


def _same_group(own: int, identifier: int) -> bool:
    """Whether a frame has the J1939 parameter group of a message's `own` identifier."""
    mask = 0x03FF_FF00
    is_addressed = own >> 16 & 0xFF < _FIRST_BROADCAST_FORMAT
    if is_addressed and own >> 8 & 0xFF in _ANY_ADDRESS:
        mask = 0x03FF_0000
    return not (own ^ identifier) & mask


def _j1939_messages(database: Any) -> list[Any]:
    protocol = database.dbc.attributes.get("ProtocolType") if database.dbc else None
    all_are = protocol is not None and "j1939" in str(protocol.value).lower()
    return [
        message
        for message in database.messages
        if message.is_extended_frame and (all_are or message.protocol == "j1939")
    ]


def _chosen(source: str, frames: pl.DataFrame, where: str | None) -> pl.DataFrame:
    if not where or not chooses_a_sender(where):
        return frames
    for key, value in re.findall(rf"{_CHOICE}(?:,|$)", where):
        if key == "bus":
            names, kept = set(frames["bus"].unique()), pl.col("bus") == value
        else:
            value = value.upper().removeprefix("0X").zfill(2)
            identifiers = frames.filter("extended")["identifier"].unique().to_list()
            names = set(map(_address, identifiers))
            own = [identifier for identifier in identifiers if _address(identifier) == value]
            kept = ~pl.col("extended") | pl.col("identifier").is_in(own)
        if value not in names:
            listed = _listed(names) or "none has one"
            raise BmsError(f"{source}: --where: no frame has the {key} {value!r}, but {listed}")
        frames = frames.filter(kept)
    return frames


def heard_messages(
    source: str, frames: pl.DataFrame, database: Any, where: str | None
) -> list[Heard]:
    """A J1939 message goes by its parameter group, unless the address in the DBC is heard."""
    streams: dict[Any, pl.DataFrame] = _chosen(source, frames, where).partition_by(
        *STREAM, as_dict=True
    )
    j1939 = _j1939_messages(database)
    exact = {(each.frame_id, each.is_extended_frame): each for each in database.messages}
    any_priority = {each.frame_id & _BELOW_PRIORITY: each for each in j1939}
    owners = {
        (bus, identifier, extended): exact.get((identifier, extended))
        or (any_priority.get(identifier & _BELOW_PRIORITY) if extended else None)
        for bus, identifier, extended in streams
    }
    present = {_address(each.frame_id) for each in owners.values() if each and each in j1939}
    strangers: dict[Any, set[str]] = defaultdict(set)
    for stream, owner in owners.items():
        _, identifier, extended = stream
        if owner or not extended:
            continue
        alike = [each for each in j1939 if _same_group(each.frame_id, identifier)]
        for each in alike:
            own = _address(each.frame_id)
            if own == _address(identifier) or (own not in present and len(alike) == 1):
                owners[stream] = each
            else:
                strangers[each].add(_address(identifier))
    heard: dict[Any, Heard] = {}
    for stream, owner in owners.items():
        if owner:
            own_frames = heard.setdefault(owner, Heard(owner, owner in j1939, {}, strangers[owner]))
            sender = Sender(stream[0], _address(stream[1]) * own_frames.is_j1939)
            own_frames.frames.setdefault(sender, []).append(streams[stream])
    if not heard:
        raise _none_heard(source, {stream[1:] for stream in streams}, set(exact))
    return list(heard.values())


def _none_heard(source: str, sent: set[tuple[int, bool]], known: set[tuple[int, bool]]) -> BmsError:
    listed = [_listed({_spelt(*each) for each in side}) or "none" for side in (sent, known)]
    advice = ""
    if {identifier for identifier, _ in sent} & {identifier for identifier, _ in known}:
        advice = "; an 11-bit and a 29-bit identifier are not the same"
    elif any(a and b and _same_group(own, other) for own, a in known for other, b in sent):
        advice = "; if this is J1939, give the DBC the trace's addresses, or ProtocolType J1939"
    return BmsError(
        f"{source}: none of its frames is a message of the --dbc file: it has {listed[0]}, and the"
        f" DBC {listed[1]}{advice}"
    )


def of_one_sender(source: str, heard: Heard) -> tuple[pl.DataFrame, list[Note]]:
    """The message's frames. Two senders may be two batteries, so the user must choose."""
    name, senders = heard.message.name, list(heard.frames)
    if len(senders) > 1:
        keys = [key for key in Sender._fields if len({getattr(each, key) for each in senders}) > 1]
        choices = {",".join(f"{key}={getattr(each, key)}" for key in keys) for each in senders}
        listed = " or ".join(f"--where {choice}" for choice in sorted(choices)[:_LISTED])
        raise BmsError(f"{source}: {name} has {len(senders)} senders; choose one with {listed}")
    notes, address, own = [], senders[0].source, _address(heard.message.frame_id)
    if heard.is_j1939 and address != own:
        notes.append(NoteKind.PART.note(f"read J1939 source {address} for the DBC's {own}"))
    if heard.strangers:
        notes.append(
            NoteKind.DOUBTFUL_CHANNELS.note(
                f"read J1939 source {address}, and left out {_listed(heard.strangers)}, with the"
                " same parameter group; --where source=ADDRESS chooses"
            )
        )
    return pl.concat(heard.frames[senders[0]]), notes
