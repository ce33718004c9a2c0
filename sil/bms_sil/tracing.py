"""Counting the instructions of each call of a function, from qemu's log of them."""

import shutil
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from bms_core.support.errors import BmsError
from bms_sil.harness import run_tool


def binutil(compiler: str, name: str) -> str:
    tool = compiler.rpartition("gcc")[0] + name
    if "gcc" not in Path(compiler).name or not shutil.which(tool):
        raise BmsError(f"{compiler}: counting needs a gcc, with its {name} beside it")
    return tool


def trace_flags(qemu: str, log: Path) -> list[str]:
    one_each = "-one-insn-per-tb" if "-one-insn-per-tb" in run_tool([qemu, "-h"]) else "-singlestep"
    return [one_each, "-d", "exec,nochain", "-D", str(log)]


class Trace:
    def __init__(self, compiler: str, image: Path, log: Path, function: str) -> None:
        self._compiler, self._image = compiler, image
        rows = (
            line.split() for line in run_tool([binutil(compiler, "nm"), "-S", image]).splitlines()
        )
        self.symbols = {row[3]: (int(row[0], 16), int(row[1], 16)) for row in rows if len(row) == 4}
        self.counts: list[int] = []
        self._executed: Counter[bytes] = Counter()
        with log.open("rb") as lines:
            self._read(lines, function.encode())

    def _read(self, lines: Iterator[bytes], function: bytes) -> None:
        """A line ends "[flags/address/...] symbol". A call lasts until its caller runs again."""
        entry, before = b" %s\n" % function, b""
        for line in lines:
            if line.endswith(entry):
                caller, call = before[before.rindex(b"]") :], [line]
                for line in lines:
                    if line.endswith(caller):
                        break
                    call.append(line)
                self.counts.append(len(call))
                self._executed.update(step.split(b"/", 2)[1] for step in call)
            before = line

    def by_function(self) -> Iterator[tuple[list[str], int]]:
        """For each instruction, the functions that it was inlined from, innermost first."""
        addresses = self._image.with_name("addresses")
        addresses.write_bytes(b"\n".join(b"0x" + address for address in self._executed))
        command = [binutil(self._compiler, "addr2line"), "-afie", str(self._image), f"@{addresses}"]
        answers = f"\n{run_tool(command)}".split("\n0x")[1:]
        for answer, executed in zip(answers, self._executed.values(), strict=True):
            yield answer.splitlines()[1::2], executed
