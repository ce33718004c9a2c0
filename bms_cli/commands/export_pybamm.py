"""`bms export-pybamm`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bms_cli.console import note, say


def export_pybamm(
    cell: Annotated[str, Argument(metavar="NAME|FILE", help="A built-in cell or a cell file.")],
    output: Annotated[Path, Option("-o", "--output", metavar="DIR", help="A new or empty folder.")],
    temperature_c: Annotated[
        float, Option(metavar="DEGC", help="Where the OCV is read; PyBaMM's has no temperature.")
    ] = 25.0,
) -> None:
    """Write a cell as the CSV tables of PyBaMM's equivalent-circuit model."""
    from bms_core.cell import pybamm_export
    from bms_core.cell.store import load_cell
    from bms_core.support.files import check_folder

    check_folder(output)
    loaded = load_cell(cell)
    for line in pybamm_export.export_pybamm(loaded, output, temperature_c):
        note(f"note: {line}")
    pairs = len(loaded.impedance.rc)
    say(
        f'Wrote {output}: {loaded.name}, for a Thevenin model with "number of rc elements": {pairs}'
    )
