"""Standard output as a place to write a file to."""

import errno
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
    try:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except OSError:
        abandon()
        raise
