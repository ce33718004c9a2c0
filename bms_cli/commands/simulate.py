"""`bms simulate`: a log, with the truth, from a simulated module."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bms_cli.console import note, progress, say, say_json
from bms_cli.estimator_flags import numbers
from bms_cli.flags import JsonFlag
from bms_core.support.errors import BmsError
from bms_core.support.files import check_output

if TYPE_CHECKING:
    from bms_core.plant.simulation import SimulationRun
    from bms_core.support.numeric import Floats

_SUMMARISED = ("true_current_a", "true_voltage_v", "true_soc", "true_core_c", "true_capacity_ah")


def _plant(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=text, rich_help_panel="Module")


def _load(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=text, rich_help_panel="Load, in place of the file's")


@dataclass(frozen=True)
class PlantFlags:
    cell: Annotated[str | None, _plant("--cell", "NAME|FILE", "A built-in cell or a file.")] = None
    cells: Annotated[int | None, _plant("--cells", "N", "Cells in series; by default 6.")] = None
    dt: Annotated[float | None, _plant("--dt", "SECONDS", "The step; by default 1.")] = None
    soc0: Annotated[str | None, _plant("--soc0", "X[,X...]", "Starting SOC; by default 1.")] = None
    ambient_c: Annotated[float | None, _plant("--ambient-c", "DEGC", "By default 25.")] = None
    current_noise_a: Annotated[
        float | None, _plant("--current-noise-a", "SIGMA", "Sensor noise; by default none.")
    ] = None
    voltage_noise_v: Annotated[
        float | None, _plant("--voltage-noise-v", "SIGMA", "Sensor noise; by default none.")
    ] = None
    seed: Annotated[int | None, _plant("--seed", "N", "For spread and noise; by default 0.")] = None
    repeat: Annotated[int | None, _plant("--repeat", "N", "Run the loads N times.")] = None
    duration_s: Annotated[
        float | None, _plant("--duration-s", "SECONDS", "End the run after this long.")
    ] = None

    def overrides(self) -> dict[str, Any]:
        same = ("cell", "cells", "seed", "repeat", "duration_s")
        return {key: getattr(self, key) for key in same} | {
            "dt_s": self.dt,
            "plant": {"soc0": numbers("--soc0", self.soc0), "ambient_c": self.ambient_c},
            "sensors": {
                "current_a": {"noise": self.current_noise_a},
                "voltage_v": {"noise": self.voltage_noise_v},
            },
        }


@dataclass(frozen=True)
class LoadFlags:
    kind: Annotated[
        str | None,
        _load(
            "--load",
            "KIND",
            "dst (the default), constant, cccv, square, pulse or rest;"
            " or with --load-file: log, profile or speed.",
        ),
    ] = None
    c_rate: Annotated[float | None, _load("--c-rate", "X", "The peak; negative charges.")] = None
    current_a: Annotated[float | None, _load("--current-a", "X", "The peak, in amperes.")] = None
    power_w: Annotated[float | None, _load("--power-w", "X", "The module's peak power.")] = None
    cycles: Annotated[int | None, _load("--cycles", "N", "Play its profile N times.")] = None
    until_soc: Annotated[float | None, _load("--until-soc", "X", "End at this mean SOC.")] = None
    at_limit: Annotated[
        str | None, _load("--at-limit", "ACTION", "stop (the default), reverse, hold or ignore.")
    ] = None
    file: Annotated[str | None, _load("--load-file", "FILE", "A log, profile or trace.")] = None
    column: Annotated[str | None, _load("--column", "HEADING", "Of a profile or trace.")] = None
    unit: Annotated[str | None, _load("--unit", "UNIT", "A, mA, W, kW, m/s, km/h or mph.")] = None

    def loads(self, *, replacing: bool) -> list[dict[str, Any]] | None:
        given = {key: value for key, value in asdict(self).items() if value is not None}
        if given and self.kind is None and (replacing or self.file):
            raise BmsError("--load: name the kind of load that the other load flags describe")
        return [{"kind": "dst"} | given] if given else None


def simulate(
    output: Annotated[Path, Option("-o", "--output", metavar="OUT.csv", help="The log to write.")],
    module: PlantFlags,
    load: LoadFlags,
    description: Annotated[
        Path | None, Argument(metavar="[FILE.toml]", help="A simulation file; flags override it.")
    ] = None,
    all_truth: Annotated[
        bool,
        Option("--all-truth", help="Also write true current, voltage, temperatures and health."),
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Simulate a module under load, and write its log with the true SOC."""
    from bms_core.estimator.config import cell_file
    from bms_core.plant.description import load_simulation
    from bms_core.plant.simulation import SimulationRun

    loads = load.loads(replacing=description is not None)
    simulation = load_simulation(description, load=loads, **module.overrides())
    traces = [stage.file for stage in simulation.load]
    check_output(output, [description, cell_file(description, module.cell), *traces])
    run = SimulationRun(simulation, str(description or "options"))
    for line in run.plan.notes:
        note(line)
    rows, ranges = _write(run, output, all_truth)

    cells, duration_s = simulation.cells, rows * simulation.dt_s
    if json:
        size = {"rows": rows, "cells": cells, "duration_s": duration_s}
        say_json({"output": output, **size, "ranges": ranges})
        return
    module_name = f"{cells} x {simulation.cell.name}"
    say(f"Wrote {output}: {module_name}, {duration_s:,.10g} s in steps of {simulation.dt_s:g} s")
    for name, (low, high) in ranges.items():
        say(f"  {name:<18}{low:.5g} to {high:.5g}")


def _write(
    run: "SimulationRun", output: Path, all_truth: bool
) -> tuple[int, dict[str, tuple[float, float]]]:
    from bms_core.logs.write import write_columns
    from bms_core.plant.simulation import log_columns

    rows = 0
    ranges: dict[str, tuple[float, float]] = {}

    def blocks() -> Iterator[dict[str, "Floats"]]:
        nonlocal rows
        with progress() as report:
            for samples in run:
                rows += len(samples.time_s)
                report("simulating", rows / max(run.plan.expected_steps, rows))
                for name in _SUMMARISED:
                    values = getattr(samples, name)
                    ends = (float(values.min()), float(values.max()), *ranges.get(name, ()))
                    ranges[name] = min(ends), max(ends)
                yield log_columns(samples, all_truth=all_truth)

    write_columns(blocks(), output)
    return rows, ranges
