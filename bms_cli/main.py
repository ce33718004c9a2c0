"""The `bms` command. Exits 0 on success, 1 when a check fails, 2 on bad input or a missing tool."""

import atexit
import gc
import importlib
import logging
import sys
from typing import Annotated

import typer

from bms_cli.console import note, say
from bms_cli.flags import with_flag_groups
from bms_core.support import stdout
from bms_core.support.errors import BmsError

COMMANDS: tuple[str, ...] = (
    # one per line, in the order of `bms --help`
    "demo",
    "convert",
    "fit",
    "estimate",
    "generate",
    "sil",
    "cost",
    "tune",
    "evaluate",
    "scale",
    "simulate",
    "observe",
    "scenarios",
    "health",
    "schema",
    "import_pybamm",
    "export_pybamm",
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"bms {version('bms-soc')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """From battery cycler logs to state-of-charge firmware that is checked step by step."""


for _name in COMMANDS:
    _module = importlib.import_module(f"bms_cli.commands.{_name}")
    app.command(_name.replace("_", "-"))(with_flag_groups(getattr(_module, _name)))


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def main(arguments: list[str] | None = None) -> None:
    logger = logging.getLogger("bms")
    logger.handlers, logger.propagate = [_Notes()], False
    logger.setLevel(logging.INFO)
    if arguments is None:  # run as a program: collecting what imports allocate only wastes time
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    stdout.carries_data = False
    try:
        app(arguments, prog_name="bms")
    except BmsError as error:
        note(f"error: {error}")
        sys.exit(2)
    except MemoryError:
        note("error: there is not enough memory; try a shorter log, a longer step or fewer cells")
        sys.exit(2)
    except stdout.ClosedPipeError:
        sys.exit(0)
