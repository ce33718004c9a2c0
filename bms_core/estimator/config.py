"""The estimator config: which filter runs on which cell, how often and in what arithmetic."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from bms_core.cell.schema import Cell, Tuning
from bms_core.cell.simplify import ModelOptions, simplify
from bms_core.cell.store import cell_path, load_cell
from bms_core.estimator.filters import FILTERS, Filter, FilterSpec, Learning
from bms_core.estimator.options import (
    AdaptOptions,
    BiasOptions,
    FirmwareOptions,
    PackOptions,
    PowerOptions,
    UkfOptions,
)
from bms_core.support.documents import Section, read_toml, validate
from bms_core.support.errors import BmsError
from bms_core.support.files import StrPath

DEFAULT_CELL = "panasonic-18650pf"
MAX_CELLS = 1024


class Config(Section):
    """Everything that defines an estimator, in Python and in C."""

    format_version: Literal[1] = 1
    cells: int = Field(6, ge=1, le=MAX_CELLS)
    dt_s: float = Field(0.2, ge=0.001, le=60)
    filter: Filter = "ekf"
    arith: Literal["fixed", "float32", "float64"] = "fixed"
    prefix: str = "bms"
    current_range_a: float | None = Field(None, ge=0.001, le=2147)
    ukf: UkfOptions = UkfOptions()
    bias: BiasOptions = BiasOptions()
    adapt: AdaptOptions = AdaptOptions()
    firmware: FirmwareOptions = FirmwareOptions()
    pack: PackOptions = PackOptions()
    power: PowerOptions = PowerOptions()
    model: ModelOptions = ModelOptions()
    tuning: dict[str, Any] = Field(default_factory=dict)
    cell: Cell

    @field_validator("prefix")
    @classmethod
    def _check_prefix(cls, prefix: str) -> str:
        # External names are only significant to 31 characters in C99.
        plain = prefix.isascii() and prefix.isidentifier() and prefix == prefix.lower()
        if not (plain and prefix[0] != "_" and len(prefix) <= 20):
            raise ValueError("must be up to 20 of a-z, 0-9 and _, and start with a letter")
        return prefix

    @model_validator(mode="after")
    def _check_tuning(self) -> Self:
        try:
            self._tuning()
        except BmsError as error:
            raise ValueError(str(error)) from None
        return self

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        needs_voltage = self.bias.current or self.bias.voltage or self.pack.bar_delta
        if needs_voltage and not self.filter_spec.uses_voltage:
            raise ValueError("filter cc ignores the voltage, so it takes no bias or bar_delta")
        if self.filter_spec.learning is Learning.JOINT and self.adapt.every_steps > 1:
            raise ValueError("adapt.every_steps: a joint filter has one rate; use a dual filter")
        pairs = min(len(self.cell.impedance.rc), self.model.rc_pairs or 3)
        for name in self.adapt.parameters:
            if name[-1].isdigit() and int(name[-1]) > pairs:
                raise ValueError(f"adapt.parameters: {name} needs RC pair {name[-1]} of {pairs}")
        return self

    @property
    def filter_spec(self) -> FilterSpec:
        return FILTERS[self.filter]

    def _tuning(self) -> Tuning:
        return validate(Tuning, self.cell.tuning.model_dump() | self.tuning, "tuning")

    def effective_cell(self) -> Cell:
        """The cell as the estimator sees it, after `tuning` and `model`."""
        return simplify(self.cell.replace(tuning=self._tuning()), self.model)


def load_config(path: StrPath | None = None, **overrides: Any) -> Config:
    """Load a config file, or the defaults. Keywords replace its keys; None leaves one alone.

    `cell` may be a built-in name, a path or a `Cell`.
    """
    data = read_toml(Path(path)) if path else {}
    if "ocv" in data:
        raise BmsError(f"{path}: is a cell file, not an estimator config; give it as --cell")
    overrides = {key: value for key, value in overrides.items() if value is not None}
    cell = overrides.pop("cell", None)
    if not isinstance(cell, Cell):
        source = cell_file(path, cell)
        cell = load_cell(source) if source else data["cell"]
    config = validate(Config, data | {"cell": cell}, path or "config")
    return validate(Config, data | overrides | {"cell": config.cell}, "options")


def cell_file(config_path: StrPath | None, cell: StrPath | None) -> Path | None:
    """Where the cell comes from; None if the config holds it. A config's paths start at itself."""
    if cell is not None or config_path is None:
        return cell_path(DEFAULT_CELL if cell is None else cell)
    named = read_toml(Path(config_path)).get("cell", DEFAULT_CELL)
    return cell_path(named, Path(config_path).parent) if isinstance(named, str) else None
