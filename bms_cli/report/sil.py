"""The report of `bms sil`."""

from pathlib import Path

from bms_cli.estimating import PLOTTED_CELLS
from bms_cli.report.charts import figure, peaks
from bms_cli.report.page import ReportSection, evidence, write_page
from bms_core.estimator.config import Config
from bms_sil import SilResult


def sil_verdict(result: SilResult) -> str:
    if not result.passed:
        return f"FAIL on {result.target}: {result.failure}."
    return (
        f"PASS on {result.target}: over {result.steps:,} steps the C has the twin's bits,"
        f" and its SOC is within {result.deviations['state soc'].largest:.1e} of the reference."
    )


def sil_sections(config: Config, result: SilResult) -> list[ReportSection]:
    cells = range(min(config.cells, PLOTTED_CELLS))
    traces = [peaks(f"cell {cell + 1}", result.soc_difference, cell, 1) for cell in cells]
    marks = [
        {
            "type": "line",
            "x0": mismatch.step,
            "x1": mismatch.step,
            "yref": "paper",
            "y0": 0,
            "y1": 1,
            "line": {"color": "#c43c3c", "dash": "dash"},
            "label": {
                "text": f"first mismatch with the {mismatch.against}",
                "font": {"color": "#c43c3c"},
            },
        }
        for mismatch in (result.twin_mismatch, result.reference_mismatch)
        if mismatch
    ]
    plot = figure("Python reference less C, at every step", "step", "SOC", traces, shapes=marks)
    rows = [
        [name, f"{d.largest:.2e}", f"{100 * d.share_of_tolerance:.2g}"]
        for name, d in result.deviations.items()
    ]
    table = ["signal", "largest difference from the reference", "% of its tolerance"], rows
    return [
        ReportSection("C against Python", [f"Built with: {result.compiler}"], figures=[plot]),
        ReportSection("Every signal", table=table),
    ]


def write_sil_report(path: Path, config: Config, result: SilResult, log: Path | None) -> None:
    sections = [*sil_sections(config, result), evidence(config, filter(None, [log]), result.sha256)]
    on = log.name if log else "the built-in stimulus"
    title = f"SIL of the {config.arith} {config.filter} on {on}"
    write_page(path, title, sil_verdict(result), sections, result.passed)
