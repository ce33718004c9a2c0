"""The flags that choose a compiler and a processor."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from bms_cli.flags import flags_in_panel

if TYPE_CHECKING:
    from bms_sil.target import Target


_flag = flags_in_panel("Target")


@dataclass(frozen=True)
class TargetFlags:
    target: Annotated[
        str | None,
        _flag("--target", "NAME|FILE", "host, ppc, cortex-m, cortex-m0, riscv32 or a file."),
    ] = None
    cc: Annotated[str | None, _flag("--cc", "COMMAND", "Instead of the target's compiler.")] = None
    cflags: Annotated[str, _flag("--cflags", "FLAGS", "After the target's own flags.")] = ""

    def load(self, default: str) -> "Target":
        from bms_sil import load_target

        return load_target(self.target or default, self.cc, self.cflags)

    def files(self) -> list[Path]:
        return [Path(self.target)] if self.target else []
