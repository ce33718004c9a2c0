"""`bms import-pybamm`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bms_cli.commands.fit import CellOutput
from bms_cli.console import note, say
from bms_core.support.files import check_output


def import_pybamm(
    tables: Annotated[
        list[Path], Argument(metavar="DIR|CSV...", help="Tables of OCV, R0, R1, C1 and so on.")
    ],
    output: CellOutput,
    capacity_ah: Annotated[
        float | None, Option(metavar="Q", help="Needed unless a parameters.json holds it.")
    ] = None,
    min_voltage_v: Annotated[
        float | None, Option(metavar="V", help="By default the OCV when empty.")
    ] = None,
    max_voltage_v: Annotated[
        float | None, Option(metavar="V", help="By default the OCV when full.")
    ] = None,
    current_a: Annotated[
        float | None, Option(metavar="A", help="Where the tables are read; by default 1 C.")
    ] = None,
    name: Annotated[
        str | None, Option(metavar="TEXT", help="By default the output file's.")
    ] = None,
) -> None:
    """Make a cell file from the CSV tables of PyBaMM's equivalent-circuit model."""
    from bms_core.cell import pybamm_import
    from bms_core.cell.store import save_cell
    from bms_core.support.documents import validate

    check_output(output, pybamm_import.table_files(tables))
    flags = {
        "name": name or output.stem,
        "capacity_ah": capacity_ah,
        "min_voltage_v": min_voltage_v,
        "max_voltage_v": max_voltage_v,
        "current_a": current_a,
    }
    options = validate(pybamm_import.ImportOptions, flags, "options")
    cell, notes = pybamm_import.import_pybamm(tables, options)
    save_cell(cell, output)
    for line in notes:
        note(f"note: {line}")
    pairs = len(cell.impedance.rc)
    say(f"Wrote {output}: {cell.capacity_ah:g} Ah, {pairs} RC pair{'s' * (pairs > 1)}")
