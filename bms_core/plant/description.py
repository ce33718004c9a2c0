"""The simulation file: a module, its sensors and a chain of loads."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from bms_core.cell.schema import Cell
from bms_core.cell.store import load_cell
from bms_core.estimator.config import MAX_CELLS, cell_file
from bms_core.plant.loads import Load
from bms_core.plant.options import PlantOptions, Sensors
from bms_core.support.documents import Section, read_toml, validate
from bms_core.support.files import StrPath, named_in_document


class Simulation(Section):
    """The loads run in order, `repeat` times over, for at most `duration_s`."""

    format_version: Literal[1] = 1
    cells: int = Field(default=6, ge=1, le=MAX_CELLS)
    dt_s: float = Field(default=1.0, ge=0.001, le=3600)
    seed: int = Field(default=0, ge=0)
    repeat: int = Field(default=1, ge=1, le=10**6)
    duration_s: float | None = Field(default=None, gt=0, le=1e10)
    plant: PlantOptions = PlantOptions()
    sensors: Sensors = Sensors()
    load: list[Load] = Field(default=[Load(kind="dst")], min_length=1, max_length=1000)
    cell: Cell

    def _per_cell_values(self) -> Iterator[tuple[str, object, int]]:
        for key, value in self.plant:
            yield f"plant.{key}", value, self.cells
        for name, sensor in self.sensors:
            channels = 1 if name == "current_a" else self.cells
            yield f"sensors.{name}.gain_error", sensor.gain_error, channels
            yield f"sensors.{name}.bias", sensor.bias, channels
            for number, change in enumerate(sensor.changes, 1):
                yield f"sensors.{name}.changes[{number}].bias", change.bias, channels

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        for key, value, wanted in self._per_cell_values():
            if isinstance(value, list) and len(value) not in (1, wanted):
                per_cell = f", or one per cell ({wanted})" * (wanted > 1)
                raise ValueError(f"{key}: give one value{per_cell}; got {len(value)}")
        return self

    def located(self, folder: Path) -> Self:
        """With the loads' files taken relative to `folder`, for a document that embeds this."""
        return self.replace(
            load=[
                load.replace(file=str(named_in_document(folder, load.file))) if load.file else load
                for load in self.load
            ]
        )


def load_simulation(path: StrPath | None = None, **overrides: Any) -> Simulation:
    """Load a simulation file, or the defaults. Paths in a file start at its folder.

    Keywords replace its keys, dicts merge into its tables, and None leaves a key alone.
    `cell` may be a built-in name, a path or a `Cell`.
    """
    data = read_toml(Path(path)) if path else {}
    cell = overrides.pop("cell", None)
    if not isinstance(cell, Cell):
        source = cell_file(path, cell)
        cell = load_cell(source) if source else data["cell"]
    if path:
        saved = validate(Simulation, data | {"cell": cell}, path).located(Path(path).parent)
        data["load"], cell = saved.load, saved.cell
    return validate(Simulation, _merged(data, overrides) | {"cell": cell}, "options")


def _merged(table: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(table)
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(table.get(key, {}), dict):
            merged[key] = _merged(table.get(key, {}), value)
        elif value is not None:
            merged[key] = value
    return merged
