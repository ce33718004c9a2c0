"""The saved-state records, in Python. The generated C reads and writes the same bytes.

Both are little-endian 32-bit words, and start with what is the same in every firmware:

    long    magic, format version, cells, size in bytes, fingerprint, the carried words, CRC-32
    short   magic, format version and cells in one word, the carried words, CRC-32
    carried displayed SOC; for each cell SOC, its sigma, capacity and resistance; cycles, sequence
            number, and three of the gauge. Version 1 of the long record ends after the cells.

In the long one the whole state follows, and a CRC-32 of all before it, exclusive-or the head's.
Without that any head would pass with any tail, as a block that ends in its CRC has a fixed CRC.
"""

import hashlib
import zlib
from typing import NamedTuple

import numpy as np

from bms_codegen.embedded.assemble import Embedded
from bms_codegen.embedded.carried import CELL_FIELDS, PACK_FIELDS, RESTORED_FIELD
from bms_codegen.layout import WordLayout, Words
from bms_codegen.program.ir import Field, Kind, Place

MAGIC = int.from_bytes(b"BMSR", "little")
RECORD_VERSION = 2
SHORT_MAGIC, SHORT_VERSION = 0xB5, 1
_FIXED_WORDS = 5
# SOC's sigma is widened, as the rest of the covariance is lost: times the first, plus the second.
UPDATE_WIDENING, SHORT_WIDENING = (2, 20_000), (1, 2_000)
_ALL = 0xFFFFFFFF


class Restored(NamedTuple):
    words: Words  # the state; only its carried fields if the record is another firmware's
    foreign: bool


class RecordFormat:
    def __init__(self, embedded: Embedded) -> None:
        config = embedded.model.config
        self.layout = layout = WordLayout(embedded.program, [Place.STATE], config.cells)
        fields = {field.name: field for field in layout.pack + layout.cell}
        self.display, *self.later = (fields[name] for name in PACK_FIELDS)
        self.restored = fields[RESTORED_FIELD]
        self.carried = [fields[name] for name, _ in CELL_FIELDS.values()]
        self.carried_words = len(PACK_FIELDS) + len(self.carried) * config.cells
        self.head_words = _FIXED_WORDS + self.carried_words
        self.short_size = 4 * (self.carried_words + 2)
        self.short_start = SHORT_MAGIC | SHORT_VERSION << 8 | config.cells << 16
        self.size = 4 * (self.head_words + 1 + layout.size + 1)
        meaning = config.model_dump_json(include={"dt_s", "filter", "arith", "ukf", "adapt"})
        meaning += embedded.model.cell.model_dump_json(exclude={"name", "notes"})
        meaning += repr([(f.name, f.per_cell, f.frac, f.low, f.high) for f in fields.values()])
        self.fingerprint = int.from_bytes(hashlib.sha256(meaning.encode()).digest()[:4], "little")

    def encode(self, state: Words) -> bytes:
        layout, row = self.layout, state[None].copy()
        layout.view(row, self.restored)[:] = 1
        head = np.array([MAGIC, RECORD_VERSION, layout.cells, self.size, self.fingerprint], "<u4")
        sealed_head = _sealed(head.tobytes() + self._carried(state))
        return _sealed(sealed_head + row.astype("<i4").tobytes(), sealed_head[-4:])

    def encode_short(self, state: Words) -> bytes:
        return _sealed(self.short_start.to_bytes(4, "little") + self._carried(state))

    def _carried(self, state: Words) -> bytes:
        display, *later = (self.layout.view(state[None], f) for f in (self.display, *self.later))
        cells = np.stack([self.layout.view(state[None], f)[0] for f in self.carried], axis=1)
        return np.concatenate([display, cells, *later], axis=None).astype("<i4").tobytes()

    def _carried_over(self, words: Words, widening: tuple[int, int]) -> Restored | None:
        """Words that an older version lacks are zero."""
        layout, per_cell = self.layout, len(self.carried)
        words = np.pad(words, (0, self.carried_words - len(words)))
        cells, later = np.split(words[1:], [per_cell * layout.cells])
        state = np.zeros(layout.size, np.int32)
        fields = [self.display, *self.carried, *self.later]
        for field, values in zip(
            fields, [words[0], *cells.reshape(-1, per_cell).T, *later], strict=True
        ):
            layout.view(state[None], field)[:] = values
        if not self._in_range(state, fields):
            return None
        sigma_ppm = layout.view(state[None], self.carried[1])
        sigma_ppm[:] = np.minimum(widening[0] * sigma_ppm + widening[1], self.carried[1].high)
        return Restored(state, foreign=True)

    def decode_short(self, record: bytes) -> Restored | None:
        record = record[: self.short_size].ljust(self.short_size, b"\xff")
        if int.from_bytes(record[:4], "little") != self.short_start or not _is_sealed(record):
            return None
        return self._carried_over(np.frombuffer(record, "<i4")[1:-1], SHORT_WIDENING)

    def decode(self, record: bytes) -> Restored | None:
        """None if the record is damaged, blank, or of another cell count."""
        layout = self.layout
        record = record[: self.size].ljust(self.size, b"\xff")
        magic, version, cells, size, fingerprint = np.frombuffer(
            record, "<u4", _FIXED_WORDS
        ).tolist()
        if (magic, cells) != (MAGIC, layout.cells) or not 1 <= version <= RECORD_VERSION:
            return None
        head_words = self.head_words - len(self.later) * (version == 1)
        head_size = 4 * (head_words + 1)
        if size % 4 or size <= head_size or not _is_sealed(record[:head_size]):
            return None
        if size <= self.size and not _is_sealed(record[:size], record[head_size - 4 : head_size]):
            return None
        words = np.frombuffer(record, "<i4").astype(np.int32)
        carried = self._carried_over(words[_FIXED_WORDS:head_words], UPDATE_WIDENING)
        if not carried or (version, size, fingerprint) != (
            RECORD_VERSION,
            self.size,
            self.fingerprint,
        ):
            return carried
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
