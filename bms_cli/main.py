"""The `bms` command. Exits 0 on success, 1 when a check fails, 2 on bad input or a missing tool."""

import atexit
import gc
import importlib
import logging
import signal
import sys
from typing import Annotated

import typer

from bms_cli.console import note, say
from bms_cli.flags import with_flag_groups
from bms_cli.help import PlainCommand, PlainGroup
from bms_core.support import stdout
from bms_core.support.errors import BmsError

COMMANDS: dict[str, tuple[str, ...]] = {
    # In the order of `bms --help`.
    "From logs to firmware": ("demo", "fit", "estimate", "generate", "sil", "verify"),
    "Check and improve": ("evaluate", "tune", "cost", "observe", "record"),
    "Logs and simulation": ("convert", "health", "simulate", "scenarios"),
    "Cell files": ("scale", "schema", "import_pybamm", "export_pybamm"),
}

app = typer.Typer(
    cls=PlainGroup,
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
    """From battery cycler logs to state-of-charge firmware that is checked step by step.

    Start with bms demo. With your own cell: fit, estimate, generate, sil.

    The "reference" is the estimator in 64-bit floating point. The "twin" is the generated C, built for this computer. The filter "cc" is coulomb counting, which ignores the voltage.
    """  # noqa: E501


for _panel, _names in COMMANDS.items():
    for _name in _names:
        _module = importlib.import_module(f"bms_cli.commands.{_name}")
        app.command(_name.replace("_", "-"), cls=PlainCommand, rich_help_panel=_panel)(
            with_flag_groups(getattr(_module, _name))
        )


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
        for number in signal.Signals:  # unwind as Ctrl-C does, which removes temporary files
            if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) is signal.SIG_DFL:
                signal.signal(number, lambda received, _: sys.exit(128 + received))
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
