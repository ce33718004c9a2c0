"""The estimator config: which filter runs on which cell, how often and in what arithmetic."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from bms_core.cell.schema import Cell, Tuning
from bms_core.cell.simplify import ModelOptions, simplify
from bms_core.cell.store import cell_path, load_cell
from bms_core.documents import Section, read_toml, validate
from bms_core.errors import BmsError
from bms_core.files import StrPath

DEFAULT_CELL = "panasonic-18650pf"
MAX_CELLS = 1024


class UkfOptions(Section):
    """The scaled unscented transform's parameters."""

    alpha: float = Field(1.0, ge=1e-4, le=2)
    beta: float = Field(2.0, ge=0, le=10)
    kappa: float = Field(0.0, ge=-6, le=10)


class Config(Section):
    """Everything that defines an estimator, in Python and in C."""

    format_version: Literal[1] = 1
    cells: int = Field(6, ge=1, le=MAX_CELLS)
    dt_s: float = Field(0.2, ge=0.001, le=60)
    filter: Literal["ekf", "ukf"] = "ekf"
    arith: Literal["fixed", "float32", "float64"] = "fixed"
    prefix: str = "bms"
    current_range_a: float | None = Field(None, ge=0.001, le=2147)
    ukf: UkfOptions = UkfOptions()
    model: ModelOptions = ModelOptions()
    tuning: dict[str, Any] = {}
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
    overrides = {key: value for key, value in overrides.items() if value is not None}
    folder = Path(path).parent if path and "cell" not in overrides else Path()
    cell = (data | overrides).get("cell", DEFAULT_CELL)
    if isinstance(cell, str | Path):
        cell = load_cell(cell_path(cell, folder))
    config = validate(Config, data | {"cell": cell}, path or "config")
    return validate(Config, dict(config) | overrides | {"cell": config.cell}, "options")
