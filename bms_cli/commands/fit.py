"""`bms fit`, and the reading of several logs that `tune` and `evaluate` share."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bms_cli.console import note, progress, say, say_json, say_table
from bms_cli.flags import JsonFlag, ReportFlag
from bms_cli.log_flags import LogFlags

if TYPE_CHECKING:
    from bms_core.fit.fitting import Fit
    from bms_core.fit.log_list import Campaign

LogsArgument = Annotated[
    list[Path] | None, Argument(metavar="[LOG]...", help="Logs, and .toml lists of logs.")
]
CellOutput = Annotated[
    Path, Option("--output", "-o", metavar="CELL.toml", help="The cell file to write.")
]


def read_campaign(
    logs: Sequence[Path] | None, reading: LogFlags, ocv: Sequence[Path] | None = None
) -> "Campaign":
    from bms_core.fit.log_list import load_campaign
    from bms_core.logs.notes import NoteKind

    campaign = load_campaign(logs or [], ocv or [], reading.options())
    for trial in campaign.trials:
        for line in trial.notes:
            if line.kind.is_warning or line.kind is NoteKind.PART:
                note(f"{Path(trial.log.source).name}: {line}")
    return campaign


def fit(
    output: CellOutput,
    reading: LogFlags,
    logs: LogsArgument = None,
    ocv: Annotated[
        list[Path] | None,
        Option(metavar="LOG", help="A slow discharge, charge or both. May be repeated."),
    ] = None,
    capacity_ah: Annotated[
        float | None, Option(metavar="Q", help="By default the deepest discharge from full.")
    ] = None,
    name: Annotated[str | None, Option(help="By default the output file's.")] = None,
    rc_pairs: Annotated[int | None, Option(metavar="N", help="1 to 3; by default 3.")] = None,
    hysteresis: Annotated[
        bool | None,
        Option("--hysteresis/--no-hysteresis", help="By default on where the OCV is flat."),
    ] = None,
    tune: Annotated[
        bool, Option("--tune", help="Then tune on the logs, each drive held out of the model.")
    ] = False,
    report: ReportFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit a cell to slow tests, pulse tests and drive cycles."""
    from bms_core.cell.store import save_cell
    from bms_core.fit.fitting import fit_cell
    from bms_core.fit.options import FitOptions
    from bms_core.support.documents import validate
    from bms_core.support.files import check_outputs

    campaign = read_campaign(logs, reading, ocv)
    check_outputs([output, report], campaign.files)
    flags = {
        "name": name,
        "capacity_ah": capacity_ah,
        "rc_pairs": rc_pairs,
        "hysteresis": hysteresis,
    }
    given = {"name": output.stem} | campaign.options.model_dump(exclude_unset=True)
    given |= {key: value for key, value in flags.items() if value is not None}
    with progress() as show:
        result = fit_cell(campaign.trials, validate(FitOptions, given, "options"), show, tune)
    save_cell(result.cell, output)
    if report:
        from bms_cli.report.fit import write_fit_report

        write_fit_report(report, result, _table(result), campaign.files)
    for warning in result.warnings:
        note(f"warning: {warning}")
    if as_json:
        say_json(_summary(result, output))
    else:
        _print(result, output)


def _summary(result: "Fit", output: Path) -> dict[str, Any]:
    keys = "name", "kind", "placed_by", "capacity_ah", "rmse_v", "held_out_rmse_v"
    return {
        "output": output,
        "capacity_ah": result.cell.capacity_ah,
        "logs": [{key: getattr(log, key) for key in keys} for log in result.logs],
        "warnings": result.warnings,
    }


def _table(result: "Fit") -> tuple[Sequence[str], Sequence[Sequence[str]]]:
    rated_ah = result.cell.capacity_ah
    rows = [
        (
            Path(log.name).name,
            log.kind,
            log.placed_by + f", of {log.capacity_ah:.4g} Ah" * (log.capacity_ah != rated_ah),
            f"{100 * log.soc.max():.0f} to {100 * log.soc.min():.0f}",
            f"{log.temperature_c.mean():.0f}",
            f"{1000 * log.rmse_v:.1f}",
            "" if log.held_out_rmse_v is None else f"{1000 * log.held_out_rmse_v:.1f}",
        )
        for log in result.logs
    ]
    return ("log", "kind", "SOC known by", "SOC %", "°C", "RMSE mV", "held out"), rows


def _print(result: "Fit", output: Path) -> None:
    say_table(*_table(result), 3)
    cell = result.cell
    times = ", ".join(f"{pair.tau_s:g}" for pair in cell.impedance.rc)
    extra = ", hysteresis" if cell.hysteresis else ""
    say(f"Wrote {output}: {cell.capacity_ah:g} Ah, time constants {times} s{extra}")
