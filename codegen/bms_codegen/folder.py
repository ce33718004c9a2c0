"""Writing the generated files into a folder, and telling whether a folder is up to date."""

from pathlib import Path

from bms_codegen.c.render import MARK, SUFFIXES, render
from bms_codegen.embedded.assemble import Embedded, build
from bms_core.estimator.config import Config, load_config
from bms_core.support.errors import BmsError
from bms_core.support.files import (
    StrPath,
    check_folder,
    check_writable,
    decode,
    read_bytes,
    write_text,
)

_MAX_FILE_MB = 100


def _text(path: Path) -> str | None:
    """Line endings and byte-order marks, which checkouts and editors change, do not count."""
    if not path.exists():
        return None
    return decode(read_bytes(path, _MAX_FILE_MB)) if path.stat().st_size or path.is_dir() else ""


def _is_ours(text: str) -> bool:
    return MARK in "".join(text.splitlines()[:40])


def _changes(config: Config, folder: Path) -> dict[Path, str | None]:
    """The new text of each file that is out of date; None for one that is no longer made."""
    check_folder(folder)
    files, changes = render(build(config)), {}
    for suffix in SUFFIXES:
        path = folder / (config.prefix + suffix)
        old, new = _text(path), files.get(path.name)
        if old != new and (new is not None or _is_ours(old or "")) and not _says(path, config):
            changes[path] = new
    return changes


def _says(path: Path, config: Config) -> bool:
    """A config that the user has edited is kept as it is, if it means the same."""
    try:
        return path.suffix == ".toml" and not load_config(path).differences(config)
    except BmsError:
        return False


def write_estimator(embedded: Embedded, folder: Path) -> None:
    """Only the header and the estimator's own C, into a new folder."""
    folder.mkdir()
    for name, text in render(embedded, (".h", ".c")).items():
        write_text(folder / name, text)


def stale_files(config: Config, folder: StrPath) -> list[Path]:
    """The files that `generate` would change. Nothing is written."""
    return list(_changes(config, Path(folder)))


def generate(config: Config, folder: StrPath) -> list[Path]:
    """Bring a folder up to date, and return what changed. No other file is ever replaced."""
    changes = _changes(config, Path(folder))
    for path in changes:
        check_writable(path)
        if (old := _text(path)) and not _is_ours(old):
            raise BmsError(
                f"{path}: was not written by bms generate; move it, or choose another folder"
            )
    for path, text in changes.items():
        if text is None:
            path.unlink()
        else:
            write_text(path, text)
    return list(changes)
