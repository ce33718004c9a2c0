"""Bytes as people paste them: plain hex, a C array, or the dump of a debugger, xxd or hexdump."""

import re
from itertools import pairwise
from typing import NamedTuple

_COMMENT = re.compile(r"/\*.{0,200}?\*/|//.*|^\s*#.*")
# Before a colon, or before groups of digits. It counts as one only if the next line's follows it.
_ADDRESS = re.compile(
    r"\s*(?:0x)?([0-9a-f]{4,16})(?:(?:\s*<[^>]*>)?\s*[:=]\s|\s+(?=[0-9a-f]{2,8}\s)|\s*$)", re.I
)
_LABEL = re.compile(r".*(?:[={\]]|:\s|[g-z]:)", re.I)
_GROUP = re.compile(r"(?:0?x)?([0-9a-f]+)(?:u|ul|h)?", re.I)
_MOST_REPEATED_BYTES = 1 << 20


class HexText(NamedTuple):
    groups: list[str]  # of digits, as they were written
    stray: str  # says where the first word among them is that is not hex

    def as_written(self) -> bytes:
        digits = "".join(group.zfill(2) for group in self.groups)
        return bytes.fromhex(digits[: len(digits) // 2 * 2])

    def as_words(self) -> bytes:
        """Each group is a number in a little-endian memory."""
        even = (group.zfill(len(group) + len(group) % 2) for group in self.groups)
        return b"".join(bytes.fromhex(group)[::-1] for group in even)


def read_hex(text: str) -> HexText:
    lines = [_COMMENT.sub("", line) for line in text.split("\n")]
    return HexText(groups, "") if (groups := _dump(lines)) else _plain(lines)


def _plain(lines: list[str]) -> HexText:
    groups, stray = [], ""
    for number, line in enumerate(lines, 1):
        data = line[label.end() :] if (label := _LABEL.match(line)) else line
        words = re.findall(r"[^\W_]+", data)
        found = [_GROUP.fullmatch(word) for word in words]
        if len(words) > 2 * sum(map(bool, found)):  # prose
            continue
        groups += [group[1] for group in found if group]
        odd = [word for word, group in zip(words, found, strict=True) if not group]
        if odd and not stray and re.search(r"\d", odd[-1]):
            stray = f"line {number}: {odd[-1][:20]!r} is not hex"
    return HexText(groups, stray)


def _dump(lines: list[str]) -> list[str]:
    """Lines of an address and groups of one width, perhaps with their text beside them."""
    rows: list[tuple[int, list[str]]] = []
    repeated = set()
    for line in lines:
        if line.strip() == "*":  # hexdump leaves out lines that are like the one before
            repeated.add(len(rows) - 1)
        elif address := _ADDRESS.match(line):
            words = [word.removeprefix("0x") for word in line[address.end() :].split()]
            fits = [len(w) == len(words[0]) and re.fullmatch("[0-9a-fA-F]+", w) for w in words]
            count = next((at for at, fit in enumerate(fits) if not fit), len(words))
            rows.append((int(address[1], 16), words[:count]))
    if len(rows) < 2 or rows[1][0] - rows[0][0] not in range(1, 257) or not rows[0][1]:
        return []
    groups: list[str] = []
    for at, ((start, row), (end, _)) in enumerate(pairwise(rows)):
        count = 2 * max(end - start, 0) // len(row[0]) if row else 0
        is_repeated = at in repeated and row and len(groups) + count <= _MOST_REPEATED_BYTES
        groups += (row * (count // len(row) + 1) if is_repeated else row)[:count]
    return groups + rows[-1][1]
