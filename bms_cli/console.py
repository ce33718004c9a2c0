"""What commands print. Results go to standard output; notes and progress to standard error."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from bms_core.support import stdout
from bms_core.support.errors import BmsError


def _printable(text: str) -> str:
    """Escape control characters, which a file name or heading could send to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    if stdout.carries_data or sys.stdout is None:
        note(text)
        return
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(_printable(text).encode(encoding, "replace").decode(encoding), flush=True)
    except OSError as error:
        stdout.abandon()
        if not stdout.is_closed_pipe(error):  # as after `| head`, which keeps the exit code
            raise BmsError(f"standard output: cannot write it: {error.strerror}") from error


def note(text: str) -> None:
    with suppress(OSError):
        if sys.stderr:
            print(_printable(text), file=sys.stderr)


def say_json(result: Any) -> None:
    say(json.dumps(_finite(result), indent=2, default=str))


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def say_table(heads: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """Never cut to the terminal's width. Columns after the first `text_columns` align right."""
    lines = [heads, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            cell.ljust(width) if place < text_columns else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        say("  ".join(cells).rstrip())


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """Yield a function of (stage, share done): a bar on a terminal, else a line per stage."""
    if sys.stderr and sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("", total=1)
            yield lambda stage, done: bar.update(task, description=escape(stage), completed=done)
        return
    seen: set[str] = set()

    def announce(stage: str, done: float) -> None:
        if stage not in seen:
            seen.add(stage)
            note(f"{stage} ...")

    yield announce
