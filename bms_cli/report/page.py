"""A report's page: a verdict, sections, and the versions and hashes to reproduce it."""

import hashlib
import platform
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from plotly.offline import get_plotlyjs

from bms_codegen.templating import environment
from bms_core.support.documents import Section, to_toml
from bms_core.support.files import write_text


@dataclass
class ReportSection:
    title: str
    paragraphs: Sequence[str] = ()
    table: tuple[Sequence[str], Sequence[Sequence[str]]] | None = None
    figures: list[dict[str, Any]] = field(default_factory=list)
    listing: str = ""
    is_text: bool = False  # its table holds words, which align left


def _sha256(path: Path) -> str:
    if not path.is_file():
        return "not a regular file"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def evidence(
    settings: Section, inputs: Iterable[Path], more: Mapping[str, str] | None = None
) -> ReportSection:
    text = to_toml(settings, "Everything that this run was configured with.")
    versions = [f"{name} {version(name)}" for name in ("bms-soc", "numpy", "numba", "scipy")]
    hashes = [*((path.name, _sha256(path)) for path in inputs), *(more or {}).items()]
    hashes.append(("the settings below", hashlib.sha256(text.encode()).hexdigest()))
    made_with = f"Made with {', '.join(versions)} and Python {platform.python_version()}."
    return ReportSection("Evidence", [made_with], (["file", "SHA-256"], hashes), listing=text)


def write_page(
    path: Path, title: str, verdict: str, sections: list[ReportSection], good: bool = True
) -> None:
    plotly = get_plotlyjs() if any(section.figures for section in sections) else ""
    template = environment().get_template("report.html.j2")
    write_text(
        path,
        template.render(title=title, verdict=verdict, good=good, sections=sections, plotly=plotly),
    )
