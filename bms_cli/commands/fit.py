"""`bms fit`, and the reading of several logs that `tune` and `evaluate` share."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bms_cli.console import note, progress, say, say_json, say_table
from bms_cli.flags import JsonFlag, ReportFlag
from bms_cli.log_flags import LogFlags

if TYPE_CHECKING:
    from bms_core.fitting.cell_fit import Fit
    from bms_core.fitting.log_list import Campaign

LogsArgument = Annotated[
    list[Path] | None, Argument(metavar="[LOG]...", help="Logs, and .toml lists of logs.")
]
CellOutput = Annotated[
    Path, Option("--output", "-o", metavar="CELL.toml", help="The cell file to write.")
]


def read_campaign(
    logs: Sequence[Path] | None, reading: LogFlags, ocv: Sequence[Path] | None = None, **cell: Any
) -> "Campaign":
    from bms_core.fitting.log_list import load_campaign

    given = {key: value for key, value in cell.items() if value is not None}
    campaign = load_campaign(logs or [], ocv or [], reading.options(), given)
    for line in campaign.warnings:
        note(line)
    return campaign


def fit(
    output: CellOutput,
    reading: LogFlags,
    logs: LogsArgument = None,
    ocv: Annotated[
        list[Path] | None,
        Option(
            metavar="LOG|CURVE",
            help="A slow discharge, charge or both, which may be repeated; or a"
            " datasheet's voltage against capacity or SOC.",
        ),
    ] = None,
    capacity_ah: Annotated[
        float | None, Option(metavar="Q", help="By default the deepest discharge from full.")
    ] = None,
    resistance_ohm: Annotated[
        float | None,
        Option(metavar="R", help="The datasheet's DC resistance, for want of a log under load."),
    ] = None,
    curve_c_rate: Annotated[
        float | None, Option(metavar="X", help="The load under which the CURVE was drawn.")
    ] = None,
    name: Annotated[
        str | None, Option(metavar="TEXT", help="By default the output file's.")
    ] = None,
    rc_pairs: Annotated[int | None, Option(metavar="N", help="1 to 3; by default 3.")] = None,
    hysteresis: Annotated[
        bool | None,
        Option(
            "--hysteresis/--no-hysteresis",
            help="By default on if the OCV is flat and a log charges.",
        ),
    ] = None,
    tune: Annotated[
        bool, Option("--tune", help="Then tune on the logs, each drive held out of the model.")
    ] = False,
    report: ReportFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit a cell to lab tests, drives or a datasheet."""
    from bms_core.cell.store import save_cell
    from bms_core.fitting.cell_fit import fit_cell
    from bms_core.support.files import check_outputs

    campaign = read_campaign(
        logs,
        reading,
        ocv,
        name=name,
        capacity_ah=capacity_ah,
        resistance_ohm=resistance_ohm,
        curve_c_rate=curve_c_rate,
        rc_pairs=rc_pairs,
        hysteresis=hysteresis,
    )
    check_outputs([output, report], campaign.files)
    options = campaign.options
    if "name" not in options.model_fields_set:
        options = options.replace(name=output.stem)
    with progress() as show:
        result = fit_cell(campaign.trials, options, show, tune)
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
        "next_test": result.next_test,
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
    if result.next_test:
        say(f"The test that would help most is {result.next_test}.")
