"""The bytes of a log, unpacked and bounded."""

import gzip
import io
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from bms_core.logs.formats.extras import damage_explained
from bms_core.logs.table import MAX_FILE_MB, MAX_IN_MEMORY_MB, too_large
from bms_core.support.errors import BmsError
from bms_core.support.files import read_bytes

PIECE_BYTES = 1 << 22
MAX_PACKING = 200  # measured logs pack about tenfold
_FREELY_UNPACKED_BYTES = 50 * 10**6


def check_packing(source: str, packed_bytes: int, unpacked_bytes: int) -> None:
    if unpacked_bytes > max(_FREELY_UNPACKED_BYTES, MAX_PACKING * packed_bytes):
        raise BmsError(f"{source}: unpacks to more than the limit of {MAX_PACKING} times its size")


@dataclass(frozen=True)
class Stream:
    """A file that can be read more than once."""

    path: Path
    held: bytes | None = None  # a pipe can be read only once, so it is kept
    gzipped: bool = False

    @classmethod
    def open(cls, path: Path) -> Self:
        try:
            size = path.stat().st_size if path.is_file() else 0
        except (OSError, ValueError) as error:
            raise BmsError(f"{path}: cannot read it: {error}") from error
        if size > MAX_FILE_MB * 10**6:
            raise too_large(str(path), MAX_FILE_MB)
        held = None if size else read_bytes(path, MAX_IN_MEMORY_MB)
        return cls(path, held, cls(path, held).head(2) == b"\x1f\x8b")

    def pieces(self, size: int = PIECE_BYTES, limit_mb: int = MAX_FILE_MB) -> Iterator[bytes]:
        source, total = str(self.path), 0
        try:
            with io.BytesIO(self.held) if self.held else self.path.open("rb") as raw:
                file = gzip.GzipFile(fileobj=raw) if self.gzipped else raw
                while piece := self._read(file, size):
                    total += len(piece)
                    if total > limit_mb * 10**6:
                        raise too_large(source, limit_mb, unpacked=self.gzipped)
                    check_packing(source, raw.tell(), total)
                    yield piece
        except OSError as error:
            raise BmsError(f"{source}: cannot read it: {error.strerror}") from error

    def _read(self, file: io.BufferedIOBase, size: int) -> bytes:
        with damage_explained(str(self.path), "gzip data") if self.gzipped else nullcontext():
            return file.read(size)

    def head(self, size: int) -> bytes:
        return next(self.pieces(size), b"")

    def whole(self) -> bytes:
        if self.gzipped:
            return b"".join(self.pieces(limit_mb=MAX_IN_MEMORY_MB))
        return self.held or read_bytes(self.path, MAX_IN_MEMORY_MB)
