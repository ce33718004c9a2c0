"""A step program with its memory, driven by words as the generated C is."""

import numpy as np
from numpy.typing import NDArray

from bms_codegen.layout import WordLayout, Words
from bms_codegen.program.ir import Kind, Place, Program
from bms_codegen.twin import interpreter
from bms_codegen.twin.assembler import Assembler
from bms_core.support.numeric import Floats

_NO_WORDS = np.zeros((0, 2), np.int32)


def seed_words(soc: Floats | None, cells: int) -> Words:
    """What `init_soc` is given."""
    return np.full(cells, -1, np.int32) if soc is None else np.rint(soc * 1e6).astype(np.int32)


class Machine:
    def __init__(self, program: Program, cells: int) -> None:
        self._program, self._cells, self._single = program, cells, program.arith == "float32"
        self._image = image = Assembler(program, cells)
        self.inputs = WordLayout(program, [Place.INPUT], cells)
        self.state = WordLayout(program, [Place.STATE], cells)
        self._input_map = np.array(
            [
                (image.fields[f] + cell, 1 if f.per_cell else cells)
                for f, cell, _ in self.inputs.slots()
            ],
            np.int32,
        )
        self._maps: dict[WordLayout, NDArray[np.int32]] = {}

    def _map(self, layout: WordLayout) -> NDArray[np.int32]:
        if layout not in self._maps:
            rows = []
            for field, cell, part in layout.slots():
                single = self._single and field.kind is Kind.REAL
                rows.append(
                    (self._image.fields[field] + cell, interpreter.FLOAT32_BITS if single else part)
                )
            self._maps[layout] = np.array(rows, np.int32)
        return self._maps[layout]

    def _run(self, entry: str | None, inputs: Words | None, layout: WordLayout | None) -> Words:
        image = self._image
        rows = np.zeros((1, 0), np.int32) if inputs is None else inputs
        outputs = np.empty((len(rows), layout.size if layout else 0), np.int32)
        interpreter.run(
            image.code[entry] if entry else np.zeros((0, 6), np.int32),
            image.registers,
            image.registers.view(np.float64),
            image.tables,
            image.tables.view(np.float64),
            self._single,
            self._cells,
            rows,
            _NO_WORDS if inputs is None else self._input_map,
            outputs,
            self._map(layout) if layout else _NO_WORDS,
        )
        return outputs

    def start(self, first: Words, soc_ppm: Words) -> None:
        (given,) = self._program.members(Place.ARGUMENT, per_cell=True)
        self._image.registers[self._image.fields[given] :][: self._cells] = soc_ppm
        self._run("start", first[None].copy(), None)

    def carry_over(self) -> None:
        self._run("carry_over", None, None)

    def steps(self, inputs: Words, layout: WordLayout) -> Words:
        """Returns the layout's words after each step."""
        return self._run("step", inputs, layout)

    def read_state(self) -> Words:
        return self._run(None, None, self.state).ravel()

    def write_state(self, words: Words) -> None:
        for field in self.state.pack + self.state.cell:
            registers = self._image.registers.view(
                np.float64 if field.kind is Kind.REAL else np.int64
            )
            registers[self._image.fields[field] :][: self._cells] = self.state.raw(
                words[None], field
            )[0]
