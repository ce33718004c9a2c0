"""Look-ups, each a C function that every routine shares.

A column is stored over only the axes that it varies along, or is folded to a constant.
"""

from itertools import product

import numpy as np

from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import ZERO, Expr, Number
from bms_codegen.program.ir import Column, Field, Function, Place
from bms_core.cell.tables import Grid
from bms_core.estimator.discrete import DiscreteModel
from bms_core.estimator.gauge import MAX_LOAD_C
from bms_core.support.numeric import Floats

TEMPERATURE_RANGE_MDEGC = -100_000, 200_000  # no table reaches further
_UNITS = {"v": "V", "ohm": "ohm", "s": "s", "a": "A"}
_GRIDS = ["ocv", "inverse_ocv", "energy", "impedance", "hysteresis", "error", "noise", "start"]
_GRIDS += ["gauge", "current_limits"]

_Axes = dict[str, Floats]  # by "soc", "voltage" or "load", then by "temperature"


def _unit(column: str) -> str:
    return "1/s" if column.endswith("per_s") else _UNITS.get(column.rpartition("_")[2], "")


class Tables:
    """Voltages are relative to `middle_v`, which spares three bits in every arithmetic."""

    def __init__(self, b: Builder, model: DiscreteModel, soc_room: float) -> None:
        """SOC is passed in the state's own scaling, which follows from `soc_room`."""
        self._b, self._calibrated = b, model.config.firmware.calibration
        ocv_v = model.ocv.columns["ocv_v"]
        self.middle_uv = round((ocv_v.min() + ocv_v.max()) / 2 * 1e3) * 1000
        self.middle_v = self.middle_uv / 1e6
        grids: dict[str, Grid] = {name: getattr(model, name) for name in _GRIDS}
        grids["ocv"] = model.ocv.holding(**model.ocv.columns | {"ocv_v": ocv_v - self.middle_v})
        inverse, rest_v = model.inverse_ocv, model.inverse_ocv.soc - self.middle_v
        grids["inverse_ocv"] = Grid(rest_v, inverse.temperature_c, inverse.columns)
        self._owners = {
            column: (name, grid) for name, grid in grids.items() for column in grid.columns
        }
        self._locators: dict[tuple[tuple[float, ...], ...], str] = {}
        self._axes = {column: self._axes_of(column) for column in self._owners}

        def real(name: str, low: float, high: float, unit: str, room: float) -> Field:
            return b.real_field(name, Place.SCRATCH, False, low, high, unit, room=room)

        self._formats = {
            "soc": real("soc", 0, 1, "", soc_room),
            "voltage": real("voltage", rest_v[0], rest_v[-1], "V", 2 * np.abs(rest_v).max()),
            "load": real("load", 0, MAX_LOAD_C, "C", 0),
            "temperature": b.field(
                "temperature_mdegC", Place.SCRATCH, False, TEMPERATURE_RANGE_MDEGC, ""
            ),
        }
        if model.config.pack.bar_delta:  # the mean cell's temperature is no whole number
            self._formats["temperature"] = real("temperature", -101, 201, "degC", 0)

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
        return self._constant("settings", name, value, (value / 2, min(2 * value, at_most)))

    def look_up(self, column: str, soc: Number, temperature_c: Number, name: str = "") -> Expr:
        """The inverse OCV takes the voltage in place of SOC, and the gauge the C-rate."""
        b, (table, grid), axes = self._b, self._owners[column], self._axes[column]
        if not axes:
            return self._constant(table, column, grid.columns[column][0, 0], self.span(column))
        function = self._look_up_function(table, axes)
        arguments = [
            self._argument(axis, temperature_c if axis == "temperature" else soc) for axis in axes
        ]
        value = b.call(name or table, function, *arguments)[column]
        return b.let(name or column, value, _unit(column))

    def _axes_of(self, column: str) -> _Axes:
        table, grid = self._owners[column]
        varies = [np.ptp(grid.columns[column], axis=axis).any() for axis in (1, 0)]
        names = {"inverse_ocv": "voltage", "gauge": "load"}.get(table, "soc"), "temperature"
        both = zip(names, (grid.soc, grid.temperature_c), varies, strict=True)
        return {name: points for name, points, used in both if used}

    def _argument(self, axis: str, value: Number) -> Number:
        return value * 1000 if self._formats[axis].frac is None else value

    def _constant(self, table: str, name: str, value: float, span: tuple[float, float]) -> Expr:
        if not (self._calibrated and value):
            return Expr.of(value)
        column = self._column(table, name, np.array([value]), span)
        column.axes = {}
        return self._b.blend(name, column, Expr.of(0), {0: Expr.of(1)})

    def _column(self, table: str, name: str, values: Floats, span: tuple[float, float]) -> Column:
        columns = self._b.columns
        if (table, name) not in columns:
            columns[table, name] = self._b.column(table, name, values.ravel(), *span, _unit(name))
        return columns[table, name]

    def _look_up_function(self, table: str, axes: _Axes) -> Function:
        """It gives every column of the table that has these axes."""
        b, stored_as = self._b, f"{table}_by_{'_'.join(axes)}"
        siblings = [column for column, (owner, _) in self._owners.items() if owner == table]
        columns = [column for column in siblings if list(self._axes[column]) == list(axes)]
        alone = all(column in columns or not self._axes[column] for column in siblings)

        def body(*arguments: Expr) -> dict[str, Expr]:
            weights = b.call("point", self._locator(axes), *arguments)
            row, found = weights.pop("row", ZERO), {}
            for column in columns:
                values = self._owners[column][1].columns[column]
                values = values[: None if "temperature" in axes else 1]
                values = values[:, : 1 if list(axes) == ["temperature"] else None]
                stored = self._column(stored_as, column, values, self.span(column))
                stored.labels = _labels(axes, self.middle_v)
                if self._calibrated:
                    stored.axes = {name: points.tolist() for name, points in axes.items()}
                found[column] = b.blend(
                    column, stored, row, dict(zip(_corners(axes), weights.values(), strict=True))
                )
            return found

        name, note = f"look_up_{table if alone else stored_as}", f"Interpolate {stored_as}."
        return b.function(name, note, [self._formats[axis] for axis in axes], body)

    def _locator(self, axes: _Axes) -> Function:
        """It gives a point's row and its corners' weights. Tables with equal axes share it."""
        b, key = self._b, tuple(tuple(points) for points in axes.values())
        name = "locate_" + "_".join(f"{axis}_{len(points)}" for axis, points in axes.items())
        taken = sum(other.partition("_variant")[0] == name for other in self._locators.values())
        name = self._locators.setdefault(key, name + f"_variant_{taken + 1}" * bool(taken))

        def on_one_axis(value: Expr) -> dict[str, Expr]:
            ((axis, points),) = axes.items()
            in_unit = value * 1e-3 if self._formats[axis].frac is None else value
            return dict(
                zip(("row", "lower", "upper"), b.locate(axis, in_unit, points), strict=True)
            )

        def on_two_axes(*values: Expr) -> dict[str, Expr]:
            across, down = (
                b.call(f"by_{axis}", self._locator({axis: points}), value)
                for (axis, points), value in zip(axes.items(), values, strict=True)
            )
            # An axis of one segment gives no row.
            row = down.get("row", ZERO) * _row_length(axes) + across.get("row", ZERO)
            found = {"row": b.let("row", row)}
            for warmth, level in (("cold", "lower"), ("warm", "upper")):
                for side in ("lower", "upper"):
                    corner = f"{warmth}_{side}"
                    found[corner] = b.share(corner, down[level], across[side])
            return found

        note = "The table's row at or below a point, and the weight of each corner around it."
        body = on_one_axis if len(axes) == 1 else on_two_axes
        return b.function(name, note, [self._formats[axis] for axis in axes], body)


def _labels(axes: _Axes, middle_v: float) -> list[str]:
    """In the rows' order, in which the first axis varies fastest."""
    formats = {
        "soc": "SOC {:.3g}",
        "voltage": "{:.4g} V",
        "load": "{:.3g} C",
        "temperature": "{:g} degC",
    }
    each = [
        [formats[axis].format(point + middle_v * (axis == "voltage")) for point in points]
        for axis, points in axes.items()
    ]
    return [", ".join(labels) for labels in product(*reversed(each))]


def _corners(axes: _Axes) -> list[int]:
    """Each corner's offset from the row, in the order of the locator's weights."""
    return [0, 1] if len(axes) == 1 else [0, 1, _row_length(axes), _row_length(axes) + 1]


def _row_length(axes: _Axes) -> int:
    return len(next(iter(axes.values())))
