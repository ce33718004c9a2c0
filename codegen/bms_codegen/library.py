"""The generated C as a shared library for this computer, built once and kept by its content."""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cffi import FFI

from bms_core.support.errors import BmsError

_FLAGS = ["-std=c99", "-O1", "-ffp-contract=off", "-fPIC", "-shared", "-w"]
_KEPT = 500  # libraries in the cache
ffi = FFI()
ffi.cdef("""
    int32_t twin_size(void);
    void twin_call(void *bench, int32_t call, int32_t count, const void *given, void *to);
""")


def zig() -> str | None:
    wheel = find_spec("ziglang")
    program = "zig.exe" if os.name == "nt" else "zig"
    return str(Path(wheel.origin or "").with_name(program)) if wheel else None


def _compilers() -> list[list[str]]:
    """Any gives the same bits. The system's is quicker, but may be missing or broken."""
    system = shutil.which("cc") if os.name != "nt" else None
    commands = [(system, []), (zig(), ["cc", "-s"])]
    return [[program, *flags] for program, flags in commands if program]


@cache
def _cache() -> Path:
    """The user's, or else a folder that lasts as long as this process."""
    with suppress(OSError, RuntimeError):
        named = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
        folder = Path(named or Path.home() / ".cache", "bms", "twins")
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(_temporary().name)


@cache
def _temporary() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="bms-", ignore_cleanup_errors=True)


def _build(files: dict[str, str], library: Path) -> None:
    said = "no C compiler was found; install one, or: pip install ziglang"
    with tempfile.TemporaryDirectory(dir=library.parent, ignore_cleanup_errors=True) as name:
        for file, text in files.items():
            Path(name, file).write_text(text, encoding="utf-8")
        for compiler in _compilers():
            command = [*compiler, *_FLAGS, "twin.c", "-o", library.name]
            try:
                subprocess.run(command, cwd=name, capture_output=True, check=True)
            except OSError as error:
                said = f"{compiler[0]}: {error.strerror}"
            except subprocess.CalledProcessError as error:
                lines = error.stderr.decode(errors="replace").splitlines()
                said = "\n".join(
                    [f"{compiler[0]} failed with code {error.returncode}", *lines[:20]]
                )
            else:
                with suppress(PermissionError):  # on Windows, another process has just loaded it
                    Path(name, library.name).replace(library)
                return
    raise BmsError(f"cannot build the twin, which is the generated C for this computer: {said}")


def _forget_oldest(folder: Path) -> None:
    with suppress(OSError):  # another process may be doing the same
        for path in sorted(folder.glob("twin-*"), key=lambda path: -path.stat().st_mtime)[_KEPT:]:
            path.unlink()


@cache
def _opened(path: Path) -> Any:
    return ffi.dlopen(str(path))


def load(files: dict[str, str]) -> Any:
    """`files` holds twin.c and all that it includes."""
    content = repr((sorted(files.items()), _FLAGS, sys.platform, platform.machine()))
    suffix = ".dll" if os.name == "nt" else ".so"
    path = _cache() / f"twin-{hashlib.sha256(content.encode()).hexdigest()[:32]}{suffix}"
    with suppress(OSError):  # it is not there yet, or was damaged
        return _opened(path)
    try:
        _build(files, path)
        _forget_oldest(path.parent)
        return _opened(path)
    except OSError as error:
        raise BmsError(f"{path}: cannot build or load the twin there: {error}") from error
