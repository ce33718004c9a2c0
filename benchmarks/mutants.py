"""The share of single faults that SIL's stimulus catches: python benchmarks/mutants.py [COUNT]

folder     The fault is in a generated folder, so the twin can tell.
templates  The twin has it too, so only the reference and the API's contract can.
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


def mutants(config):
    """Of each statement that this computer compiles, but for the data."""
    files = Firmware(config).sources()
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text.replace("\0", ""))
        command = ["cc", "-E", "-fdirectives-only", "bms.c"]
        compiled = set(subprocess.check_output(command, cwd=folder, text=True).split("\n"))
    subject = ""
    for number, line in enumerate(files["bms.c"].split("\n")):
        subject = banner[1] if (banner := re.match(r"/\* =+ (\S+) =", line)) else subject
        code = line.partition("/*")[0]
        if line in compiled and line.startswith("    ") and subject != "interface/data.c":
            for kind, changes in CHANGES.items():
                for pattern, new in changes.items():
                    for found in re.finditer(pattern, code):
                        text = new(found) if callable(new) else new
                        after = line[: found.start()] + text + line[found.end() :]
                        yield Mutant(kind, line, after, number)


def planted(text, mutant):
    lines = text.split("\n")
    assert lines[mutant.number] == mutant.before
    return "\n".join([*lines[: mutant.number], mutant.after, *lines[mutant.number + 1 :]])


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
        os._exit({False: 0, True: 1, None: 2}[is_caught(config, mutant, in_templates)])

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
        assert run_scenes(Firmware(config)).passed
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
