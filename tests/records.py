"""Long records with any state in them, and a good checksum."""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from bms_codegen.firmware import Firmware


class Word(NamedTuple):
    name: str
    low: int
    high: int
    is_float: bool
    code: str  # for `struct`


def state_words(config):
    """The state's words and bools in a record's order. The lower half of 64 bits may be anything."""
    words = []
    for part in Firmware(config).layout.parts:
        for member in part.members * part.copies:
            for element in range(member.elements):
                name = f"{part.name or 'state'}.{member.path}[{element}]"
                words += [Word(f"{name} low", -(2**31), 2**31 - 1, False, "i")] * (member.size == 8)
                words += [Word(name, *member.word_range, member.is_real, "iB"[member.size == 1])]
    return words


def packing(words):
    codes = "<" + "".join(word.code for word in words)
    return struct.Struct(codes + "x" * (-struct.calcsize(codes) % 4))


def state_of(record, packed):
    return np.array(packed.unpack(record[-4 - packed.size : -4]))


def with_state(record, packed, state):
    head = record[: -4 - packed.size]
    body = head + packed.pack(*state.tolist())
    return body + (zlib.crc32(body) ^ int.from_bytes(head[-4:], "little")).to_bytes(4, "little")
