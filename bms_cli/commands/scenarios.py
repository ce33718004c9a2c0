"""`bms scenarios`."""

import math
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from bms_cli.console import progress, say, say_json, say_table
from bms_cli.flags import JsonFlag

if TYPE_CHECKING:
    from bms_core.evaluation.experiments.runner import FigureComparison

_HEADS = ("scenario", "case", "filter", "figure", "ours", "worst seed", "theirs", "")
_VERDICTS = {None: "", True: "met", False: "missed"}


def scenarios(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Scenario files.")],
    check: Annotated[
        bool, Option("--check", help="Exit 1 if a published figure is missed.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run simulated experiments, and set our figures beside the published ones."""
    from bms_core.evaluation.experiments.runner import run_scenarios
    from bms_core.evaluation.experiments.scenario import load_scenario

    loaded = [load_scenario(path) for path in files]
    with progress() as show:
        rows = run_scenarios(loaded, show)
    about = [
        {"name": each.name, "source": each.file.source, "stand_in": each.file.stand_in}
        for each in loaded
    ]
    if as_json:
        say_json({"scenarios": about, "rows": [asdict(row) for row in rows]})
    else:
        say_table(_HEADS, map(_line, rows), 4)
        for each in about:
            if words := f"{each['source']} {each['stand_in']}".strip():
                say("\n" + textwrap.fill(f"{each['name']}: {words}", 100))
    if check and any(row.met is False for row in rows):
        raise Exit(1)


def _line(row: "FigureComparison") -> list[str]:
    values = (_shown(row.figure, value) for value in (row.ours, row.worst_seed, row.theirs))
    return [row.scenario, row.case, row.filter, row.figure, *values, _VERDICTS[row.met]]


def _shown(figure: str, value: float | None) -> str:
    if value is None:
        return ""
    if figure == "converge_s":
        return f"{value:.0f} s" if math.isfinite(value) else "never"
    return f"{100 * value:.1g} %" if figure == "difference" else f"{100 * value:.2f} %"
