"""Long records with any state in them, and a good checksum."""

import zlib
from typing import NamedTuple

import numpy as np

from bms_codegen.firmware import Firmware


class Word(NamedTuple):
    name: str
    low: int
    high: int
    is_signed_float: bool


def state_words(config):
    """The state's words in a record's order. The lower half of 64 bits may be anything."""
    words = []
    for part in Firmware(config).layout.parts:
        for member in part.members * part.copies:
            for element in range(member.elements):
                name = f"{part.name or 'state'}.{member.path}[{element}]"
                words += [Word(f"{name} low", -(2**31), 2**31 - 1, False)] * (member.size == 8)
                words += [Word(name, *member.word_range, member.is_real)]
    return words


def state_of(record, words):
    return np.frombuffer(record, "<i4")[-1 - len(words) : -1].copy()


def with_state(record, state):
    head = record[: -4 * (len(state) + 1)]
    body = head + np.asarray(state, "<i4").tobytes()
    return body + (zlib.crc32(body) ^ int.from_bytes(head[-4:], "little")).to_bytes(4, "little")
