"""Fields as a row of 32-bit words: how inputs, outputs and state travel, and are saved."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms_codegen.program.ir import Field, Kind, Place, Program
from bms_core.estimator.inputs import Inputs
from bms_core.support.numeric import Floats

Words = NDArray[np.int32]


class WordLayout:
    """The pack's fields, then each cell's in turn. A float64 is two words, the low one first."""

    def __init__(self, program: Program, places: Iterable[Place], cells: int) -> None:
        self.cells, self._real = (
            cells,
            np.dtype("float32" if program.arith == "float32" else "float64"),
        )
        chosen = [field for place in places for field in program.fields if field.place is place]
        self.pack = [field for field in chosen if not field.per_cell]
        self.cell = [field for field in chosen if field.per_cell]
        self.pack_words, self.cell_words = (sum(map(self.width, f)) for f in (self.pack, self.cell))
        self.size = self.pack_words + cells * self.cell_words
        self._starts: dict[Field, int] = {}
        at = 0
        for field in self.pack + self.cell:
            self._starts[field] = at
            at += self.width(field)

    def width(self, field: Field) -> int:
        return self._real.itemsize // 4 if field.kind is Kind.REAL else 1

    def positions(self, fields: list[Field]) -> list[tuple[Field, int]]:
        """Each field with its first word, counted from that of the first field."""
        return [(field, self._starts[field] - self._starts[fields[0]]) for field in fields]

    def slots(self) -> Iterator[tuple[Field, int, int]]:
        """Each word's field, its cell, and which of the field's words it is."""
        for cell, fields in [(0, self.pack), *((cell, self.cell) for cell in range(self.cells))]:
            for field in fields:
                for part in range(self.width(field)):
                    yield field, cell, part

    def view(self, words: Words, field: Field, part: int = 0) -> Words:
        """One word of a field in [step, word], as [step, cell]; the pack counts as one cell."""
        start = self._starts[field] + part
        return words[:, start :: self.cell_words] if field.per_cell else words[:, start : start + 1]

    def raw(self, words: Words, field: Field) -> NDArray[Any]:
        """The field's own integers or floats."""
        if self.width(field) == 2:
            halves = np.stack([self.view(words, field, part) for part in (0, 1)], axis=-1)
            return halves.astype("<i4").view("<f8")[..., 0]
        kinds = {Kind.REAL: np.float32, Kind.U32: np.uint32}
        return self.view(words, field).view(kinds.get(field.kind, np.int32))

    def value(self, words: Words, field: Field) -> Floats:
        scaled: Floats = np.multiply(self.raw(words, field), 2.0 ** -(field.frac or 0), dtype=float)
        return scaled

    def encode(self, inputs: Inputs) -> Words:
        words, counts = np.empty((len(inputs.current_a), self.size), np.int32), inputs.counts()
        for field in self.pack + self.cell:
            self.view(words, field)[:] = counts[field.name].reshape(len(words), -1)
        return words
