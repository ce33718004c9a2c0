"""A target is data: a compiler, its flags, and a command that runs what it builds."""

import os
import shlex
import shutil
from pathlib import Path
from typing import Literal

from pydantic import Field

from bms_core.support.documents import Section, read_toml, suggestion, validate
from bms_core.support.errors import BmsError
from bms_core.support.files import StrPath

_BUILTIN = Path(__file__).with_name("targets")


class Variant(Section):
    """What depends on the arithmetic."""

    flags: list[str] = Field(default_factory=list)
    link_flags: list[str] = Field(default_factory=list)
    runner: list[str] = Field(default_factory=list)


class Target(Section):
    format_version: Literal[1] = 1
    name: str = "target"
    cc: list[str] = Field(min_length=1)
    flags: list[str] = Field(default_factory=list)
    link_flags: list[str] = Field(default_factory=list)
    runner: list[str] = Field(default_factory=list)
    io: Literal["stdio", "cffi", "linux-ppc", "linux-arm", "linux-riscv"] = "stdio"
    byte_order: Literal["little", "big"] = "little"
    install_hint: str = ""
    fixed: Variant = Variant()
    float: Variant = Variant()

    def _variant(self, arith: str) -> Variant:
        return self.fixed if arith == "fixed" else self.float

    def compile_command(self, arith: str) -> list[str]:
        return self._installed([*self.cc, "-std=c99", *self._variant(arith).flags, *self.flags])

    def link_words(self, arith: str) -> list[str]:
        return [*self.link_flags, *self._variant(arith).link_flags]

    def run_command(self, arith: str) -> list[str]:
        return self._installed(self._variant(arith).runner or self.runner)

    def _installed(self, command: list[str]) -> list[str]:
        if command and not shutil.which(command[0]):
            hint = f"; try: {self.install_hint}" if self.install_hint else ""
            raise BmsError(f"{command[0]}: not found, and target {self.name} needs it{hint}")
        return command


def _words(flag: str, text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise BmsError(f"{flag}: {error}") from None


def load_target(name_or_path: StrPath = "host", cc: str | None = None, cflags: str = "") -> Target:
    """A built-in target or a target file. `cc` replaces its compiler, and `cflags` come last."""
    known = sorted(path.stem for path in _BUILTIN.glob("*.toml"))
    path = _BUILTIN / f"{name_or_path}.toml" if name_or_path in known else Path(name_or_path)
    if not path.exists():
        hint = suggestion(path.name, known) if path.name not in known else ""
        raise BmsError(f"{path}: no such target file or built-in target ({', '.join(known)}){hint}")
    target = validate(Target, {"name": path.stem} | read_toml(path), path)
    cc = cc or (os.environ.get("CC") if name_or_path == "host" else None)
    compiler = [cc] if cc and shutil.which(cc) else _words("--cc", cc or "")
    return target.replace(cc=compiler or target.cc, flags=target.flags + _words("--cflags", cflags))
