"""The report of `bms estimate`."""

from pathlib import Path

from bms_cli.estimating import PLOTTED_CELLS, Digest
from bms_cli.report.charts import band, error_histogram, figure, peaks
from bms_cli.report.page import ReportSection, evidence, write_page
from bms_core.estimator.config import Config
from bms_core.estimator.status import Status
from bms_core.evaluation.soc_errors import ERROR_BINS
from bms_core.support.envelope import Envelope


def _step_minutes(digest: Digest) -> float:
    time_s = digest.log.time_s
    return float(time_s[-1] - time_s[0]) / max(len(time_s) - 1, 1) / 60


def estimate_sections(digest: Digest) -> list[ReportSection]:
    log, curves, cells = digest.log, digest.curves, range(min(digest.cells, PLOTTED_CELLS))
    minutes = _step_minutes(digest)

    def each_cell(curve: str, scale: float) -> list[dict[str, object]]:
        return [peaks(f"cell {cell + 1}", curves[curve], cell, minutes, scale) for cell in cells]

    def settled(curve: str, scale: float) -> dict[str, list[float]]:
        """An axis range that ignores the first 5 %, where a wrong start would dwarf the rest."""
        _, low, high = curves[curve].buckets()
        reach = 1.2 * scale * max(-low[len(low) // 20 :].min(), high[len(low) // 20 :].max(), 1e-6)
        return {"range": [-reach, reach]}

    bands = [
        band(f"cell {cell + 1}", curves["lower"], curves["upper"], cell, minutes, 100)
        for cell in cells
    ]
    soc = bands + each_cell("soc", 100)
    figures = [
        figure("SOC, with its 3-sigma band", "minutes", "SOC, %", soc, yaxis={"range": [0, 102]})
    ]
    paragraphs = [f"Warning: {warning}." for warning in digest.warnings()]
    if "error" in curves:
        figures.append(
            figure(
                "Estimate less the truth",
                "minutes",
                "SOC, %",
                each_cell("error", 100),
                yaxis=settled("error", 100),
            )
        )
        figures.append(error_histogram(ERROR_BINS, digest.errors.counts))
    else:
        paragraphs.append(
            "This log holds no true SOC. bms evaluate scores against a cycler's counter."
        )
    if digest.cells > PLOTTED_CELLS:
        paragraphs.append(f"The plots show the first {PLOTTED_CELLS} cells.")
    current = [peaks("current", Envelope.of(log.current_a), 0, minutes)]
    figures.append(
        figure(
            "Measured less predicted voltage",
            "minutes",
            "mV",
            each_cell("residual_v", 1000),
            yaxis=settled("residual_v", 1000),
        )
    )
    figures.append(figure("Current, positive on discharge", "minutes", "A", current))
    return [ReportSection("State of charge", paragraphs, digest.table(), figures)]


def _product_sections(digest: Digest) -> list[ReportSection]:
    """The outputs that are on, of those that a product shows or acts on."""
    curves, minutes = digest.curves, _step_minutes(digest)
    cells = [f"cell {cell + 1}" for cell in range(min(digest.cells, PLOTTED_CELLS))]
    horizons = [f"for {horizon_s:g} s" for horizon_s in digest.horizons_s]
    plots = [
        ("display_soc", "Displayed SOC", "%", 100, ["display"]),
        ("soh_capacity", "Health: capacity now, over capacity when new", "%", 100, cells),
        ("soh_resistance", "Health: resistance when new, over resistance now", "%", 100, cells),
        ("discharge_limit_a", "Discharge limit", "A", 1, horizons),
        ("charge_limit_a", "Charge limit", "A", 1, horizons),
    ]
    figures = [
        figure(
            title,
            "minutes",
            unit,
            [peaks(name, curves[output], at, minutes, scale) for at, name in enumerate(names)],
        )
        for output, title, unit, scale, names in plots
        if output in curves
    ]
    flags = [
        peaks(str(flag.name), curves["flagged_cells"], at, minutes)
        for at, flag in enumerate(Status)
        if digest.flagged[flag]
    ]
    if flags:
        figures.append(figure("Flags", "minutes", "cells flagged", flags, showlegend=True))
    return [ReportSection("What the product sees", figures=figures)] if figures else []


def write_estimate_report(
    path: Path, config: Config, by: str, digest: Digest, log: Path, record: Path | None = None
) -> None:
    low, high = (f"{100 * soc:.1f}" for soc in (digest.final_soc.min(), digest.final_soc.max()))
    verdict = f"SOC ends at {low}{f' to {high}' * (low != high)} %,"
    verdict += f" ±{300 * digest.final_sigma.max():.1f} at 3 sigma"
    verdict += ", with warnings." if digest.flagged else ". No step raised a flag."
    sections = [*estimate_sections(digest), *_product_sections(digest)]
    sections.append(evidence(config, filter(None, [log, record])))
    write_page(
        path, f"{log.name}, by the {config.filter} {by}", verdict, sections, not digest.flagged
    )
