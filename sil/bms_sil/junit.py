"""A SIL result as JUnit XML, for a CI server to show."""

from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from bms_core.support.files import write_text
from bms_sil.run import SilResult


def _legal(text: str) -> str:
    """XML has no way to write most control characters."""
    return "".join(character if character.isprintable() else "?" for character in text)


def write_junit(result: SilResult, name: str, path: Path) -> None:
    failures = {
        "the C runs": result.crash,
        "the C has the twin's bits": result.twin_mismatch,
        "the C is within tolerance of the reference": result.reference_mismatch,
    }
    failed = sum(map(bool, failures.values()))
    suites = Element("testsuites")
    suite = SubElement(
        suites,
        "testsuite",
        name=_legal(name),
        tests=str(len(failures)),
        failures=str(failed),
        errors="0",  # what stops a check from running is exit 2, with no file
        skipped=str(len(failures) - failed if failed else 0),
    )
    properties = SubElement(suite, "properties")
    for key, value in {
        "compiler": result.compiler,
        "tools": result.tools,
        "steps": result.steps,
        **result.sha256,
    }.items():
        SubElement(properties, "property", name=key, value=_legal(str(value)))
    for check, failure in failures.items():
        case = SubElement(
            suite, "testcase", classname=_legal(f"bms.sil.{result.target}"), name=check
        )
        if failure:
            SubElement(case, "failure", message=_legal(str(failure)))
        elif failed:
            SubElement(case, "skipped", message=f"checked only as far as step {result.steps}")
    indent(suites)
    write_text(
        path, '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(suites, "unicode") + "\n"
    )
