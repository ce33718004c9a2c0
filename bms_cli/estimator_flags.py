"""The flags that choose an estimator."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

from typer import Option

from bms_cli.flags import flags_in_panel
from bms_core.support.errors import BmsError

if TYPE_CHECKING:
    from bms_core.estimator.base import BaseEstimator
    from bms_core.estimator.config import Config


_flag = flags_in_panel("Estimator")


@dataclass(frozen=True)
class EstimatorFlags:
    config: Annotated[
        Path | None, _flag("--config", "FILE.toml", "An estimator config; flags override it.")
    ] = None
    cell: Annotated[
        str | None, _flag("--cell", "NAME|FILE", "A cell file, panasonic-18650pf or a123-26650.")
    ] = None
    cells: Annotated[
        int | None, _flag("--cells", "N", "Cells in series: by default the log's, or 6.")
    ] = None
    dt: Annotated[
        float | None, _flag("--dt", "SECONDS", "The step; by default 0.2, or 4 for tune.")
    ] = None
    arith: Annotated[
        str | None, _flag("--arith", "NAME", "The C's arithmetic: fixed, float32 or float64.")
    ] = None
    filter: Annotated[
        str | None,
        _flag(
            "--filter",
            "NAME",
            "life-ekf (the default), cc (coulomb counting), ekf, ukf, cdkf, sr-spkf, dual-ekf,"
            " dual-ukf, dual-sr-spkf, joint-ekf or joint-ukf.",
        ),
    ] = None

    def load(self, log_cells: int | None = None, prefix: str | None = None) -> "Config":
        """With a log the cell count is the log's; only a one-cell log can be repeated."""
        from bms_core.estimator.config import load_config

        given = {"cell": self.cell, "dt_s": self.dt, "arith": self.arith, "filter": self.filter}
        config = load_config(self.config, cells=self.cells, prefix=prefix, **given)
        if log_cells is None or (log_cells == 1 and "cells" in config.model_fields_set):
            return config
        if self.cells not in (None, log_cells):
            raise BmsError(f"--cells {self.cells}: the log has voltages for {log_cells} cells")
        return config.replace(cells=log_cells)

    def of_folder(self, code: Path | None) -> Self:
        """With the config of a generated folder, unless one is named. No flag may differ."""
        if not code or self.config:
            return self
        found = sorted(code.glob("*_config.toml"))
        if len(found) != 1:
            raise BmsError(
                f"{code}: holds {len(found)} generated configs, not one; name it with --config"
            )
        flags = replace(self, config=found[0])
        if differing := flags.load().differences(EstimatorFlags(found[0]).load()):
            raise BmsError(
                f"{code}: was generated with another {', '.join(differing)}; drop the flag"
            )
        return flags

    def names_a_cell(self) -> bool:
        from bms_core.support.documents import read_toml

        return bool(self.cell or (self.config and "cell" in read_toml(self.config)))

    def files(self) -> list[Path]:
        """The files that `load` reads, which no output may replace."""
        from bms_core.estimator.config import cell_file

        return [path for path in (self.config, cell_file(self.config, self.cell)) if path]


@dataclass(frozen=True)
class ReferenceFlags(EstimatorFlags):
    """For a command that always runs the reference. Scripts may still pass it `--arith`."""

    arith: Annotated[str | None, Option("--arith", hidden=True)] = None


ResampleFlag = Annotated[
    str, _flag("--resample", "mean|hold", "Average over each step, or hold the last sample.")
]
Soc0Flag = Annotated[
    str | None,
    _flag("--soc0", "X[,X...]", "Starting SOC, 0 to 1; by default from the first sample."),
]


def estimator_class(config: "Config") -> "type[BaseEstimator]":
    """The twin if an arithmetic was asked for, by flag or in the file; else the reference."""
    if "arith" in config.model_fields_set:
        from bms_codegen import Twin

        return Twin
    from bms_core import Estimator

    return Estimator


def sources_in(code: Path | None) -> list[Path]:
    """A generated folder's C, which no output may replace."""
    return [*code.glob("*.[ch]"), *code.glob("*/*/*.c")] if code else []


def numbers(flag: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise BmsError(f"{flag}: expected numbers with commas between, got {text!r}") from None
