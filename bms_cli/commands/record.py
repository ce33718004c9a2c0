"""`bms record`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bms_cli.console import say, say_json, say_table
from bms_cli.estimator_flags import EstimatorFlags
from bms_cli.flags import JsonFlag

# By the end of a name: the unit that is printed, its count for one of the name's, and decimals.
_UNITS = {
    "a": ("mA", 1e3, 1),
    "ah": ("Ah", 1, 3),
    "c": ("°C", 1, 1),
    "ohm": ("mOhm", 1e3, 2),
    "s": ("s", 1, 0),
    "v": ("mV", 1e3, 1),
    "cycles": ("", 1, 2),
}
_WORDS = {"soc": "SOC", "soh": "SOH of", "display": "displayed"}


def record(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A long or short record, as bytes or as hex text.")
    ],
    estimator: EstimatorFlags,
    code: Annotated[
        Path | None, Option(metavar="DIR", help="The unit's generated folder, for its config.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Print a unit's saved record in words and units, or say why it cannot be used."""
    from bms_cli.records import OTHER_CONFIG, opened
    from bms_codegen.replay import Replay

    found, estimator = opened(file), estimator.of_folder(code)
    if "cells" not in estimator.load().model_fields_set:
        estimator = replace(estimator, cells=found.cells)
    twin = Replay(estimator.load(), found, file)
    contents = twin.contents()
    if as_json:
        head = {"kind": found.kind, "format_version": found.version, "bytes": found.size}
        say_json(head | {"sequence": found.sequence, "whole_state": twin.is_whole} | contents)
        return
    say(f"{file}: a sound {found.kind} record, version {found.version}, of {found.size:,} bytes")
    what = f"{twin.config.cell.name} by the {twin.config.filter}"
    if twin.is_whole:
        say(f"It holds the whole state, of {what}.")
    elif found.is_short:
        say(f"It does not name its config, and is read as for {what}.")
    else:
        say(f"It {OTHER_CONFIG}.")
    pack = {"steps_since_the_start": found.sequence} | contents["pack"]
    say("")
    say_table(["pack", ""], [_row(name, [value]) for name, value in pack.items()])
    say("")
    cells = contents["cells"]
    rows = [_row(name, [cell[name] for cell in cells]) for name in cells[0] if name != "status"]
    say_table(["cell", *map(str, range(1, len(cells) + 1))], rows)
    _say_flags(cells)


def _row(name: str, values: list[Any]) -> list[str]:
    words = name.split("_")
    unit, scale, decimals = _UNITS.get(words[-1], ("%", 100, 2))
    if name.startswith("steps"):
        unit, scale, decimals = "", 1, 0
    label = " ".join(_WORDS.get(word, word) for word in words[: -1 if unit not in "%" else None])
    is_time = name.startswith("time_to")
    return [
        f"{label}, {unit}" if unit else label,
        *(
            "-" if v is None or (is_time and v < 0) else f"{v * scale:z,.{decimals}f}"
            for v in values
        ),
    ]


def _say_flags(cells: list[dict[str, Any]]) -> None:
    from bms_core.estimator.status import MEANINGS, Status

    for number, cell in enumerate(cells, 1):
        for name in cell.get("status", ()):
            say(f"cell {number}: {name}: {MEANINGS[Status[name]]}")
    if all(cell.get("status") == [] for cell in cells):
        say("The last step raised no flag.")
