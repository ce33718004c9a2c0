"""`bms schema`."""

import json
from importlib import import_module
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bms_cli.console import say
from bms_core.support.errors import BmsError
from bms_core.support.files import check_output, write_text

_DOCUMENTS = {
    "cell": ("bms_core.cell.schema", "Cell"),
    "config": ("bms_core.estimator.config", "Config"),
    "logs": ("bms_core.fitting.log_list", "LogList"),
    "simulation": ("bms_core.plant.description", "Simulation"),
    "scenario": ("bms_core.evaluation.experiments.scenario", "ScenarioFile"),
    "target": ("bms_sil.target", "Target"),
}


def schema(
    kind: Annotated[str, Argument(metavar="KIND", help=f"One of {', '.join(_DOCUMENTS)}.")],
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="FILE.json", help="By default it is printed.")
    ] = None,
) -> None:
    """Give the JSON Schema of a TOML format, for checks and completion in an editor."""
    from bms_cli.json_schema import json_schema
    from bms_core.support.documents import suggestion

    if kind not in _DOCUMENTS:
        known = list(_DOCUMENTS)
        raise BmsError(f"{kind}: no such format ({', '.join(known)}){suggestion(kind, known)}")
    module, name = _DOCUMENTS[kind]
    text = json.dumps(json_schema(getattr(import_module(module), name)), indent=2)
    if output:
        check_output(output, [])
        write_text(output, text + "\n")
    else:
        say(text)
