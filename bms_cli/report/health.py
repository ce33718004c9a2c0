"""The report of `bms health`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bms_cli.report.charts import PlotTrace, colour, figure, line
from bms_cli.report.page import ReportSection, evidence, write_page
from bms_core.analysis.ageing.cycles import Cycle
from bms_core.analysis.ageing.life import Health
from bms_core.analysis.ageing.regression import Regression
from bms_core.support.numeric import Floats

_BLUE, _ORANGE, _GREEN, _RED, _PURPLE, _GREY = 0, 1, 2, 3, 4, 7  # numbers for `colour`


def _points(name: str, cycles: list[Cycle], values: Sequence[float], number: int) -> PlotTrace:
    trace = line(name, [cycle.cycle for cycle in cycles], values, number)
    return trace | {"mode": "markers", "marker": {"color": colour(number), "size": 5}}


def _fitted(fit: Regression, cycles: Floats, scale: float, number: int) -> list[PlotTrace]:
    middle, margin = scale * fit.at(cycles), scale * fit.margin(cycles)
    outline = np.append(middle - margin, (middle + margin)[::-1])
    band = line(fit.law, np.append(cycles, cycles[::-1]), outline, number, width=0)
    band |= {"fill": "toself", "opacity": 0.2, "showlegend": False, "hoverinfo": "skip"}
    return [band | {"fillcolor": colour(number)}, line(fit.law, cycles, middle, number)]


def _capacity_figure(health: Health) -> dict[str, Any]:
    scale, level = 100 / health.reference_ah, 100 * health.options.threshold
    first, last, end = health.cycles[0].cycle, float(health.cycles[-1].cycle), health.end_of_life
    marks = []
    if end and health.laws:
        last = max(last, 1.05 * min(end.latest, 2 * end.cycle))
        span = {"x0": end.earliest, "x1": min(end.latest, last), "y0": 0, "y1": 1, "yref": "paper"}
        style = {"fillcolor": colour(_RED), "opacity": 0.12, "line": {"width": 0}}
        marks.append({"type": "rect"} | span | style)
    soh = [scale * cycle.capacity_ah for cycle in health.used]
    traces = [_points("measured", health.used, soh, _BLUE)]
    if others := [cycle for cycle in health.cycles if cycle.left_out]:
        traces.append(_points("left out", others, [scale * c.capacity_ah for c in others], _GREY))
    fits = health.laws or filter(None, [health.capacity])
    for fit, number in zip(fits, (_ORANGE, _GREEN, _PURPLE), strict=False):
        traces += _fitted(fit, np.linspace(first, last, 200), scale, number)
    traces.append(line("end of life", [first, last], [level, level], _RED, dash="dash"))
    shown = {"range": [min(level, *soh) - 5, max(100, *soh) + 2]}
    return figure("Capacity, with 95 % bands", "cycle", "SOH, %", traces, shapes=marks, yaxis=shown)


def _voltage_figure(health: Health, rested: list[Cycle]) -> dict[str, Any]:
    traces = [_points("measured", rested, [cycle.rested_voltage_v for cycle in rested], _BLUE)]
    if health.voltage:
        traces += _fitted(
            health.voltage, np.linspace(rested[0].cycle, rested[-1].cycle), 1, _ORANGE
        )
    return figure(f"Voltage {health.rest_s:.0f} s after a full charge", "cycle", "V", traces)


def write_health_report(
    path: Path,
    health: Health,
    logs: list[Path],
    table: tuple[list[str], list[list[str]]],
    findings: list[str],
) -> None:
    figures = [_capacity_figure(health)] if health.used else []
    if rested := [cycle for cycle in health.used if np.isfinite(cycle.rested_voltage_v)]:
        figures.append(_voltage_figure(health, rested))
    warnings = [f"Warning: {warning}." for warning in health.warnings()]
    sections = [
        ReportSection("Fade", [*warnings, *findings], figures=figures),
        ReportSection("Every cycle", table=table),
        evidence(health.options, logs),
    ]
    title = f"Health from {logs[0].name if len(logs) == 1 else f'{len(logs)} logs'}"
    write_page(path, title, health.verdict(), sections, health.outcome in ("projected", "no fade"))
