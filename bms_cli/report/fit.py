"""The report of `bms fit`."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bms_cli.report.charts import figure, line, peaks
from bms_cli.report.page import ReportSection, evidence, write_page
from bms_core.cell.tables import Grid
from bms_core.fitting.cell_fit import Fit, LogFit
from bms_core.support.envelope import Envelope

_BUCKETS = 1000


def _table(
    title: str, grid: Grid, column: str, unit: str, scale: float, **layout: Any
) -> dict[str, Any]:
    soc = grid.soc if len(grid.soc) > 1 else np.array([0.0, 1.0])
    curves = [
        line(
            f"{temperature_c:g} °C", 100 * soc, scale * grid.at(column, soc, temperature_c), number
        )
        for number, temperature_c in enumerate(grid.temperature_c)
    ]
    return figure(title, "SOC, %", unit, curves, **layout)


def _tables(result: Fit) -> list[dict[str, Any]]:
    cell, impedance = result.cell, result.cell.impedance.grid()
    figures = [_table("Open-circuit voltage", cell.ocv.grid(), "voltage_v", "V", 1)]
    figures += [
        _table(name, impedance, name, "mΩ", 1000, yaxis={"rangemode": "tozero"})
        for name in impedance.columns
        if name.endswith("_ohm")
    ]
    for title, section in (("Hysteresis", cell.hysteresis), ("Model error", cell.model_error)):
        if section:
            figures.append(_table(title, section.grid(), "voltage_v", "mV", 1000))
    return figures


def _residuals(log: LogFit) -> dict[str, Any]:
    series = {
        "measured": log.measured_v,
        "modelled": log.modelled_v,
        "residual": log.measured_v - log.modelled_v,
    }
    traces = []
    for number, (name, values) in enumerate(series.items()):
        curve = Envelope.of(values, _BUCKETS)
        trace = peaks(name, curve, 0, 1, 1000 if name == "residual" else 1, number)
        # The fit thins its rests, so rows are not evenly spaced in time.
        hours = (log.time_s[np.array(trace["x"], int)] - log.time_s[0]) / 3600
        traces.append(
            trace | {"x": hours.round(5).tolist(), "yaxis": "y2" if name == "residual" else "y"}
        )
    below = {"domain": [0, 0.3], "title": {"text": "mV"}, "gridcolor": "#e6e9ec"}
    plot = figure(
        Path(log.name).name, "hours", "V", traces, yaxis={"domain": [0.38, 1]}, yaxis2=below
    )
    plot["layout"]["xaxis"]["anchor"] = "y2"
    return plot


def write_fit_report(
    path: Path,
    result: Fit,
    table: tuple[Sequence[str], Sequence[Sequence[str]]],
    files: Iterable[Path],
) -> None:
    errors_mv = [1000 * log.rmse_v for log in result.logs]
    verdict = f"The model is within {max(errors_mv):.1f} mV RMS of every log"
    verdict += ", with warnings." if result.warnings else "."
    sections = [
        ReportSection("Logs", [f"Warning: {warning}" for warning in result.warnings], table),
        ReportSection("Tables", figures=_tables(result)),
        ReportSection("Residuals", figures=[_residuals(log) for log in result.logs]),
        evidence(result.cell, files),
    ]
    write_page(path, f"Fit of {result.cell.name}", verdict, sections, not result.warnings)
