"""The scenario file: a simulation, an estimator, and cases that vary them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from bms_core.cell.simplify import ModelOptions, simplify
from bms_core.cell.store import cell_path, load_cell
from bms_core.estimator.config import DEFAULT_CELL, Config
from bms_core.estimator.discrete import discretise
from bms_core.estimator.filters import FILTERS, Filter
from bms_core.plant.description import Simulation
from bms_core.support.documents import Section, read_toml, validate
from bms_core.support.errors import BmsError
from bms_core.support.files import StrPath

Figure = Literal[
    "rmse", "mean_error", "settled_rmse", "settled_max", "late_max", "converge_s", "difference"
]

# Keys of the embedded documents that a scenario sets itself, and why.
_RESERVED = {
    "simulation": {"seed": "give seeds", "cells": "a scenario runs one cell"},
    "estimator": {
        "filter": "give filters",
        "cells": "a scenario runs one cell",
        "dt_s": "the step is the simulation's",
        "arith": "a scenario runs the reference",
    },
}


class NoiseStep(Section):
    """From this share of the run on, current and voltage are noisier by `factor`."""

    at_share: float = Field(ge=0, le=1)
    factor: float = Field(ge=0, le=100)


class Case(Section):
    """`simulation` and `estimator` merge into the file's. `soc0` is the filter's start."""

    name: str = Field(min_length=1, max_length=100)
    filters: list[Filter] = Field(min_length=1, max_length=len(FILTERS))
    soc0: float | None = Field(None, ge=0, le=1)
    figures: list[Figure] = Field(["rmse"])
    published: dict[Figure, dict[Filter, NonNegativeFloat]] = Field(default_factory=dict)
    simulation: dict[str, Any] = Field(default_factory=dict)
    estimator: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_published(self) -> Self:
        if not self.figures and not self.published:
            raise ValueError("figures: name at least one")
        for figure, values in self.published.items():
            if stray := sorted(set(values) - set(self.filters)):
                raise ValueError(f"published.{figure}: {stray[0]} is not among the filters")
        return self


class ScenarioFile(Section):
    format_version: Literal[1] = 1
    source: str = Field("", max_length=2000)
    stand_in: str = Field("", max_length=2000)
    seeds: list[Annotated[int, Field(ge=0)]] = Field([0], min_length=1, max_length=1000)
    noise_step: NoiseStep | None = None
    plant_model: ModelOptions = ModelOptions()
    simulation: dict[str, Any] = Field(default_factory=dict)
    estimator: dict[str, Any] = Field(default_factory=dict)
    case: list[Case] = Field(min_length=1, max_length=1000)


@dataclass(frozen=True, eq=False)
class Experiment:
    """A case that is ready to run, with a config per filter. Error messages start with `place`."""

    place: str
    case: Case
    simulation: Simulation
    configs: tuple[Config, ...]


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    file: ScenarioFile
    experiments: tuple[Experiment, ...]


def load_scenario(path: StrPath) -> Scenario:
    """Paths in the file start at its folder."""
    path = Path(path)
    file = validate(ScenarioFile, read_toml(path), path)
    experiments = tuple(
        _experiment(file, case, path.parent, f"{path}: case[{number}]")
        for number, case in enumerate(file.case, 1)
    )
    return Scenario(path.stem, file, experiments)


def _experiment(file: ScenarioFile, case: Case, folder: Path, place: str) -> Experiment:
    plant_keys = _merged(file.simulation, case.simulation)
    filter_keys = _merged(file.estimator, case.estimator)
    # The filter gets the plant's cell unless it names another.
    filter_keys.setdefault("cell", plant_keys.setdefault("cell", DEFAULT_CELL))
    for table, keys in ("simulation", plant_keys), ("estimator", filter_keys):
        _prepare(table, keys, folder, place)
    simulation = validate(Simulation, plant_keys, f"{place}: simulation").located(folder)
    filter_keys["dt_s"] = simulation.dt_s
    configs = tuple(
        validate(Config, filter_keys | {"filter": name}, f"{place}: estimator")
        for name in dict.fromkeys(case.filters)
    )
    try:
        simulation = simulation.replace(cell=simplify(simulation.cell, file.plant_model))
        for config in configs:
            discretise(config)
    except BmsError as error:
        raise BmsError(f"{place}: {error}") from None
    return Experiment(place, case, simulation, configs)


def _prepare(table: str, keys: dict[str, Any], folder: Path, place: str) -> None:
    for key, reason in _RESERVED[table].items():
        if key in keys:
            raise BmsError(f"{place}: {table}.{key}: not allowed here; {reason}")
    keys["cells"] = 1
    if isinstance(keys["cell"], str):
        try:
            keys["cell"] = load_cell(cell_path(keys["cell"], folder))
        except BmsError as error:
            raise BmsError(f"{place}: {table}.cell: {error}") from None


def _merged(table: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables merge; anything else, lists included, is replaced."""
    return table | {
        key: _merged(table[key], value)
        if isinstance(value, dict) and isinstance(table.get(key), dict)
        else value
        for key, value in changes.items()
    }
