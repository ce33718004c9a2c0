"""ASAM MDF files, with decoded signals or with raw CAN frames."""

import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np

from bms_core.logs.formats.can_decoding import decoded_table
from bms_core.logs.formats.can_frames import Frame, Trace, gathered
from bms_core.logs.formats.extras import damage_explained, library
from bms_core.logs.formats.signals import Signal, signal_table
from bms_core.logs.options import ReadOptions
from bms_core.logs.table import Table

_FRAME = "CAN_DataFrame"
_IDENTIFIER_BITS, _EXTENDED_FLAG = 0x1FFF_FFFF, 0x8000_0000
_PARTS = {"BusChannel": 1, "ID": 0, "IDE": 0, "DataLength": 64}  # each with its value if absent


def mdf_table(source: str, data: bytes, options: ReadOptions) -> Table:
    asammdf = library("asammdf", "mdf", source, "an MDF file")
    with damage_explained(source, "MDF file"):
        file = asammdf.MDF(io.BytesIO(data))
        places = [
            (group, index)
            for group, each in enumerate(file.groups)
            for index in range(len(each.channels))
            if index != file.masters_db.get(group) and each.channel_group.cycles_nr
        ]
        names = [file.groups[group].channels[index].name for group, index in places]
        is_raw = options.dbc or all(name.startswith(("CAN_", "LIN_")) for name in names)
        if is_raw and f"{_FRAME}.ID" in names:
            trace = Trace("MDF of CAN frames", gathered(_frames(file)))
            return decoded_table(source, trace, options)
        units = [file.get_channel_unit(group=group, index=index) for group, index in places]
    uses = Counter(names)
    headings = [
        f"group{group + 1}." * (uses[name] > 1) + name + f" [{unit}]" * bool(unit)
        for name, unit, (group, _) in zip(names, units, places, strict=True)
    ]

    def load(wanted: Sequence[int]) -> list[Signal]:
        with damage_explained(source, "MDF file"):
            found = [file.get(group=places[n][0], index=places[n][1]) for n in wanted]
        return [Signal(signal.timestamps, _numbers(signal.samples)) for signal in found]

    return signal_table(source, "MDF", headings, load, options)


def _numbers(samples: Any) -> Any:
    """NaN for text, as a conversion gives for a code such as "not available"."""
    if samples.ndim == 1 and samples.dtype.kind in "fiub":
        return samples.astype(np.float64)
    if samples.ndim == 1 and samples.dtype.kind == "O":
        return np.array([each if isinstance(each, Real) else np.nan for each in samples], float)
    return np.full(len(samples), np.nan)


def _frames(file: Any) -> Iterator[Frame]:
    for group, _ in file.channels_db.get(f"{_FRAME}.ID", ()):
        if not file.groups[group].channel_group.cycles_nr:
            continue
        payloads = file.get(f"{_FRAME}.DataBytes", group=group)
        parts = (_part(file, group, *part) for part in _PARTS.items())
        for time_s, payload, bus, identifier, extended, length in zip(
            payloads.timestamps.tolist(), payloads.samples, *parts, strict=False
        ):
            is_extended = bool(extended or identifier & _EXTENDED_FLAG)
            yield (
                time_s,
                str(bus),
                identifier & _IDENTIFIER_BITS,
                is_extended,
                bytes(payload)[:length],
            )


def _part(file: Any, group: int, name: str, default: int) -> Iterable[int]:
    """Whole numbers, though a conversion, as CANedge gives its channels, makes them floats."""
    if all(group != own for own, _ in file.channels_db.get(f"{_FRAME}.{name}", ())):
        return repeat(default)
    signal = file.get(f"{_FRAME}.{name}", group=group, raw=True)
    values = signal.physical(ignore_value2text_conversions=True).samples
    numbers: list[int] = values.astype(np.int64).tolist()
    return numbers
