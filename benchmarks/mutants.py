"""The share of single faults that SIL's stimulus catches: python benchmarks/mutants.py [COUNT]

folder     The fault is in a generated folder, so the twin can tell.
templates  The twin has it too, so only the reference and the API's contract can. A template serves
           every arithmetic, so it is tried in float64 as well, where the tolerance is 1e-9.
"""

import os
import random
import re
import subprocess
import sys
import tempfile
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from bms_codegen import generate, library
from bms_codegen.firmware import Firmware
from bms_core import BmsError, load_config
from bms_sil import harness, load_target
from bms_sil.run import run_scenes

CHANGES = {
    "a sign": {r" \+ ": " - ", r" - ": " + ", r" \+= ": " -= ", r"(?<=[( ])-(?=[a-zA-Z(])": ""},
    "a comparison": {" < ": " > ", " > ": " < ", " <= ": " > ", " >= ": " < "}
    | {" == ": " != ", " != ": " == "},
    "a constant": {r"\bONE\b": "HALF", r"\bHALF\b": "ONE", r"\bZERO\b": "HALF"}
    | {r"(?<![\w.])\d+(?=u?\b(?!\.))": lambda number: str(int(number[0]) + 1)},
}
PATIENCE_S = 60  # a mutant may never end


class Mutant(NamedTuple):
    kind: str
    before: str  # a line of bms.c
    after: str
    number: int
    alike_above: int  # lines with the same text


def mutants(config):
    """Of each statement that this computer compiles, but for the data."""
    files = Firmware(config).sources()
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text.replace("\0", ""))
        command = ["cc", "-E", "-fdirectives-only", "bms.c"]
        compiled = set(subprocess.check_output(command, cwd=folder, text=True).split("\n"))
    subject = ""
    lines = files["bms.c"].split("\n")
    for number, line in enumerate(lines):
        subject = banner[1] if (banner := re.match(r"/\* =+ (\S+) =", line)) else subject
        code = line.partition("/*")[0]
        if line in compiled and line.startswith("    ") and subject != "interface/data.c":
            for kind, changes in CHANGES.items():
                for pattern, new in changes.items():
                    for found in re.finditer(pattern, code):
                        text = new(found) if callable(new) else new
                        after = line[: found.start()] + text + line[found.end() :]
                        yield Mutant(kind, line, after, number, lines[:number].count(line))


def planted(text, mutant):
    lines = text.split("\n")
    for at in [at for at, line in enumerate(lines) if line == mutant.before][mutant.alike_above :][
        :1
    ]:
        lines[at] = mutant.after
    return "\n".join(lines)


def is_caught(config, mutant, in_templates):
    """None if it does not compile."""
    right = Firmware.sources

    def wrong(firmware, split=False):
        files = right(firmware, split)
        return files | {"bms.c": planted(files["bms.c"], mutant)}

    in_twin = patch.object(Firmware, "sources", wrong) if in_templates else nullcontext()
    with tempfile.TemporaryDirectory() as folder, in_twin:
        try:
            generate(config, folder)
            if not in_templates:
                source = Path(folder, "bms.c")
                source.write_text(planted(source.read_text(), mutant))
            target = load_target("host", cflags="-O0 -w")
            result = run_scenes(Firmware(config), None, target, folder, with_reference=in_templates)
        except BmsError:
            return None
    return not result.passed


def judge(config, mutant, in_templates):
    """In a process of its own, as a twin with a fault can crash or hang it."""

    def child():
        os.setpgid(0, 0)
        exact = config.replace(arith="float64")
        is_shared = in_templates and mutant.before in Firmware(exact).sources()["bms.c"].split("\n")
        found = (is_shared and is_caught(exact, mutant, True)) or is_caught(
            config, mutant, in_templates
        )
        os._exit({False: 0, True: 1, None: 2}[found])

    process = get_context("fork").Process(target=child)
    process.start()
    process.join(PATIENCE_S)
    if process.is_alive():
        os.killpg(process.pid, 9)
        process.join()
    return None if process.exitcode == 2 else process.exitcode != 0


def main(count=100, *places):
    config = load_config()
    chosen = list(mutants(config))
    random.Random(0).shuffle(chosen)
    print(f"{len(chosen):,} mutants, of which {count} are tried")
    with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, XDG_CACHE_HOME=cache):
        library._FLAGS[1], harness._PATIENCE_S = "-O0", PATIENCE_S // 4
        for arith in ("fixed", "float64"):
            assert run_scenes(Firmware(config.replace(arith=arith))).passed
        for place in places or ("folder", "templates"):
            caught = []
            for mutant in chosen:
                if (verdict := judge(config, mutant, place == "templates")) is not None:
                    caught.append(verdict)
                if verdict is False:
                    print(
                        f"  survives, line {mutant.number + 1}: {mutant.after.strip()}", flush=True
                    )
                if len(caught) == int(count):
                    break
            print(f"{place}: {sum(caught)} of {len(caught)} caught", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
