"""Results as JUnit XML, for a CI server to show."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from bms_core.support.files import write_text
from bms_sil.run import SilResult


def _legal(text: str) -> str:
    """XML has no way to write most control characters."""
    return "".join(character if character.isprintable() else "?" for character in text)


class Case(NamedTuple):
    group: str
    name: str
    outcome: str = ""  # JUnit's word: failure, error or skipped; empty if it passed
    message: str = ""


def sil_cases(result: SilResult) -> list[Case]:
    failures = {
        "the C runs": result.crash,
        "the C has the twin's bits": result.twin_mismatch,
        "the C is within tolerance of the reference": result.reference_mismatch,
    }
    others = () if result.passed else ("skipped", f"checked only as far as step {result.steps}")
    return [
        Case(f"bms.sil.{result.target}", check, *(("failure", str(failure)) if failure else others))
        for check, failure in failures.items()
    ]


def write_junit(path: Path, name: str, cases: list[Case], facts: Mapping[str, object]) -> None:
    outcomes = {"failures": "failure", "errors": "error", "skipped": "skipped"}
    counts = {key: str(sum(c.outcome == word for c in cases)) for key, word in outcomes.items()}
    suites = Element("testsuites")
    suite = SubElement(suites, "testsuite", counts, name=_legal(name), tests=str(len(cases)))
    properties = SubElement(suite, "properties")
    for key, value in facts.items():
        SubElement(properties, "property", name=_legal(key), value=_legal(str(value)))
    for case in cases:
        element = SubElement(suite, "testcase", classname=_legal(case.group), name=case.name)
        if case.outcome:
            SubElement(element, case.outcome, message=_legal(case.message))
    indent(suites)
    write_text(
        path, '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(suites, "unicode") + "\n"
    )
