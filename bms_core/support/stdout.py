"""Standard output as a place to write a file to."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

carries_data = False  # once it does, results for people go to standard error


class ClosedPipeError(Exception):
    """The reader has had enough, as `head` does. That is no failure."""


def is_closed_pipe(error: OSError) -> bool:
    return error.errno == errno.EPIPE or (error.errno == errno.EINVAL and os.name == "nt")


def abandon() -> None:
    """Or Python would try to flush it again on exit, and complain."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def for_data() -> Iterator[BinaryIO]:
    global carries_data
    carries_data = True
    if sys.stdout is None:
        raise OSError(errno.EBADF, "standard output is closed")
    # Under `python -u` there is no buffer, and a raw write may take only a part.
    raw = sys.stdout.buffer
    file = io.BufferedWriter(raw) if isinstance(raw, io.RawIOBase) else raw
    try:
        sys.stdout.flush()
        yield file
        file.flush()
    except OSError:
        abandon()
        raise
    finally:
        if isinstance(file, io.BufferedWriter) and file is not raw:
            file.detach()
