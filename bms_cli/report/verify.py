"""The report of `bms verify`."""

from pathlib import Path

from bms_cli.report.page import ReportSection, evidence, write_page
from bms_core.estimator.config import Config
from bms_sil.evidence.part import Outcome
from bms_sil.evidence.verify import TITLES, Evidence


def write_verify_report(path: Path, config: Config, found: Evidence) -> None:
    rows = [[TITLES[name], part.outcome, part.summary] for name, part in found.parts.items()]
    sections = [ReportSection("Summary", table=(["part", "result", "finding"], rows), is_text=True)]
    for name, part in found.parts.items():
        tools = [f"By {'; '.join(part.tools)}."] * bool(part.tools)
        said = [f"{part.outcome.capitalize()}: {part.summary}.", *part.notes, *tools]
        sections.append(ReportSection(TITLES[name], said))
        for table in (table for table in part.tables if table.rows):
            title = f"{TITLES[name]}: {table.title.lower()}"
            sections.append(ReportSection(title, table=(table.heads, table.rows), is_text=True))
    short = [
        f"{TITLES[name]}: {part.outcome}."
        for name, part in found.parts.items()
        if part.outcome is not Outcome.PASSED
    ]
    verdict = " ".join(["PASS." if found.passed else "NOT PASSED.", *short])
    title = f"Evidence for the {config.arith} {config.filter} of {config.cell.name}"
    write_page(path, title, verdict, [*sections, evidence(config, [], found.sha256)], found.passed)
