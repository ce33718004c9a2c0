"""The twin, restored from a unit's record: what it holds, and a start for the unit's log."""

from pathlib import Path
from typing import Any

import numpy as np

from bms_codegen.layout import Layout, Words
from bms_codegen.record_file import Record
from bms_codegen.twin import Twin
from bms_core.estimator.config import Config
from bms_core.estimator.discrete import discretise
from bms_core.estimator.outputs import outputs
from bms_core.estimator.status import Status
from bms_core.support.errors import BmsError

_CARRIED = "soc", "soc_sigma", "soh_capacity", "soh_resistance"  # of each cell, in ppm


class Replay(Twin):
    """It has taken the record as the firmware does."""

    def __init__(self, config: Config, record: Record, source: Path) -> None:
        if record.cells != config.cells:
            raise BmsError(
                f"{source}: is a record of {record.cells} cells, but the estimator has"
                f" {config.cells}, and would refuse it"
            )
        if not config.firmware.saved_state:
            raise BmsError(f"{source}: cannot be restored with firmware.saved_state = false")
        super().__init__(config)
        if not self._restore(record.data, record.is_short):
            raise BmsError(
                f"{source}: its checksums are right, but a value is out of its range, so the"
                " firmware would refuse it; the state was overwritten before it was saved"
            )
        self.record, self._restored = record, Record(self.save())
        self.is_whole = record.has_layout_of(self._restored)

    def run_on(self) -> None:
        """As a unit that saved its whole state, and did not restore it."""
        layout = self._machine.layout
        if not layout.raw(_as_trace(layout, self.record.state), "state.is_restored").item():
            self._machine.run_on()

    def contents(self) -> dict[str, Any]:
        """What the record says, in Python's names and units: `pack`, and each of `cells`."""
        record = self.record
        # A restore widens the sigmas of carried words, so those are read where they are not packed.
        shown, *words = (
            self._restored if record.is_short and record.version > 1 else record
        ).carried
        cells: list[dict[str, Any]] = [
            {name: ppm / 1e6 for name, ppm in zip(_CARRIED, words[4 * at :], strict=False)}
            for at in range(record.cells)
        ]
        pack: dict[str, Any] = {"display_soc": shown / 1e6 if shown >= 0 else None}
        if record.has_later_words:
            cycles, _, cycle_ppm, _, _ = words[-5:]
            pack["cycles"] = cycles + cycle_ppm / 1e6
        if self.is_whole or (record.is_short and record.version > 1):
            self._add_state(pack, cells)
        return {"pack": pack, "cells": cells}

    def _add_state(self, pack: dict[str, Any], cells: list[dict[str, Any]]) -> None:
        layout, model = self._machine.layout, discretise(self.config)
        trace = _as_trace(layout, self._restored.state)

        def by_cell(name: str, values: Any) -> None:
            """With bar-delta, one filter serves every cell."""
            for cell, value in zip(cells, np.resize(values, len(cells)).tolist(), strict=True):
                cell.setdefault(name, value)

        x = layout.value(trace, "filter.model.kalman.x")[0]
        for state, values in zip(model.states, x.T, strict=True):
            if state.name in ("hysteresis", "voltage_bias"):
                name = state.name + "_v" * (state.unit == "V")
                by_cell(name, values * model.bases.of_state(state))
        if "state.current_bias" in layout:
            unit_a = model.bases.of_state(model.states[model.index("current_bias")])
            pack["current_offset_a"] = layout.value(trace, "state.current_bias").item() * unit_a
        if not self.is_whole:
            return
        for signal in outputs(self.config):
            scale = signal.scale if signal.unit is not None else 1
            if (name := f"filter.held.{signal.c_name}") in layout:
                by_cell(signal.name, layout.raw(trace, name) / scale)
            elif (name := f"state.gauge.{signal.c_name}") in layout:
                pack[signal.name] = layout.raw(trace, name).item() / scale
        by_cell(
            "predicted_voltage_v", layout.value(trace, "cell.predicted") * model.bases.voltage_v
        )
        if "cell.check.voltage_uV" in layout:
            by_cell("last_usable_voltage_v", layout.raw(trace, "cell.check.voltage_uV") / 1e6)
        by_cell("temperature_c", layout.raw(trace, "cell.temperature_mdegC") / 1e3)
        for cell, status in zip(cells, layout.raw(trace, "cell.status").ravel(), strict=True):
            cell["status"] = [flag.name for flag in Status if flag & int(status)]


def _as_trace(layout: Layout, state: bytes) -> Words:
    """A long record has the words of a trace's row, but only a byte for each bool."""
    is_bool = [
        member.size == 1
        for part in layout.parts
        for member in part.members * part.copies
        for _ in range(member.words)
    ]
    is_held = np.ones((len(is_bool), 4), bool)
    is_held[is_bool, 1:] = False
    row = np.zeros((layout.trace_words, 4), np.uint8)
    row[layout.outputs.words :][is_held] = np.frombuffer(state, np.uint8, is_held.sum())
    return row.view("<i4").reshape(1, -1)
