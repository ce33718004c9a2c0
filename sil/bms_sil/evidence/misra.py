"""MISRA C:2012, as far as cppcheck's add-on can tell."""

import tempfile
from collections import Counter
from pathlib import Path

from bms_core.support.errors import BmsError
from bms_sil.evidence.part import Part, Subject, Table, outcome_of, version_of
from bms_sil.harness import run_tool

# By rule, or by cppcheck's own name: what deviates, and why.
DEVIATIONS = {
    "2.2": ("A product with a size that is 1 in some configs", "It is not 1 in others"),
    "2.3": ("Types that are never used", "C99 has no other compile-time assertion"),
    "2.4": ("Enumerations without a tag", "They only name the elements of arrays"),
    "2.5": ("Macros that are never used", "They are for the caller"),
    "8.7": ("External names used in one file", "They are the API"),
    "8.9": ("Tables at file scope that one function reads", "All data is in one place"),
    "10.1": ("Shifts of signed values", "An assertion checks that they keep the sign"),
    "10.8": (
        "Casts of floating expressions to integers",
        "VALUE, WIDE and SCALE write constants in readable form, and the compiler folds them",
    ),
    "11.5": ("A cast from void *", "To zero a struct without memset"),
    "15.5": ("Early returns", "They keep the usual case unindented"),
    "19.2": ("A union, in float builds", "To reach a float's bits without a library"),
    "shiftNegativeLHS": ("A right shift of a negative value", "As for rule 10.1"),
    "shiftTooManyBitsSigned": ("A signed word shifted right by up to 31", "As for rule 10.1"),
    "ctuuninitvar": (
        "A struct that is passed before it is whole",
        "It is filled in stages, and the proof shows that no member is read before it is set",
    ),
}
_FLAGS = "--addon=misra", "--std=c99", "--enable=style", "--quiet"


def check_misra(subject: Subject) -> Part:
    tools, prefix = [version_of("cppcheck", "cppcheck")], subject.firmware.config.prefix
    sources = subject.source, *subject.code.glob(f"{prefix}_self_test.c")
    with tempfile.TemporaryDirectory(prefix="bms-") as name:
        report = Path(name, "found.txt")
        # Without a build folder, the add-on writes beside the sources.
        output = f"--cppcheck-build-dir={name}", f"--output-file={report}"
        template = "--template={severity}\t{id}\t{file}\t{line}\t{message}"
        run_tool(["cppcheck", *_FLAGS, f"-D{prefix.upper()}_PORTABLE", template, *output, *sources])
        rows = [line.split("\t") for line in report.read_text("utf-8", "replace").splitlines()]
    found = [row[1:] for row in rows if len(row) == 5 and row[0] != "information"]
    if not any(rule.startswith("misra") for rule, *_ in found):  # every build has early returns
        raise BmsError(f"cppcheck's MISRA add-on did not run: {rows[:1]}")
    found = [[rule.removeprefix("misra-c2012-"), *rest] for rule, *rest in found]
    counts = Counter(rule for rule, *_ in found)
    listed = [[rule, *why, str(counts[rule])] for rule, why in DEVIATIONS.items() if counts[rule]]
    others = [
        [rule, *subject.line(file, int(line)), message.partition(" (use --rule")[0]]
        for rule, file, line, message in found
        if rule not in DEVIATIONS
    ]
    first = f"; the first is {others[0][0]} at {others[0][1]}" if others else ""
    return Part(
        outcome_of(not others),
        f"{len(others)} findings beyond the {len(listed)} listed deviations{first}",
        tools,
        {"misra_findings": len(others)},
        ["The add-on checks most of the rules and no directive. This is no claim of compliance."],
        [
            Table("Deviations", ["rule", "deviation", "why", "places"], listed),
            Table("Other findings", ["rule", "place", "C", "message"], others),
        ],
    )
