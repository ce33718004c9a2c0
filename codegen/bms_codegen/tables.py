"""The model's tables as the C's data: 16-bit entries, or the members of a calibration."""

from typing import NamedTuple

import numpy as np

from bms_codegen.calibration import Entry
from bms_codegen.literals import Literals, rows
from bms_core.cell.tables import Grid
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.storage import LARGEST_ENTRY, entries_of
from bms_core.support.numeric import Floats

GAIN_UNIT = 32.0
_TEMPERATURE_UNIT_C, _LOAD_UNIT_C = 64.0, 16.0
_GAINS = "error_noise_gain", "error_state_gain", "slope_error"
# A table's name in C, where that is not its column's name less the unit.
_NAMES = {"soc": "rested_soc", "cv_s": "cv_time"}
_PER_PAIR = {
    "rc_r": "r{}_ohm",
    "rc_rate": "rc{}_rate_per_s",
    "start_r": "rc{}_start_ohm",
    "start_sigma": "rc{}_start_v",
}


class Array(NamedTuple):
    type: str
    name: str
    size: int
    text: str


def varying(table: Floats) -> Floats:
    """A table over only the axes that it varies along."""
    return table[
        : None if np.ptp(table, axis=0).any() else 1, : None if np.ptp(table, axis=1).any() else 1
    ]


def fading_times_s(model: DiscreteModel) -> dict[str, float]:
    """Of all that fades over time."""
    times_s = {state.name: state.fade_time_s for state in model.states}
    times_s |= {"misfit": model.life.misfit_time_s} if model.config.filter_spec.two_rates else {}
    return {name: time_s for name, time_s in times_s.items() if np.isfinite(time_s)}


class Tables:
    """The initialisers of `arrays`, `grids` and `tables`, by their names in C."""

    def __init__(self, model: DiscreteModel, literals: Literals, calibration: list[Entry]) -> None:
        self._model, self._literals = model, literals
        self._calibration = {entry.sets: entry for entry in calibration}
        self._columns = {name: t for grid in model.grids for name, t in grid.columns.items()}
        self._columns |= {name: np.full((1, 1), value) for name, value in self._settings().items()}
        self.arrays: list[Array] = []
        self.grids = {name: self._grid(name, grid) for name, grid in model.grids._asdict().items()}
        self.tables: dict[str, tuple[str, str]] = {}  # each with a note of its values
        left, pairs = dict.fromkeys(self._columns), range(1, model.rc_pairs + 1)
        for name, pattern in _PER_PAIR.items():
            columns = [pattern.format(pair) for pair in pairs]
            listed = "".join(f"    {self._table(c)}, /* {self._note(c)} */\n" for c in columns)
            self.tables[f"{name}_table[RC_PAIRS]"] = f"{{\n{listed}}}", ""
            left = {column: None for column in left if column not in columns}
        for column in left:
            stem = (
                column.rpartition("_")[0] if column.endswith(("_v", "_a", "_ohm", "_s")) else column
            )
            suffix = "" if column in self._settings() else "_table"
            self.tables[_NAMES.get(column, stem) + suffix] = self._table(column), self._note(column)

    def _settings(self) -> dict[str, float]:
        """Single numbers that a calibration may hold."""
        model = self._model
        rates = {f"{name}_rate": 1 / time_s for name, time_s in fading_times_s(model).items()}
        sigmas = {"initial_soc_sigma": model.states[0].sigma}
        sigmas["hysteresis_sigma"] = model.hysteresis_sigma
        return rates | sigmas | {"slope_error": model.slope_error}

    def unit(self, column: str) -> float:
        """What 1 stands for in C. Rates and times leave room for a calibration to double them."""
        if column.startswith("tau") or column.endswith(("_rate", "_rate_per_s")):
            return 2 * float(self._columns[column].max())
        return GAIN_UNIT if column in _GAINS else self._model.bases.of_column(column)

    def _note(self, column: str) -> str:
        """Its values as the cell file would give them. The name ends in their unit."""
        table = self._columns[column]
        ends = dict.fromkeys(f"{end:.4g}" for end in (table.min(), table.max()))
        return f"{column}: {' to '.join(ends)}"

    def _array(self, type_name: str, stem: str, lines: list[list[str]]) -> str:
        """Equal arrays are kept once, under the first one's name."""
        text = "\n".join(map(rows, lines))
        for array in self.arrays:
            if (array.type, array.text) == (type_name, text):
                return array.name
        self.arrays.append(Array(type_name, stem, sum(map(len, lines)), text))
        return stem

    def _axis(self, stem: str, points: Floats, is_used: bool) -> str:
        value, span = self._literals.value, points[-1] - points[0]
        if not is_used:
            return f"{{NULL, {value(0)}, {value(0)}, 0}}"
        if span > 1 / 7 and np.allclose(np.diff(points), span / (len(points) - 1), 1e-12, 0):
            return f"{{NULL, {value(points[0])}, {value(1 / span)}, {len(points) - 1}}}"
        name = self._array("value_t", f"{stem}_points", [list(map(value, points))])
        return f"{{{name}, {value(0)}, {value(0)}, {len(points) - 1}}}"

    def _grid(self, name: str, grid: Grid) -> str:
        unit = {"inverse_ocv": self._model.bases.voltage_v, "gauge": _LOAD_UNIT_C}.get(name, 1.0)
        shapes = [(1, 1), *(varying(table).shape for table in grid.columns.values())]
        shapes += [e.shape for key, e in self._calibration.items() if key in grid.columns]
        temperatures, socs = np.max(shapes, axis=0)
        along = self._axis(name, grid.soc / unit, socs > 1)
        warmth = grid.temperature_c / _TEMPERATURE_UNIT_C
        across = self._axis(f"{name}_temperature", warmth, temperatures > 1)
        return f"{{\n    {along},\n    {across},\n}}"

    def _table(self, column: str) -> str:
        table, value = varying(self._columns[column]) / self.unit(column), self._literals.value
        entry = self._calibration.get(column)
        temperatures, socs = entry.shape if entry else table.shape
        strides = f"{int(socs > 1)}, {socs * (temperatures > 1)}"
        if entry:
            return f"{{{self._member(column, entry)}, {strides}}}"
        if self._calibration:
            name = self._array("value_t", f"{column}_entries", [list(map(value, r)) for r in table])
            ends = f"{value(table.min())}, {value(table.max())}"
            return f"{{{name}, 0u, {ends}, {value(0)}, {self._literals.scale(1)}, {strides}}}"
        entries, least, step = entries_of(table)
        name = "NULL"
        if table.size > 1:
            lines = [[f"{count:.0f}" for count in row] for row in entries]
            name = self._array("uint16_t", f"{column}_entries", lines)
        return f"{{{name}, {value(least)}, {value(step * (LARGEST_ENTRY + 1))}, {strides}}}"

    def _member(self, column: str, entry: Entry) -> str:
        """Fixed point reads a count as 2^-28."""
        literals, most = self._literals, self._model.bases.most(column) / entry.effect
        ends = (min(max(end, -most), most) / entry.count_is for end in (entry.low, entry.high))
        count = entry.count_is * (2.0**28 if entry.scaling else 1.0)
        scale = literals.scale(count * entry.effect / self.unit(column))
        place = f"NULL, offsetof(bms_calibration_t, {entry.name})"
        zero = literals.value(entry.zero_is / self.unit(column))
        return f"{place},\n    {', '.join(map(literals.entry, ends))},\n    {zero}, {scale}"
