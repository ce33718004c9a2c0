"""The header's structs as rows of 32-bit words: how inputs, outputs and state travel.

The header is the one description of the state. A member's comment gives its range in brackets.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms_core.estimator.base import Outputs
from bms_core.estimator.config import Config
from bms_core.estimator.inputs import Inputs
from bms_core.estimator.outputs import outputs
from bms_core.support.numeric import Floats

Words = NDArray[np.int32]

_STRUCT = re.compile(r"^typedef struct \{\n(.*?)^\} bms_(\w+)_t;", re.M | re.S)
_MEMBER = re.compile(
    r"^ +(?:bms_)?(\w+?)(?:_t)? (\w+)(?:\[(\w+)\])?;(?: +/\* \[(\S+), (\S+)\])?", re.M
)
_WHOLE = {"int32": "<i4", "uint32": "<u4", "bool": "<i4"}
_REAL = {
    "fixed": {"value": "<i4", "wide": "<i8", "sum": "<i8"},
    "float32": dict.fromkeys(["value", "wide", "sum"], "<f4"),
    "float64": dict.fromkeys(["value", "wide", "sum"], "<f8"),
}
_FRACTION_BITS = {"value": 28, "wide": 56, "sum": 56}


@dataclass(frozen=True)
class Member:
    """A scalar or an array of them, however deep it lies in its struct."""

    path: str
    kind: str  # its C type, without prefix and suffix
    count: int
    is_array: bool
    arith: str
    span: tuple[float, float] | None

    @property
    def dtype(self) -> np.dtype[Any]:
        """In a row of words. A bool takes a word."""
        return np.dtype((_WHOLE | _REAL[self.arith])[self.kind])

    @property
    def is_real(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def size(self) -> int:
        """Of an element in C, in bytes."""
        return 1 if self.kind == "bool" else self.dtype.itemsize

    @property
    def parts(self) -> int:
        """A float32 sum has a second part, for what the first has rounded away."""
        return 2 if (self.kind, self.arith) == ("sum", "float32") else 1

    @property
    def elements(self) -> int:
        return self.count * self.parts

    @property
    def words(self) -> int:
        return self.elements * self.dtype.itemsize // 4

    @property
    def unit(self) -> float:
        return 2.0 ** -_FRACTION_BITS.get(self.kind, 0) if self.arith == "fixed" else 1.0

    @property
    def word_range(self) -> tuple[int, int]:
        """Of an element's highest word. A negative float's is that of its size, negated."""
        low, high = (0, 1) if self.kind == "bool" else self.span or (-(2**31), 2**31 - 1)
        if self.is_real:
            ends = np.array([-high if self.parts == 2 else low, high], self.dtype)
            first, last = (
                np.sign(ends) * abs(ends).view("<i4")[self.size // 4 - 1 :: self.size // 4]
            )
            return int(first), int(last)
        per_word = self.unit * 2.0 ** (32 * (self.size == 8))
        return math.floor(low / per_word), math.ceil(high / per_word)

    @property
    def c_type(self) -> str:
        """Of an element, as a 32-bit processor has it."""
        if self.is_real:
            return "float" if self.size == 4 else "double"
        return {"uint32": "unsigned int"}.get(self.kind, "long long" if self.size == 8 else "int")

    @property
    def ends(self) -> tuple[str, str]:
        """The least and the greatest element that a record may hold, in C."""
        low, high = (0, 2**32 - 1) if self.kind == "uint32" else self.word_range
        if self.is_real:  # a double's lower word is free
            words = np.array([[-1, abs(low)], [-1, high]], "<i4")[:, 2 - self.size // 4 :].copy()
            least, most = words.view(self.dtype).ravel().tolist()
            return (math.copysign(least, low) if low else -least).hex(), most.hex()
        low, high = (low << 32, (high << 32) + 2**32 - 1) if self.size == 8 else (low, high)
        return f"({low + 1}LL - 1)", f"{high}LL"

    def element(self, index: str) -> str:
        """In C, for an index that counts a float32 sum's parts too."""
        if self.parts == 2:
            return f"{self.path}{f'[{index} / 2]' * self.is_array}.part[{index} % 2]"
        return self.path + f"[{index}]" * self.is_array

    @property
    def holds(self) -> tuple[int, int, int, bool]:
        """All that the long record needs to know of an element. Many members share it."""
        return *self.word_range, self.size, self.is_real


@dataclass(frozen=True)
class Part:
    """A struct, or the copies of it in one of the state's arrays."""

    name: str  # of that array; empty for what lies in no array
    type: str
    copies: int
    members: list[Member]

    @property
    def words(self) -> int:
        return self.copies * sum(member.words for member in self.members)


class Layout:
    def __init__(self, header: str, config: Config) -> None:
        self._config = config
        self._bodies = {name: body for body, name in _STRUCT.findall(header)}
        self._sizes = {"BMS_CELL_COUNT": config.cells}
        self._sizes["BMS_HORIZON_COUNT"] = len(config.power.horizons_s)
        self.inputs, self.outputs = (self._part("", name, 1) for name in ("input", "output"))
        self.parts = [
            self._part("filter", "filter", config.filter_count),
            self._part("cell", "cell", config.cells),
            self._part("", "state", 1),
        ]
        self.kinds = sorted({member.holds for part in self.parts for member in part.members})
        self.per_cell_outputs = [s.c_name for s in outputs(config) if s.each == "cell"]
        self.state_words = sum(part.words for part in self.parts)
        self.state_bytes = sum(
            part.copies * member.elements * member.size
            for part in self.parts
            for member in part.members
        )
        self.trace_words = self.outputs.words + self.state_words

    def _part(self, name: str, struct: str, copies: int) -> Part:
        return Part(name, f"bms_{struct}_t", copies, list(self._members(struct, "")))

    def _members(self, struct: str, path: str) -> Iterator[Member]:
        for kind, name, size, low, high in _MEMBER.findall(self._bodies[struct]):
            if kind in _WHOLE or kind in _FRACTION_BITS:
                count = self._sizes.get(size) or int(size or 1)
                span = (float(low), float(high)) if low else None
                yield Member(path + name, kind, count, bool(size), self._config.arith, span)
            elif not size:
                yield from self._members(kind, f"{path}{name}.")

    @cached_property
    def _places(self) -> dict[str, tuple[Part, Member, int, int]]:
        """By name: the part and the member, the part's first word, and the member's within it."""
        places, start = {}, 0
        for part in (self.outputs, *self.parts):
            owner, at = "out" if part is self.outputs else part.name or "state", 0
            for member in part.members:
                places[f"{owner}.{member.path}"] = part, member, start, at
                at += member.words
            start += part.words
        return places

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def names(self) -> list[str]:
        return list(self._places)

    def raw(self, trace: Words, name: str) -> NDArray[Any]:
        """A member's own integers or floats, by [step, copy, element]."""
        part, member, start, at = self._places[name]
        copies = trace[:, start : start + part.words].reshape(len(trace), part.copies, -1)
        return np.ascontiguousarray(copies[:, :, at : at + member.words], "<i4").view(member.dtype)

    def value(self, trace: Words, name: str) -> Floats:
        """The same as numbers, per unit."""
        member, raw = self._places[name][1], self.raw(trace, name)
        parts = raw.reshape(*raw.shape[:2], member.count, member.parts)
        return np.asarray(parts.sum(axis=3, dtype=float) * member.unit)

    def encode(self, inputs: Inputs) -> Words:
        counts, steps = inputs.counts(), len(inputs.current_a)
        columns = [counts[member.path].reshape(steps, -1) for member in self.inputs.members]
        return np.concatenate(columns, axis=1, dtype=np.int32, casting="unsafe")

    def decode(self, trace: Words) -> Outputs:
        """The outputs, in Python's names and units."""
        found: Outputs = {}
        for signal in outputs(self._config):
            counts = self.raw(trace, f"out.{signal.c_name}")[:, 0]
            values = counts.astype(np.int64) if signal.unit is None else counts / signal.scale
            found[signal.name] = values[:, 0] if signal.each == "pack" else values
        return found


def seed_words(soc: Floats | None) -> Words | None:
    """What `bms_init_soc` is given."""
    return None if soc is None else np.rint(soc * 1e6).astype(np.int32)
