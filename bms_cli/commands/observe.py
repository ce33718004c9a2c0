"""`bms observe`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bms_cli.console import say, say_json, say_table
from bms_cli.estimator_flags import EstimatorFlags
from bms_cli.flags import JsonFlag

if TYPE_CHECKING:
    from bms_core.analysis.observability.matrix import Rank

_HEADS = ("SOC %", "OCV mV/%", "linear rank", "condition", "curved rank", "condition")


def observe(
    estimator: EstimatorFlags,
    temperature_c: Annotated[
        float, Option(metavar="DEGREES", help="Where the cell's tables are read.")
    ] = 25.0,
    as_json: JsonFlag = False,
) -> None:
    """Say whether the voltage can reveal the chosen states, along SOC."""
    from bms_core.analysis.observability import findings

    result = findings.observe(estimator.load(), temperature_c)
    if as_json:
        say_json(asdict(result))
        return
    states = len(result.states)
    say(f"{result.filter} at {temperature_c:g} °C, {states} states: {', '.join(result.states)}\n")
    rows = [
        (
            f"{100 * point.soc:.0f}",
            f"{10 * point.ocv_slope_v:.2f}",
            *_cells(point.linearised, states),
            *_cells(point.curved, states),
        )
        for point in result.points
    ]
    say_table(_HEADS, rows, 0)
    say("")
    for warning in result.warnings:
        say(f"warning: {warning}")
    for remark in result.notes:
        say(f"note: {remark}")
    if not result.warnings:
        say("Nothing in this choice of states stands in the filter's way.")


def _cells(rank: "Rank", states: int) -> tuple[str, str]:
    return f"{rank.rank}/{states}", "-" if rank.hidden else f"{rank.condition:.0f}"
