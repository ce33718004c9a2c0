"""Loading and saving cell files, and the cells that are built in."""

import os
from pathlib import Path

from bms_core.cell.schema import Cell
from bms_core.support.documents import read_toml, suggestion, to_toml, validate
from bms_core.support.errors import BmsError
from bms_core.support.files import StrPath, write_text

_BUILTIN = Path(__file__).with_name("builtin")
_HEADING = """\
A bms cell file. Current is positive on discharge, and SOC is a fraction.
A table is a number, a list over `soc`, or one such list per `temperature_c`."""


def builtin_cells() -> list[str]:
    return sorted(path.stem for path in _BUILTIN.glob("*.toml"))


def cell_path(name_or_path: StrPath, folder: Path = Path()) -> Path:
    """The file behind a built-in cell's name, or a path taken relative to `folder`."""
    given: object = name_or_path  # a caller's type is not checked
    if not isinstance(given, str | os.PathLike):
        raise BmsError(f"cell: expected a name, a path or a Cell, got {type(given).__name__}")
    if name_or_path in builtin_cells():
        return _BUILTIN / f"{name_or_path}.toml"
    return folder / name_or_path


def load_cell(name_or_path: StrPath) -> Cell:
    """Load a built-in cell by name, or a cell file."""
    path = cell_path(name_or_path)
    if not path.exists():
        known = builtin_cells()
        hint = suggestion(path.name, known) if path.name not in known else ""
        raise BmsError(f"{path}: no such cell file or built-in cell ({', '.join(known)}){hint}")
    return validate(Cell, read_toml(path), path)


def save_cell(cell: Cell, path: StrPath) -> None:
    write_text(Path(path), to_toml(cell, _HEADING))
