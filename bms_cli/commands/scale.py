"""`bms scale`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bms_cli.console import say


def scale(
    cell: Annotated[str, Argument(metavar="NAME|FILE", help="A built-in cell or a cell file.")],
    capacity_ah: Annotated[float, Option(metavar="Q", help="The new capacity.")],
    output: Annotated[Path, Option("--output", "-o", metavar="CELL.toml", help="The new cell.")],
    resistance_factor: Annotated[
        float, Option(metavar="K", help="Also multiply the resistances, for wear or wiring.")
    ] = 1.0,
) -> None:
    """Scale a cell to another capacity, such as that of a parallel group."""
    from bms_core.cell.scale import scale_cell
    from bms_core.cell.store import cell_path, load_cell, save_cell
    from bms_core.support.files import check_output

    check_output(output, [cell_path(cell)])
    original = load_cell(cell)
    save_cell(scale_cell(original, capacity_ah, resistance_factor), output)
    say(f"Wrote {output}: {original.name} from {original.capacity_ah:g} to {capacity_ah:g} Ah")
