"""`bms cost`."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bms_cli.console import progress, say, say_json, say_table
from bms_cli.estimator_flags import EstimatorFlags, Soc0Flag, numbers
from bms_cli.flags import JsonFlag
from bms_cli.log_flags import LogFlags
from bms_cli.target_flags import TargetFlags

_CELL_STEPS = 1200
_LEAST_SHARE = 0.002  # of a stage that gets its own line


def cost(
    estimator: EstimatorFlags,
    machine: TargetFlags,
    reading: LogFlags,
    log: Annotated[
        Path | None, Argument(metavar="[LOG]", help="By default a simulated drive.")
    ] = None,
    steps: Annotated[
        int | None, Option(min=1, metavar="N", help="Steps to count; by default 200 of six cells.")
    ] = None,
    soc0: Soc0Flag = None,
    as_json: JsonFlag = False,
) -> None:
    """Count instructions per step, flash, RAM and stack on a target; by default ppc."""
    from bms_cli.drive import prepare
    from bms_sil.cost import measure_cost, typical_drive

    target, start = machine.load("ppc"), numbers("--soc0", soc0)
    config, drive = prepare(log, reading, estimator, "mean") if log else (estimator.load(), None)
    rows = slice(steps or max(_CELL_STEPS // config.cells, 15))
    with progress() as show:
        show("Counting under qemu", 0.0)
        drive = drive or typical_drive(config, rows.stop)
        arrays = {
            name: value[rows] for name, value in vars(drive).items() if hasattr(value, "shape")
        }
        found = measure_cost(config, target, replace(drive, **arrays), start)
    if as_json:
        say_json(asdict(found))
        return
    mean = found.mean_instructions
    shown = {name: count for name, count in found.by_stage.items() if count >= _LEAST_SHARE * mean}
    shown["others"] = mean - sum(shown.values())
    lines = [(name, f"{count:,.0f}", f"{100 * count / mean:.1f}") for name, count in shown.items()]
    say_table(("stage", "instructions", "%"), lines)
    say(f"\n{config.filter}, {config.arith}, {config.cells} in series, on {found.target}")
    say(
        f"  step   {mean:,.0f} instructions;"
        f" the worst of {found.steps} took {found.worst_instructions:,}"
    )
    say(f"  flash  {found.flash_bytes:,} B")
    say(
        f"  RAM    {found.state_bytes:,} B of state,"
        f" {found.input_output_bytes:,} B of input and output"
    )
    say(f"  stack  {found.step_stack_bytes:,} B in a step, {found.stack_bytes:,} B at most")
