"""`bms estimate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bms_cli.console import note, progress, say, say_json, say_table
from bms_cli.estimator_flags import EstimatorFlags, ResampleFlag, Soc0Flag, estimator_class, numbers
from bms_cli.flags import JsonFlag, LogArgument, ReportFlag
from bms_cli.log_flags import LogFlags
from bms_core.support.errors import BmsError
from bms_core.support.files import check_outputs


def estimate(
    log: LogArgument,
    output: Annotated[Path, Option("-o", "--output", metavar="OUT.csv", help="The file to write.")],
    estimator: EstimatorFlags,
    reading: LogFlags,
    soc0: Soc0Flag = None,
    resample: ResampleFlag = "mean",
    record: Annotated[
        Path | None, Option(metavar="FILE", help="Replay on the twin, from a unit's saved record.")
    ] = None,
    no_reboot: Annotated[
        bool, Option("--no-reboot", help="The unit saved that record and ran on, with no restore.")
    ] = False,
    code: Annotated[
        Path | None, Option(metavar="DIR", help="Use the config of this generated folder.")
    ] = None,
    report: ReportFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Estimate each cell's SOC: by the reference, or with --arith by the twin of the C."""
    from bms_cli.drive import prepare
    from bms_cli.estimating import estimate_to_csv
    from bms_core.estimator.base import BaseEstimator

    if (record and soc0) or (no_reboot and not record):
        raise BmsError(
            "--soc0: the record is the start" if record else "--no-reboot: needs --record"
        )
    estimator = estimator.of_folder(code)
    check_outputs([output, report], [log, reading.dbc, record, *estimator.files()])
    start = numbers("--soc0", soc0)
    config, stepped = prepare(log, reading, estimator, resample, adapt=not (record or code))
    by = f"twin ({config.arith})" if record or "arith" in config.model_fields_set else "reference"
    if record:
        from bms_cli.records import replay

        running: BaseEstimator = replay(record, config, stepped, has_rebooted=not no_reboot)
    else:
        running = estimator_class(config)(config, start)
    with progress() as show:
        digest = estimate_to_csv(running, stepped, output, bool(report), show)
    if report:
        from bms_cli.report.estimates import write_estimate_report

        write_estimate_report(report, config, by, digest, log, record)
    for warning in digest.warnings():
        note(f"warning: {warning}")
    steps = len(stepped.time_s)
    if as_json:
        flagged = {flag.name: count for flag, count in digest.flagged.items()}
        summary = {"output": output, "steps": steps, "cells": digest.per_cell()}
        say_json(summary | {"flagged": flagged, "warnings": digest.warnings()})
    else:
        say_table(*digest.table())
        what = f"{config.cell.name}, by the {config.filter} {by}"
        say(f"Wrote {output}: {steps:,} steps of {config.dt_s:g} s; {what}")
