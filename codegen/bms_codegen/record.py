"""The saved-state record, in Python. The generated C reads and writes the same bytes.

Little-endian 32-bit words. The head is the same in every firmware:

    magic, format version, cells, size in bytes, fingerprint, displayed SOC,
    four words per cell (SOC, its sigma, capacity, resistance), cycles, CRC-32 of all that

Version 1 has no cycles. The whole state follows, and a CRC-32 of all before it, exclusive-or the
head's. Without that any head would pass with any tail, as a block that ends in its CRC has a fixed
CRC.
"""

import hashlib
import zlib
from typing import NamedTuple

import numpy as np

from bms_codegen.embedded.assemble import Embedded
from bms_codegen.embedded.carried import CELL_FIELDS, CYCLES_FIELD, DISPLAY_FIELD, RESTORED_FIELD
from bms_codegen.layout import WordLayout, Words
from bms_codegen.program.ir import Field, Kind, Place

MAGIC = int.from_bytes(b"BMSR", "little")
RECORD_VERSION = 2
_FIXED_WORDS = 5
_ALL = 0xFFFFFFFF


class Restored(NamedTuple):
    words: Words  # the state; only its carried fields if the record is another firmware's
    foreign: bool


class RecordFormat:
    def __init__(self, embedded: Embedded) -> None:
        config = embedded.model.config
        self.layout = layout = WordLayout(embedded.program, [Place.STATE], config.cells)
        fields = {field.name: field for field in layout.pack + layout.cell}
        self.display, self.cycles = fields[DISPLAY_FIELD], fields[CYCLES_FIELD]
        self.restored = fields[RESTORED_FIELD]
        self.carried = [fields[name] for name, _ in CELL_FIELDS.values()]
        self.head_words = _FIXED_WORDS + 1 + len(self.carried) * config.cells + 1
        self.size = 4 * (self.head_words + 1 + layout.size + 1)
        meaning = config.model_dump_json(include={"dt_s", "filter", "arith", "ukf", "adapt"})
        meaning += embedded.model.cell.model_dump_json(exclude={"name", "notes"})
        meaning += repr([(f.name, f.per_cell, f.frac, f.low, f.high) for f in fields.values()])
        self.fingerprint = int.from_bytes(hashlib.sha256(meaning.encode()).digest()[:4], "little")

    def encode(self, state: Words) -> bytes:
        layout, row = self.layout, state[None].copy()
        layout.view(row, self.restored)[:] = 1
        head = np.array([MAGIC, RECORD_VERSION, layout.cells, self.size, self.fingerprint], "<u4")
        cells = np.stack([layout.view(row, field)[0] for field in self.carried], axis=1)
        parts = layout.view(row, self.display), cells, layout.view(row, self.cycles)
        carried = np.concatenate(parts, axis=None).astype("<i4")
        sealed_head = _sealed(head.tobytes() + carried.tobytes())
        return _sealed(sealed_head + row.astype("<i4").tobytes(), sealed_head[-4:])

    def decode(self, record: bytes) -> Restored | None:
        """None if the record is damaged, blank, or of another cell count."""
        layout = self.layout
        record = record[: self.size].ljust(self.size, b"\xff")
        magic, version, cells, size, fingerprint = np.frombuffer(
            record, "<u4", _FIXED_WORDS
        ).tolist()
        if (magic, cells) != (MAGIC, layout.cells) or not 1 <= version <= RECORD_VERSION:
            return None
        head_size = 4 * (self.head_words + (version > 1))
        if size % 4 or size <= head_size or not _is_sealed(record[:head_size]):
            return None
        if size <= self.size and not _is_sealed(record[:size], record[head_size - 4 : head_size]):
            return None
        words = np.frombuffer(record, "<i4").astype(np.int32)
        state = np.zeros(layout.size, np.int32)
        layout.view(state[None], self.display)[:] = words[_FIXED_WORDS]
        for place, field in enumerate(self.carried):
            first = _FIXED_WORDS + 1 + place
            layout.view(state[None], field)[:] = words[
                first : self.head_words - 1 : len(self.carried)
            ]
        layout.view(state[None], self.cycles)[:] = words[self.head_words - 1] if version > 1 else 0
        if not self._in_range(state, [self.display, *self.carried, self.cycles]):
            return None
        if (version, size, fingerprint) != (RECORD_VERSION, self.size, self.fingerprint):
            return Restored(state, foreign=True)
        state = words[self.head_words + 1 : -1]
        return Restored(state, False) if self._in_range(state, layout.pack + layout.cell) else None

    def word_ranges(self, field: Field) -> list[tuple[int, int, int]]:
        """(low, span, mask) for each word. A float need only be finite and of the right size."""
        if field.kind is not Kind.REAL:
            return [(field.low % 2**32, field.high - field.low, _ALL)]
        size = np.array([max(-field.low, field.high)], f"<f{4 * self.layout.width(field)}")
        *low, high = size.view("<u4").tolist()
        return [(0, _ALL, _ALL)] * len(low) + [(0, high, _ALL >> 1)]

    def _in_range(self, state: Words, fields: list[Field]) -> bool:
        for field in fields:
            for part, (low, span, mask) in enumerate(self.word_ranges(field)):
                words = self.layout.view(state[None], field, part).astype(np.int64) & mask
                if np.any((words - low) % 2**32 > span):
                    return False
        return True


def _sealed(data: bytes, key: bytes = b"") -> bytes:
    return data + (zlib.crc32(data) ^ int.from_bytes(key, "little")).to_bytes(4, "little")


def _is_sealed(data: bytes, key: bytes = b"") -> bool:
    return _sealed(data[:-4], key) == data
