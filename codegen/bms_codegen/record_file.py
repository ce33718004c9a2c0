"""Finding a saved record in a file, and saying why one cannot be used."""

import re
import zlib
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from bms_core.estimator.config import MAX_CELLS
from bms_core.support.errors import BmsError
from bms_core.support.files import decode, read_bytes
from bms_core.support.hex_text import read_hex

# As templates/interface/records.c.j2 lays them out.
_START = re.compile(rb"BMSR(?=[^\0]\0\0\0)|\xb5(?=[\x01-\x09]..)", re.S)
_NEWEST_VERSION = 2
FIXED_WORDS, CELL_WORDS, LATER_WORDS = 5, 4, 5
_MAX_FILE_MB, _MOST_STARTS, _MOST_BYTES, _SLOT_HEADER_BYTES = 4, 2000, 1 << 19, 64


@dataclass(frozen=True)
class Record:
    data: bytes
    offset: int = 0  # in the bytes that it was found in

    def _word(self, index: int) -> int:
        return int.from_bytes(self.data[4 * index : 4 * index + 4], "little")

    @property
    def is_short(self) -> bool:
        return self.data[0] == 0xB5

    @property
    def kind(self) -> str:
        return "short" if self.is_short else "long"

    @property
    def version(self) -> int:
        return self.data[1] if self.is_short else self._word(1)

    @property
    def cells(self) -> int:
        return self._word(0) >> 16 if self.is_short else self._word(2)

    @property
    def size(self) -> int:
        return 4 * (self._head_words + 1) if self.is_short else self._word(3)

    @property
    def has_later_words(self) -> bool:
        return self.is_short or self.version > 1

    @property
    def _first_carried(self) -> int:
        return 1 if self.is_short else FIXED_WORDS

    @property
    def _head_words(self) -> int:
        later = LATER_WORDS * self.has_later_words
        return self._first_carried + 1 + CELL_WORDS * self.cells + later

    @property
    def sequence(self) -> int | None:
        return self._word(self._head_words - 4) if self.has_later_words else None

    @property
    def carried(self) -> list[int]:
        """The words that any firmware can go on from. A short record of version 2 packs them."""
        words = np.frombuffer(self.data, "<i4", self._head_words)
        return [int(word) for word in words[self._first_carried :]]

    @property
    def state(self) -> bytes:
        """Of a long record."""
        return self.data[4 * (self._head_words + 1) : self.size - 4]

    def has_layout_of(self, other: "Record") -> bool:
        """Whether the firmware that wrote one long record takes the other's whole state."""
        return not self.is_short and self.data[: 4 * FIXED_WORDS] == other.data[: 4 * FIXED_WORDS]

    def flaw(self) -> str | None:
        if self.version > _NEWEST_VERSION:
            return f"has format version {self.version}: it is damaged, or from a later release"
        head, held = self._head_words, len(self.data)
        if held < 16:
            return f"is cut short, after {held} bytes"
        if not 1 <= self.cells <= MAX_CELLS:
            return f"is damaged: it claims {self.cells:,} cells"
        if self.size % 4 or self.size < 4 * (head + 1):
            return f"is damaged: it claims {self.size:,} bytes"
        cut = f"is cut short: {held:,} of its {self.size:,} bytes are there"
        if held < 4 * (head + 1):
            return cut
        if zlib.crc32(self.data[: 4 * head]) != self._word(head):
            return self._damage(0, 4 * (head + 1))
        if self.is_short:
            return None
        if held < self.size:
            return cut
        last = self.size // 4 - 1
        if zlib.crc32(self.data[: 4 * last]) ^ self._word(head) != self._word(last):
            return self._damage(4 * (head + 1), self.size)
        return None

    def _damage(self, start: int, end: int) -> str:
        written = len(self.data[:end].rstrip(b"\xff"))
        if end - written >= 4:
            return f"is erased from byte {written:,} on, as after a write that lost power"
        return f"is damaged: the checksum of bytes {start:,} to {end - 1:,} is wrong"


def _records_in(data: bytes) -> list[Record]:
    """Each place that starts like one. Two bytes are chance, unless a slot may start there."""
    starts = (start.start() for start in islice(_START.finditer(data), _MOST_STARTS))
    sizes = ((at, max(Record(data[at : at + 16]).size, 16)) for at in starts)
    found = (Record(data[at : at + min(size, _MOST_BYTES)], at) for at, size in sizes)
    return [r for r in found if not r.is_short or r.offset <= _SLOT_HEADER_BYTES or not r.flaw()]


def read_record(path: Path) -> tuple[Record, list[str]]:
    """The newest sound record in raw bytes or in hex text, and notes on any others."""
    data = read_bytes(path, _MAX_FILE_MB)
    text = decode(data)
    digits = read_hex(text)
    forms = data, digits.as_written(), digits.as_words()
    found = [[(record, record.flaw()) for record in _records_in(form)] for form in forms]
    for records in found:
        if sound := [record for record, flaw in records if not flaw]:
            newest = max(sound, key=lambda record: record.sequence or 0)
            others = [
                f"the {record.kind} record at byte {record.offset:,} {flaw}"
                for record, flaw in records
                if flaw and not any(0 < record.offset - r.offset < r.size for r in sound)
            ]
            if len(sound) > 1:
                others.append(
                    f"holds {len(sound)} sound records; the one at byte {newest.offset:,} has the"
                    " highest sequence number, and is read"
                )
            return newest, others
    if re.match(r"\s*(:[0-9A-F]{10}|S[0-3][0-9A-F]{8})", text):
        raise BmsError(f"{path}: is Intel HEX or S-records; convert it with objcopy -O binary")
    for record, flaw in (each for records in found[::-1] for each in records):
        stray = f" ({digits.stray})" if digits.stray and not found[0] else ""
        raise BmsError(f"{path}: its {record.kind} record {flaw}{stray}")
    if any(form and not form.strip(blank) for form in forms for blank in (b"\0", b"\xff")):
        raise BmsError(f"{path}: is blank: no record was saved there, or it was erased")
    raise BmsError(
        f"{path}: holds no saved record, as bytes or as hex;"
        " a long one starts with 42 4D 53 52, and a short one with B5"
        + (f" ({digits.stray})" if digits.stray and text[:200].isascii() else "")
    )
