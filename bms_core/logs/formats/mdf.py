"""ASAM MDF files, with decoded signals or with raw CAN frames."""

import io
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bms_core.logs.formats.can_trace import decoded_table, load_dbc
from bms_core.logs.formats.extras import damage_explained, library
from bms_core.logs.formats.signals import Signal, signal_table
from bms_core.logs.table import Table

_FRAME = "CAN_DataFrame"
_IDENTIFIER_BITS = 0x1FFF_FFFF


def mdf_table(source: str, data: bytes, dbc: str | None) -> Table:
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
        if dbc or (names and all(name.startswith("CAN_") for name in names)):
            return decoded_table(source, "MDF of CAN frames", _frames(file), load_dbc(source, dbc))
        units = [file.get_channel_unit(group=group, index=index) for group, index in places]
    uses = Counter(names)
    headings = [
        f"group{group + 1}." * (uses[name] > 1) + name + f" [{unit}]" * bool(unit)
        for name, unit, (group, _) in zip(names, units, places, strict=True)
    ]

    def load(wanted: Sequence[int]) -> list[Signal]:
        with damage_explained(source, "MDF file"):
            found = [file.get(group=places[n][0], index=places[n][1]) for n in wanted]
        return [(signal.timestamps, _numbers(signal.samples)) for signal in found]

    return signal_table(source, "MDF", headings, load)


def _numbers(samples: Any) -> Any:
    is_plain = samples.ndim == 1 and samples.dtype.kind in "fiub"
    return samples.astype(np.float64) if is_plain else np.full(len(samples), np.nan)


def _frames(file: Any) -> Iterator[tuple[float, int, bytes]]:
    for group, _ in file.channels_db.get(f"{_FRAME}.ID", ()):
        identifiers, lengths, payloads = (
            file.get(f"{_FRAME}.{part}", group=group) for part in ("ID", "DataLength", "DataBytes")
        )
        columns = identifiers.timestamps, identifiers.samples, lengths.samples, payloads.samples
        for time_s, identifier, length, payload in zip(*columns, strict=True):
            yield float(time_s), int(identifier) & _IDENTIFIER_BITS, bytes(payload)[:length]
