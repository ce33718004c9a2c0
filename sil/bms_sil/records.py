"""Saved records as Python reads and forges them, apart from the C that writes them."""

import zlib
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bms_codegen.layout import Layout, Member
from bms_codegen.record_file import CELL_WORDS, FIXED_WORDS, LATER_WORDS

VERSION, SIZE, FINGERPRINT = 1, 3, 4  # their places in the long record's head


def _with_crc(body: bytes, mask: bytes = b"\0") -> bytes:
    return body + (zlib.crc32(body) ^ int.from_bytes(mask, "little")).to_bytes(4, "little")


class LongRecord:
    """Its head as words, and its state as bytes. `bytes()` gives it sound checksums."""

    def __init__(self, record: bytes, layout: Layout, cells: int) -> None:
        words = FIXED_WORDS + 1 + CELL_WORDS * cells + LATER_WORDS
        self.head = np.frombuffer(record, "<i4", words).copy()
        self.state = np.frombuffer(record[4 * words + 4 : -4], np.uint8).copy()
        self._layout, self._cells = layout, cells

    def __bytes__(self) -> bytes:
        head = _with_crc(self.head.tobytes())
        return _with_crc(head + self.state.tobytes(), head[-4:])

    def carried(self) -> dict[str, NDArray[np.int32]]:
        """What any firmware goes on from, under the names of the outputs that show it."""
        words = self.head[FIXED_WORDS:]
        soc, _, capacity, resistance = words[1:-LATER_WORDS].reshape(-1, CELL_WORDS).T
        found = {"soc_ppm": soc, "soh_capacity_ppm": capacity, "soh_resistance_ppm": resistance}
        found |= {"display_soc_ppm": words[:1], "cycle_count": words[-5:-4]}
        return found | {"sequence number": words[-4:-3], "gauge": words[-3:]}

    def as_version_1(self) -> bytes:
        """It has no state here, which a restore would skip."""
        head = self.head[:-LATER_WORDS].copy()
        head[VERSION], head[SIZE] = 1, head.nbytes + 8
        sealed = _with_crc(head.tobytes())
        return _with_crc(sealed, sealed[-4:])

    def as_short_version_1(self) -> bytes:
        start = bytes([0xB5, 1]) + self._cells.to_bytes(2, "little")
        return _with_crc(start + self.head[FIXED_WORDS:].tobytes())

    def members(self) -> Iterator[tuple[Member, NDArray[np.uint8]]]:
        """Each with a view of its bytes, by [element, byte]."""
        at = 0
        for part in self._layout.parts:
            for member in part.members * part.copies:
                size = member.elements * member.size
                yield member, self.state[at : at + size].reshape(-1, member.size)
                at += size

    def sigmas(self, states: int) -> NDArray[np.float64]:
        """Of the first filter's first states, per unit."""
        member, view = next(each for each in self.members() if each[0].path == "model.kalman.P")
        packed, rows = view.ravel().view(member.dtype) * member.unit, np.arange(states)
        return np.asarray(np.sqrt(packed[rows * (rows + 3) // 2]))

    def randomise(self, random: np.random.Generator, share: float) -> None:
        """So many members take any value in their range, often an end or a small one."""
        for member, view in self.members():
            if random.random() < share:
                (low, high), count = member.word_range, len(view)
                evenly = random.integers(low, high + 1, count)
                small = np.clip(evenly >> random.integers(0, 32, count), low, high)
                word = np.choose(random.integers(0, 4, count), [low, high, evenly, small])
                if member.is_real:  # a sign and a size
                    word = np.where(word < 0, -(2**31) - word, word)
                view[:, -4:] = word.astype("<i4")[:, None].view(np.uint8)[:, : member.size]
