"""`bms convert`: any log to the plain CSV."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bms_cli.console import say, say_json
from bms_cli.flags import JsonFlag
from bms_cli.log_flags import LogFlags
from bms_core.support.errors import BmsError
from bms_core.support.files import check_output


def convert(
    log: Annotated[Path, Argument(metavar="LOG", help="A cycler's export, as it is.")],
    output: Annotated[Path, Option("-o", "--output", metavar="OUT.csv", help="The file to write.")],
    reading: LogFlags,
    counter: Annotated[
        bool, Option("--counter", help="Also write the cycler's net charge counter, as drawn_ah.")
    ] = False,
    cell_temperatures: Annotated[
        bool, Option("--cell-temperatures", help="Write a temperature per cell, not their mean.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Write a cycler's log as a plain CSV, and say how it was read."""
    from bms_core.logs.read import read_log
    from bms_core.logs.write import write_log

    check_output(output, [log, reading.dbc])
    read = read_log(log, reading.options())
    if counter and read.drawn_ah is None:
        raise BmsError(f"{log}: --counter: it has no charge counter that agrees with the current")
    write_log(read, output, counter=counter, cell_temperatures=cell_temperatures)

    notes: list[str] = list(read.notes) or ["format: plain log, positive on discharge"]
    each_c = read.temperature_c
    if each_c is not None and not cell_temperatures and (each_c != each_c[:, :1]).any():
        notes.append("output: temperature_c is the cells' mean; --cell-temperatures writes each")
    if read.drawn_ah is not None and not counter:
        notes.append("output: the charge counter is left out; for bms fit, keep it with --counter")
    signals = {
        "time_s": read.time_s,
        "current_a": read.current_a,
        "voltage_v": read.voltage_v,
        "temperature_c": each_c,
        "drawn_ah": read.drawn_ah if counter else None,
    }
    ranges = {
        name: [float(values.min()) + 0.0, float(values.max()) + 0.0]
        for name, values in signals.items()
        if values is not None
    }
    rows = len(read.time_s)
    if json:
        files = {"log": log, "output": output}
        say_json({**files, "rows": rows, "cells": read.cells, "ranges": ranges, "notes": notes})
        return
    say(f"Read {log}")
    for line in notes:
        say(f"  {line}")
    cells = "one cell" if read.cells == 1 else f"{read.cells} cells"
    say(f"Wrote {output}: {rows:,} row{'s' * (rows != 1)}, {cells}")
    for name, (low, high) in ranges.items():
        say(f"  {name:<14}{low:.7g} to {high:.7g}")
