"""The worst step and the stack: each loop's bound, and the longest paths driven under qemu."""

import re
from collections.abc import Iterator

import numpy as np

from bms_codegen.api import Api
from bms_codegen.firmware import Firmware
from bms_codegen.layout import Words
from bms_core.estimator.guards import MAX_INPUT
from bms_core.support.errors import BmsError
from bms_sil.cost import measure_calls
from bms_sil.evidence.part import (
    MissingToolError,
    Part,
    Subject,
    Table,
    outcome_of,
    version_of,
)
from bms_sil.records import LongRecord
from bms_sil.stimulus import scenes
from bms_sil.target import Target

_CELL_STEPS = 300  # of each scene; qemu logs a line for each instruction
_LOOP = re.compile(r"^(?: */\* up to .*\n)?( *(?:UNROLLED )?(?:for|while|do)\b.*)", re.M)
_CONSTANT = r"[A-Z\d_ ()*/+u-]+"
_COUNTED = re.compile(
    rf"for \(\w+ (\w+) = (?:[A-Z\d_]+u?|[ij]|j \+ 1); \1 (<=?) ({_CONSTANT}); \1\+\+\)"
)
_STATED = re.compile(r"/\* up to ([^;*]+?)(?:;.*| \*/)")
# These are set in a record, so that one step has all the work that can fall due together.
_PENDING = "is_predicted", "charge_has_ended"


def loop_bounds(subject: Subject) -> Iterator[list[str]]:
    """A loop that does not count up to a constant must state its bound in a comment."""
    for path in (subject.source, *sorted((subject.code / subject.source.stem).glob("*/*.c"))):
        text = path.read_text("utf-8", "replace")
        for loop in _LOOP.finditer(text):
            counted, stated = _COUNTED.search(loop[0]), _STATED.search(loop[0])
            bound = counted[3] + " + 1" * (counted[2] == "<=") if counted else ""
            place = subject.line(str(path), text.count("\n", 0, loop.start(1)) + 1)
            yield [*place, bound or (stated[1] if stated else "")]


class _Paths:
    """Drives the C, and remembers what each step was."""

    def __init__(self, firmware: Firmware) -> None:
        self._firmware, self.names = firmware, list[str]()

    def _take(self, api: Api, name: str, words: Words) -> None:
        api.steps(words)
        self.names += [name] * len(words)

    def __call__(self, api: Api) -> None:
        firmware, config = self._firmware, self._firmware.config
        drive, *_, any_input, tour = scenes(firmware.model)
        steps, encode = max(_CELL_STEPS // config.cells, 3), firmware.layout.encode
        for scene, count in ((tour, 3 * steps), (any_input, steps // 2), (drive, steps)):
            words = encode(scene.inputs.rows(0, count))
            api.start(words[0])
            self._take(api, scene.name, words)
        saved, last = (
            api.save() if firmware.record_size else b"",
            drive.inputs.rows(steps, steps + 1),
        )
        one, cold = np.ones(1), last._replace(temperature_c=0 * last.temperature_c - 20)
        swapped = cold._replace(voltage_v=0 * last.voltage_v + config.cell.limits.min_voltage_v)
        inputs = {
            "the longest step": cold._replace(elapsed_s=MAX_INPUT * one),
            "a sleep": cold._replace(sleep_s=one),
            "a sleep in which every cell has changed": swapped._replace(sleep_s=one),
            "a sleep, with every cell replaced": cold._replace(
                sleep_s=one, replaced=1 + last.replaced
            ),
        }
        for name, each in inputs.items():
            if saved:
                record = LongRecord(saved, firmware.layout, config.cells)
                for member, view in record.members():
                    view |= member.path.endswith(_PENDING)
                api.restore(bytes(record))
            self._take(api, f"{name}, in the cold, with all other work due", encode(each))


def measure_timing(subject: Subject, target: Target) -> Part:
    arith = subject.firmware.config.arith
    try:
        programs = target.compile_command(arith)[:1] + target.run_command(arith)[:1]
    except BmsError:
        programs = []
    if len(programs) < 2 or "gcc" not in programs[0] or "qemu" not in programs[1]:
        packages = target.install_hint.removeprefix("apt-get install ").partition(",")[0]
        raise MissingToolError(f"a gcc and a qemu for {target.name}", packages or "qemu-user")
    paths, loops = _Paths(subject.firmware), list(loop_bounds(subject))
    cost, counts = measure_calls(subject.firmware, target, subject.code, paths)
    worst: dict[str, int] = {}
    for name, count in zip(paths.names, counts, strict=True):
        worst[name] = max(worst.get(name, 0), count)
    unbounded = [place for place, _, bound in loops if not bound]
    found = (
        f"{cost.worst_instructions:,} instructions on {target.name} at worst, and"
        f" {cost.stack_bytes:,} bytes of stack; each of {len(loops)} loops has a bound"
    )
    return Part(
        outcome_of(not unbounded),
        f"the loop at {unbounded[0]} has no stated bound" if unbounded else found,
        [version_of(program, program) for program in programs],
        {
            "worst_instructions": cost.worst_instructions,
            "stack_bytes": cost.stack_bytes,
            "flash_bytes": cost.flash_bytes,
        },
        [
            f"Built with: {cost.compiler}. These are instructions, not cycles. The worst step is"
            " the longest that was driven, on paths chosen for length; it is no proved bound.",
            "The stack is the deepest path of gcc's call graph, from any function of the API."
            f" The step's alone takes {cost.step_stack_bytes:,} bytes.",
        ],
        [
            Table("Steps", ["path", "instructions"], [[n, f"{c:,}"] for n, c in worst.items()]),
            Table("Loops", ["place", "C", "most passes"], loops),
        ],
    )
