"""The report of `bms evaluate`."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from bms_cli.report.charts import band, error_histogram, figure, peaks
from bms_cli.report.page import ReportSection, evidence, write_page
from bms_core.estimator.config import Config
from bms_core.evaluation.comparison import Evaluation
from bms_core.evaluation.metrics import FilterRun
from bms_core.evaluation.soc_errors import ERROR_BINS
from bms_core.support.envelope import Envelope

_BUCKETS = 400
_MOST_OUTSIDE = 0.05


def _errors(name: str, runs: Iterable[FilterRun]) -> dict[str, Any]:
    traces = []
    for number, run in enumerate(runs):
        label, time_s = f"{run.filter}, {run.scenario}", run.drive.time_s
        minutes = float(time_s[-1] - time_s[0]) / max(len(time_s) - 1, 1) / 60
        if not run.drive.has_truth:
            error = Envelope.of(run.predicted_voltage_v - run.drive.voltage_v, _BUCKETS)
            traces.append(peaks(label, error, 0, minutes, 1000, number))
            continue
        series = run.soc_error, -3 * run.soc_sigma, 3 * run.soc_sigma
        error, lower, upper = (Envelope.of(values, _BUCKETS) for values in series)
        traces += [
            band(label, lower, upper, 0, minutes, 100, number),
            peaks(label, error, 0, minutes, 100, number),
        ]
    if not run.drive.has_truth:
        return figure(Path(name).name, "minutes", "voltage error, mV", traces)
    return figure(Path(name).name, "minutes", "SOC error, %", traces, yaxis={"range": [-10, 10]})


def write_evaluation_report(
    path: Path,
    config: Config,
    result: Evaluation,
    tables: Sequence[tuple[Sequence[str], Sequence[Sequence[str]]]],
    files: Iterable[Path],
) -> None:
    scored = any(run.drive.has_truth for run in result.runs)
    verdict = " ".join(
        f"{row.filter}: RMSE {100 * row.figures.rmse:.2f} %, with the truth inside 3 sigma"
        f" {100 - 100 * row.figures.outside_3_sigma:.1f} % of the time."
        if scored
        else f"{row.filter}: no true SOC; the voltage's RMSE is"
        f" {1000 * row.figures.voltage_rmse_v:.1f} mV."
        for row in result.overall
    )
    histogram = error_histogram(ERROR_BINS, result.error_counts)
    by_log = groupby(
        sorted(result.runs, key=lambda run: run.drive.name), lambda run: run.drive.name
    )
    log_table, scenario_table = tables
    warnings = [f"Warning: {warning}" for warning in result.warnings]
    sections = [
        ReportSection("By scenario", warnings, scenario_table, [histogram] * scored),
        ReportSection(
            "By log, with 3-sigma bands", table=log_table, figures=[_errors(*log) for log in by_log]
        ),
        evidence(config, files),
    ]
    holds = all(row.figures.outside_3_sigma <= _MOST_OUTSIDE for row in result.overall)
    write_page(path, f"Evaluation of {config.cell.name}", verdict, sections, holds)
