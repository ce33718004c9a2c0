"""Look-ups. A column is stored over only the axes that it varies along, or folded to a constant."""

import numpy as np

from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import Expr, Number
from bms_codegen.program.ir import Column
from bms_core.cell.tables import Grid
from bms_core.estimator.discrete import DiscreteModel
from bms_core.support.numeric import Floats

_UNITS = {"v": "V", "ohm": "ohm", "s": "s"}
_GRIDS = ("ocv", "inverse_ocv", "energy", "impedance", "hysteresis", "error", "noise", "start")


def _unit(column: str) -> str:
    return "1/s" if column.endswith("per_s") else _UNITS.get(column.rpartition("_")[2], "")


class Tables:
    """Voltages are relative to `middle_v`, which spares three bits in every arithmetic."""

    def __init__(self, b: Builder, model: DiscreteModel) -> None:
        self._b, self._calibrated = b, model.config.firmware.calibration
        ocv_v = model.ocv.columns["ocv_v"]
        self.middle_uv = round((ocv_v.min() + ocv_v.max()) / 2 * 1e3) * 1000
        self.middle_v = self.middle_uv / 1e6
        grids: dict[str, Grid] = {name: getattr(model, name) for name in _GRIDS}
        grids["ocv"] = model.ocv.holding(**model.ocv.columns | {"ocv_v": ocv_v - self.middle_v})
        inverse = model.inverse_ocv
        grids["inverse_ocv"] = Grid(
            inverse.soc - self.middle_v, inverse.temperature_c, inverse.columns
        )
        self._owners = {
            column: (name, grid) for name, grid in grids.items() for column in grid.columns
        }

    def span(self, column: str) -> tuple[float, float]:
        """What a column's entries can be. Calibration gets room to change them."""
        values = self._owners[column][1].columns[column]
        low, high = float(values.min()), float(values.max())
        if not self._calibrated or column == "soc":
            return low, high
        if column == "ocv_v":
            return low - (high - low) / 4, high + (high - low) / 4
        if column.endswith("decay"):
            return low / 2, min(2 * high, 1.0)
        if column == "r0_charge_extra_ohm":
            return -2 * max(-low, high), 2 * max(-low, high)
        return low / 2, 2 * high

    def setting(self, name: str, value: float, at_most: float) -> Expr:
        """A tuning value that is a constant, unless it is to be calibrated."""
        if not (self._calibrated and value):
            return Expr.of(value)
        column = self._column(
            "settings", name, np.array([value]), (value / 2, min(2 * value, at_most))
        )
        column.axes = {}
        return self._b.blend(name, column, Expr.of(0), {0: Expr.of(1)})

    def _column(self, table: str, name: str, values: Floats, span: tuple[float, float]) -> Column:
        columns = self._b.columns
        if (table, name) not in columns:
            columns[table, name] = self._b.column(table, name, values.ravel(), *span, _unit(name))
        return columns[table, name]

    def look_up(self, column: str, soc: Number, temperature_c: Number, label: str = "") -> Expr:
        """`label` tells apart the names of look-ups at different points in one routine."""
        b, (table, grid) = self._b, self._owners[column]
        soc, temperature_c = Expr.of(soc), Expr.of(temperature_c)
        derived = False
        if soc.constant is not None and len(grid.soc) > 1:
            grid, table, derived = (
                grid.resampled(soc.constant, grid.temperature_c),
                f"middle_{table}",
                True,
            )
        if temperature_c.constant is not None and len(grid.temperature_c) > 1:
            grid, table, derived = (
                grid.resampled(grid.soc, temperature_c.constant),
                f"room_{table}",
                True,
            )
        values = grid.columns[column]
        calibrated = self._calibrated and not derived and values.any()
        by_temperature, by_soc = (np.ptp(values, axis=axis).any() for axis in (0, 1))
        if not (by_soc or by_temperature or calibrated):
            return Expr.of(values[0, 0])

        row, weights, axes = Expr.of(0), {0: Expr.of(1)}, {}
        place = label + ("voltage" if column == "soc" else "soc")
        if by_soc:
            row, weights[0], weights[1] = b.locate(place, soc, grid.soc)
            axes["voltage" if column == "soc" else "soc"] = grid.soc.tolist()
        if by_temperature:
            level, cold, warm = b.locate("temperature", temperature_c, grid.temperature_c)
            stride, axes["temperature"] = (
                len(grid.soc) if by_soc else 1,
                grid.temperature_c.tolist(),
            )
            row = b.let(f"{label}{table}_row", level * stride + row)
            weights = {
                offset + step: b.share(f"{label}weight_{warmth}_{side}", near, weight)
                if by_soc
                else near
                for step, warmth, near in ((0, "cold", cold), (stride, "warm", warm))
                for (offset, weight), side in zip(weights.items(), ("low", "high"), strict=False)
            }
        values = values[: None if by_temperature else 1, : None if by_soc else 1]
        table = f"{table}_by_{'_'.join(axes)}" if axes else table
        stored = self._column(table, column, values, self.span(column))
        stored.axes = axes if calibrated else None
        return b.blend(label + column, stored, row, weights)
