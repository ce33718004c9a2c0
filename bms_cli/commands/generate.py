"""`bms generate`."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from bms_cli.console import note, say, say_json
from bms_cli.estimator_flags import EstimatorFlags
from bms_cli.flags import JsonFlag
from bms_core.support.errors import BmsError

if TYPE_CHECKING:
    from bms_core.estimator.config import Config


def generate(
    output: Annotated[
        Path, Option("-o", "--output", metavar="DIR", help="The folder to write in.")
    ],
    estimator: EstimatorFlags,
    prefix: Annotated[
        str | None, Option(metavar="NAME", help="Of files and C names; by default bms.")
    ] = None,
    check: Annotated[
        bool, Option("--check", help="Write nothing; exit 1 if DIR is stale.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write the estimator as freestanding C99."""
    import bms_codegen
    from bms_core.analysis.observability.findings import observe

    config = estimator.load(prefix=prefix)
    _warn_of_another_config(config, output / f"{config.prefix}_config.toml")
    changed = (bms_codegen.stale_files if check else bms_codegen.generate)(config, output)
    for warning in observe(config).warnings:
        note(f"warning: {warning}")
    if as_json:
        say_json({"folder": output, "stale" if check else "changed": changed})
    elif not changed:
        say(f"{output} is up to date")
    elif check:
        for path in changed:
            say(f"{path}: {'stale' if path.exists() else 'missing'}")
        say("Run the same command without --check to update it.")
    else:
        what = f"{config.filter}, {config.arith}, {config.cells} in series, every {config.dt_s:g} s"
        say(f"Updated {', '.join(path.name for path in changed)} in {output}")
        say(f"  {config.cell.name}: {what}")
    if check and changed:
        raise Exit(1)


def _warn_of_another_config(config: "Config", earlier: Path) -> None:
    """A forgotten flag would otherwise swap the folder's cell without a word."""
    with suppress(BmsError):
        if differing := config.differences(EstimatorFlags(earlier).load()):
            note(f"warning: {earlier} has another {', '.join(differing)}; --config would keep it")
