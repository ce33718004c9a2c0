"""That no call can end in a run-time error, by Frama-C's Eva."""

import os
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from bms_codegen.firmware import Firmware
from bms_codegen.folder import write_estimator
from bms_core.support.errors import BmsError
from bms_sil.evidence.part import Part, Subject, Table, outcome_of, version_of
from bms_sil.harness import run_tool

MOST_CELLS = 8  # Eva follows each cell apart, so its time grows with their number
_OPTIONS = [
    *("-eva", "-machdep", "gcc_x86_32", "-no-warn-right-shift-negative"),
    *("-eva-min-loop-unroll", "64", "-eva-auto-loop-unroll", "100000"),
    *("-eva-no-show-progress", "-eva-no-print", "-eva-no-results"),
    "-eva-msg-key=-initial-state,-final-states",
]
_ALARM = re.compile(r"^\[eva:alarm\] (.+):(\d+): Warning:\s*(.*(?:\n  .*)*)", re.M)
_ASSUMED = [
    "The proof is of the text with BMS_PORTABLE, for 32-bit int and long. Without that macro, gcc"
    " and clang take other forms of join_words, clip_upper, leading_zeros and product. Those are"
    " not proved: equivalence and coverage show that both builds have the same bits.",
    "A right shift keeps the sign, which the C asserts as it compiles. A narrowing cast wraps,"
    " which C leaves to the compiler. The word volatile is ignored: it only keeps memset out.",
    "Pointers are valid, and a state has been started or restored.",
    "That bms_restore takes a record of this firmware only with every member in its range is"
    " tested by the stimulus, and not proved. It makes no run-time error on any record.",
]


def _alarms(subject: Subject, driver: Path, function: str) -> list[list[str]]:
    defines = f"-cpp-extra-args=-D{subject.firmware.config.prefix.upper()}_PORTABLE -Dvolatile="
    # Frama-C reads a comma or a space in a path as a separator, so the folder goes by a link.
    files = driver.name, f"code/{subject.source.name}"
    command = ["frama-c", *_OPTIONS, f"{defines} -Icode", "-main", function, *files]
    said = run_tool(command, driver.parent)
    alarms = _ALARM.findall(said)
    if not alarms and ("Frama_C_show_each_end" not in said or " 0 alarms generated" not in said):
        raise BmsError(f"frama-c did not reach the end of {function}:\n{said[-2000:]}")
    return [
        [function, *subject.line(str(driver.parent / file), int(line)), " ".join(what.split())]
        for file, line, what in alarms
    ]


def prove(subject: Subject) -> Part:
    tools, config = [version_of("frama-c", "frama-c-base", "-version")], subject.firmware.config
    notes = [
        "Each function is called with any arguments, from any state that bms_restore accepts. It"
        " has no signed overflow, division by zero, bad shift, bad index or read of what was never"
        " set, and leaves such a state again. No function is replaced by a contract.",
        *_ASSUMED,
    ]
    with tempfile.TemporaryDirectory(prefix="bms-") as name:
        folder = Path(name).resolve()
        if config.cells > MOST_CELLS:
            subject = Subject(Firmware(config.replace(cells=MOST_CELLS)), folder / "fewer")
            write_estimator(subject.firmware, subject.code)
            notes.insert(1, f"It is of this config generated afresh for {MOST_CELLS} cells.")
        (folder / "code").symlink_to(subject.code)
        firmware, driver = subject.firmware, folder / "proof.c"
        text = firmware.named({"proof.c": firmware.render("harness/proof.c")})["proof.c"]
        driver.write_text(text, encoding="utf-8")
        functions = re.findall(r"^void (prove_\w+)\(void\)", text, re.M)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            found = pool.map(partial(_alarms, subject, driver), functions)
            alarms = [row for rows in found for row in rows]
    calls = ", ".join(function.removeprefix("prove_") for function in functions)
    cells = f" for {MOST_CELLS} of the {config.cells} cells" * (config.cells > MOST_CELLS)
    first = f"; the first is at {alarms[0][1]}: {alarms[0][3]}" if alarms else ""
    return Part(
        outcome_of(not alarms),
        f"{len(alarms)} alarms in {calls}{cells}{first}",
        tools,
        {"proof_alarms": len(alarms)},
        notes,
        [Table("Alarms", ["proof", "place", "C", "alarm"], alarms)],
    )
