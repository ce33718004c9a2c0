"""The twin as Python users meet it."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bms_codegen.embedded.assemble import build
from bms_codegen.layout import WordLayout, Words
from bms_codegen.program.ir import Place
from bms_codegen.record import RecordFormat, Restored
from bms_codegen.twin.machine import Machine, seed_words
from bms_core.estimator.base import BaseEstimator, Outputs
from bms_core.estimator.config import Config
from bms_core.estimator.inputs import Inputs
from bms_core.estimator.outputs import outputs
from bms_core.support.errors import BmsError


def decode_outputs(config: Config, layout: WordLayout, words: Words) -> Outputs:
    """The outputs in `words`, in Python's names and units."""
    found: Outputs = {}
    fields = [field for field in layout.pack + layout.cell if field.place is Place.OUTPUT]
    for signal in outputs(config):
        counts = np.hstack([layout.raw(words, f) for f in fields if f.name == signal.c_name])
        values = counts.astype(np.int64) if signal.unit is None else counts / signal.scale
        found[signal.name] = values[:, 0] if signal.each == "pack" else values
    return found


class Twin(BaseEstimator):
    """Computes what the config's generated C computes, bit for bit, with no C compiler."""

    def __init__(self, config: Config, soc0: ArrayLike | None = None) -> None:
        super().__init__(config, soc0)
        self._embedded = build(config)
        self._machine = Machine(self._embedded.program, config.cells)
        self._outputs = WordLayout(self._embedded.program, [Place.OUTPUT], config.cells)
        self._started = False

    def _advance(self, inputs: Inputs) -> Outputs:
        words = self._machine.inputs.encode(inputs)
        if not self._started:
            self._machine.start(words[0], seed_words(self._soc0, self.config.cells))
            self._started = True
        return decode_outputs(self.config, self._outputs, self._machine.steps(words, self._outputs))

    @cached_property
    def _record(self) -> RecordFormat:
        if not self.config.firmware.saved_state:
            raise BmsError("the config must set firmware.saved_state")
        return RecordFormat(self._embedded)

    def save(self) -> bytes:
        """The bytes that `bms_save` would write."""
        return self._record.encode(self._state())

    def save_short(self) -> bytes:
        """The bytes that `bms_save_short` would write."""
        return self._record.encode_short(self._state())

    def restore(self, record: bytes) -> bool:
        """As `bms_restore`: False, with the state untouched, if the record cannot be used."""
        return self._take(self._record.decode(record))

    def restore_short(self, record: bytes) -> bool:
        """As `bms_restore_short`."""
        return self._take(self._record.decode_short(record))

    def _state(self) -> Words:
        if not self._started:
            raise BmsError("there is nothing to save before the first step")
        return self._machine.read_state()

    def _take(self, restored: Restored | None) -> bool:
        if restored:
            self._machine.write_state(restored.words)
            if restored.foreign:
                self._machine.carry_over()
            self._started = True
        return restored is not None
