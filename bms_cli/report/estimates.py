"""The report of `bms estimate`."""

from pathlib import Path

from bms_cli.estimating import PLOTTED_CELLS, Digest
from bms_cli.report.charts import band, error_histogram, figure, peaks
from bms_cli.report.page import ReportSection, evidence, write_page
from bms_core.estimator.config import Config
from bms_core.evaluation.soc_errors import ERROR_BINS
from bms_core.support.envelope import Envelope


def estimate_sections(digest: Digest) -> list[ReportSection]:
    log, curves, cells = digest.log, digest.curves, range(min(digest.cells, PLOTTED_CELLS))
    minutes = float(log.time_s[-1] - log.time_s[0]) / max(len(log.time_s) - 1, 1) / 60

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


def write_estimate_report(
    path: Path, config: Config, by: str, digest: Digest, log: Path, record: Path | None = None
) -> None:
    low, high = (f"{100 * soc:.1f}" for soc in (digest.final_soc.min(), digest.final_soc.max()))
    verdict = f"SOC ends at {low}{f' to {high}' * (low != high)} %,"
    verdict += f" ±{300 * digest.final_sigma.max():.1f} at 3 sigma"
    verdict += ", with warnings." if digest.flagged else ". No step raised a flag."
    sections = [*estimate_sections(digest), evidence(config, filter(None, [log, record]))]
    write_page(
        path, f"{log.name}, by the {config.filter} {by}", verdict, sections, not digest.flagged
    )
