"""What every part of the evidence is given, and what it reports."""

import shutil
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from bms_codegen.firmware import Firmware
from bms_sil.harness import run_tool


class Outcome(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    NOT_RUN = "not run"  # a tool is missing
    SKIPPED = "skipped"  # at the user's wish


@dataclass(frozen=True)
class Table:
    title: str
    heads: list[str]
    rows: list[list[str]]


@dataclass
class Part:
    outcome: Outcome
    summary: str
    tools: list[str] = field(default_factory=list)  # each with its version
    figures: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what it shows, and what it assumes
    tables: list[Table] = field(default_factory=list)


@dataclass(frozen=True)
class Subject:
    """The C under test."""

    firmware: Firmware
    code: Path  # a generated folder, by its absolute path

    @property
    def source(self) -> Path:
        return self.code / f"{self.firmware.config.prefix}.c"

    def line(self, file: str, number: int) -> tuple[str, str]:
        """A place that a tool has named, as the user knows it, and the C there."""
        path = (self.code / file).resolve()
        lines = path.read_text("utf-8", "replace").split("\n") if path.is_file() else []
        text = "".join(lines[number - 1 : number])  # a tool may name a file of its own
        name = path.relative_to(self.code).as_posix() if self.code in path.parents else path.name
        return f"{name}:{number}", text.strip()


class MissingToolError(Exception):
    def __init__(self, tool: str, package: str) -> None:
        super().__init__(f"{tool} was not found; install it with: apt-get install {package}")


def version_of(tool: str, package: str, flag: str = "--version") -> str:
    if not shutil.which(tool):
        raise MissingToolError(tool, package)
    lines = [line.strip() for line in run_tool([tool, flag]).splitlines()]
    said = next((line for line in lines if any(map(str.isdigit, line))), "")
    return said if Path(tool).name.lower() in said.lower() else f"{tool} {said}"


def outcome_of(has_passed: bool) -> Outcome:
    return Outcome.PASSED if has_passed else Outcome.FAILED
