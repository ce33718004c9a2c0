"""`bms tune`."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from bms_cli.commands.evaluate import say_figures
from bms_cli.commands.fit import CellOutput, LogsArgument, read_campaign
from bms_cli.console import note, progress, say, say_json
from bms_cli.estimator_flags import ReferenceFlags
from bms_cli.flags import JsonFlag
from bms_cli.log_flags import LogFlags


def tune(
    output: CellOutput,
    estimator: ReferenceFlags,
    reading: LogFlags,
    logs: LogsArgument = None,
    tries: Annotated[int, Option(metavar="N", min=1, help="Settings to try, at most.")] = 120,
    seed: Annotated[int, Option(metavar="N", min=0, help="Draws the disturbances.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Search a cell's noise settings for a small error and bounds that hold."""
    from bms_core.cell.store import save_cell
    from bms_core.evaluation.comparison import GroupFigures
    from bms_core.evaluation.tuning import search
    from bms_core.support.files import check_output

    config = search.at_quick_step(estimator.load())
    if estimator.arith:
        note("note: --arith changes nothing here; a tuning serves every arithmetic")
    campaign = read_campaign(logs, reading)
    check_output(output, [*campaign.files, *estimator.files()])
    section = config.filter_spec.tuning
    if getattr(config, section):
        note(f"note: the config's [{section}] is the starting point; remove it to use the result")
    with progress() as show:
        result = search.tune(config, campaign.trials, tries, seed, progress=show)
    save_cell(result.cell, output)
    figures = {"before": result.before, "after": result.after}
    if as_json:
        summary = {name: asdict(each) for name, each in figures.items()}
        tunings = {"tuning": result.cell.tuning, "life_tuning": result.cell.life}
        say_json({"output": output} | {k: v.model_dump() for k, v in tunings.items()} | summary)
        return
    say_figures(
        "tuning", [GroupFigures(name, config.filter, each) for name, each in figures.items()]
    )
    say(f"Wrote {output}")
