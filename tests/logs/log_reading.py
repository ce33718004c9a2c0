"""Reading a log from content made up in a test."""

from pathlib import Path
from tempfile import TemporaryDirectory

from bms_core.logs.options import ReadOptions
from bms_core.logs.read import read_log


def read(content, **options):
    with TemporaryDirectory() as folder:
        path = Path(folder, "log.dat")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, ReadOptions(**options))
