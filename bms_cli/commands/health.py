"""`bms health`."""

import math
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bms_cli.console import note, say, say_json, say_table
from bms_cli.flags import JsonFlag, ReportFlag
from bms_cli.log_flags import LogFlags
from bms_core.support.errors import BmsError
from bms_core.support.files import check_outputs

if TYPE_CHECKING:
    from bms_core.analysis.ageing.life import Health
    from bms_core.analysis.ageing.regression import Regression

_PRINTED_ROWS = 20


def health(
    logs: Annotated[
        list[Path],
        Argument(
            metavar="LOG...",
            help="Cycling logs of one cell; if they have no dates, the oldest first.",
        ),
    ],
    reading: LogFlags,
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="OUT.csv", help="Write a row per cycle.")
    ] = None,
    threshold: Annotated[
        float, Option(metavar="FRACTION", help="The capacity that ends the cell's life.")
    ] = 0.8,
    rated_ah: Annotated[
        float | None, Option(metavar="Q", help="100 %; by default the first comparable cycle's.")
    ] = None,
    cutoff_v: Annotated[
        float | None, Option(metavar="V", help="Empty; by default the lowest end of a discharge.")
    ] = None,
    rest_s: Annotated[
        float | None, Option(metavar="SECONDS", help="Read the voltage this long after a charge.")
    ] = None,
    first_cycles: Annotated[
        str | None, Option(metavar="N,N,...", help="The number of each log's first discharge.")
    ] = None,
    report: ReportFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure capacity and rested voltage per cycle, and project the end of life."""
    from bms_core.analysis.ageing.cycles import HealthOptions
    from bms_core.analysis.ageing.life import assess_health
    from bms_core.support.documents import validate

    check_outputs([output, report], [*logs, reading.dbc])
    given = {"threshold": threshold, "rated_ah": rated_ah, "cutoff_v": cutoff_v, "rest_s": rest_s}
    starts = {"first_cycles": _cycle_numbers(first_cycles, len(logs))}
    options = validate(HealthOptions, given | starts, "options")
    found = assess_health(map(reading.read, logs), options)
    if output:
        _write_csv(found, output)
    if report:
        from bms_cli.report.health import write_health_report

        write_health_report(report, found, logs, cycle_table(found), findings(found))
    for warning in found.warnings():
        note(f"warning: {warning}")
    if as_json:
        say_json(_summary(found))
    else:
        heads, rows = cycle_table(found)
        every = math.ceil(len(rows) / _PRINTED_ROWS)
        say_table(heads, [*rows[:-1:every], rows[-1]], 0)
        if every > 1:
            say(f"One cycle in {every} is shown; -o writes all {len(rows)}.")
        say("\n".join([*findings(found), found.verdict()]))


def _cycle_numbers(text: str | None, logs: int) -> list[int] | None:
    if text is None:
        return None
    try:
        numbers = [int(part) for part in text.split(",")]
    except ValueError:
        raise BmsError(f"--first-cycles: expected whole numbers, got {text!r:.40}") from None
    if len(numbers) != logs:
        raise BmsError(f"--first-cycles: give one number per log ({logs}); got {len(numbers)}")
    return numbers


def cycle_table(found: "Health") -> tuple[list[str], list[list[str]]]:
    def shown(value: float, style: str) -> str:
        return format(value, style) if math.isfinite(value) else ""

    rows = [
        [
            str(cycle.cycle),
            f"{cycle.capacity_ah:#.5g}",
            shown(100 * cycle.capacity_ah / found.reference_ah, ".1f"),
            shown(cycle.rested_voltage_v, ".4f"),
            f"{cycle.current_a:#.3g}",
            shown(cycle.temperature_c, ".0f"),
            cycle.left_out,
        ]
        for cycle in found.cycles
    ]
    return ["cycle", "Ah", "SOH %", "rested V", "A", "°C", "left out"], rows


def findings(found: "Health") -> list[str]:
    reasons = Counter(cycle.left_out for cycle in found.cycles if cycle.left_out)
    lines = [f"Left out, {reason}: {count}." for reason, count in reasons.items()]
    if found.capacity:
        slope, margin = (1e4 * value / found.reference_ah for value in found.capacity.slope())
        lines.append(f"Capacity changes by {slope:+.2f} ± {margin:.2f} % per 100 cycles.")
    if found.voltage:
        slope, margin = (1e5 * value for value in found.voltage.slope())
        lines.append(
            f"The voltage {found.rest_s:.0f} s after a charge changes by"
            f" {slope:+.2f} ± {margin:.2f} mV per 100 cycles."
        )
    if found.laws:
        laws = ", ".join(fit.law for fit in found.laws)
        lines.append(f"The interval spans the 95 % bands of these laws, the best first: {laws}.")
    return lines


def _line(fit: "Regression | None", unit: str) -> dict[str, float] | None:
    keys = f"intercept_{unit}", f"slope_{unit}_per_cycle", f"slope_margin_{unit}_per_cycle"
    return dict(zip(keys, (float(fit.at(0)), *fit.slope()), strict=True)) if fit else None


def _summary(found: "Health") -> dict[str, Any]:
    return {
        "outcome": found.outcome,
        "verdict": found.verdict(),
        "reference_ah": found.reference_ah,
        "threshold": found.options.threshold,
        "end_of_life": asdict(found.end_of_life) if found.end_of_life else None,
        "laws": [fit.law for fit in found.laws],
        "capacity": _line(found.capacity, "ah"),
        "rested_voltage": _line(found.voltage, "v"),
        "rest_s": found.rest_s,
        "warnings": list(found.warnings()),
        "cycles": [
            asdict(cycle) | {"soh": cycle.capacity_ah / found.reference_ah}
            for cycle in found.cycles
        ],
    }


def _write_csv(found: "Health", path: Path) -> None:
    import polars as pl

    from bms_core.support.files import write_text

    # A spreadsheet would run a file name that starts like a formula.
    as_text = pl.col("log").str.replace(r"^([=+\-@\t\r])", "'${1}")
    frame = pl.DataFrame(_summary(found)["cycles"]).fill_nan(None)
    write_text(path, frame.with_columns(as_text, pl.col("left_out").replace("", None)).write_csv())
