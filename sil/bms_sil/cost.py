"""What an estimator costs on a target: instructions executed under qemu, flash, RAM and stack."""

import re
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bms_codegen.api import Api
from bms_codegen.firmware import Firmware
from bms_codegen.folder import write_estimator
from bms_codegen.layout import seed_words
from bms_core.estimator.base import chunks
from bms_core.estimator.config import Config
from bms_core.estimator.inputs import checked_inputs, starting_soc
from bms_core.logs.log import Log
from bms_core.plant.description import load_simulation
from bms_core.plant.simulation import simulate
from bms_core.support.errors import BmsError
from bms_sil.harness import CrashError, Harness, run_tool
from bms_sil.target import Target
from bms_sil.tracing import Trace, binutil, trace_flags

MAX_CELL_STEPS = 20_000  # qemu logs a line per instruction


@dataclass(frozen=True)
class Cost:
    target: str
    compiler: str
    steps: int
    mean_instructions: float
    worst_instructions: int
    by_stage: dict[str, float]  # mean instructions per step
    flash_bytes: int  # code and tables, without the self-test
    state_bytes: int
    input_output_bytes: int
    step_stack_bytes: int
    stack_bytes: int  # of the deepest function of the API


def typical_drive(config: Config, steps: int) -> Log:
    """Unequal cells under a lively load, read by noisy sensors."""
    cell = config.effective_cell()
    peak_a = min(2 * cell.capacity_ah, cell.limits.max_discharge_a)
    load = {
        "kind": "square",
        "current_a": peak_a,
        "period_s": 40 * config.dt_s,
        "at_limit": "ignore",
    }
    return simulate(
        load_simulation(
            cell=cell,
            cells=config.cells,
            dt_s=config.dt_s,
            plant={"soc0": 0.7, "spread": {"soc": 0.05, "resistance": 0.05, "ambient_c": 2.0}},
            sensors={"voltage_v": {"noise": 0.002}},
            load=[load | {"duration_s": steps * config.dt_s}],
        )
    )


def measure_cost(
    config: Config,
    target: Target,
    log: Log,
    soc0: ArrayLike | None = None,
    code: Path | None = None,
    elapsed_s: float = 0.0,
) -> Cost:
    """Over a log at the config's step, from its start. `code` stands in for the config's C."""
    steps = len(log.time_s)
    if steps * config.cells > MAX_CELL_STEPS:
        raise BmsError(
            f"--steps: at most {MAX_CELL_STEPS // config.cells} with {config.cells} cells"
        )
    temperature_c = 25.0 if log.temperature_c is None else log.temperature_c
    inputs = checked_inputs(config, log.current_a, log.voltage_v, temperature_c, elapsed_s)
    firmware = Firmware(config)

    def play(api: Api) -> None:
        for start, piece in chunks(inputs):
            words = firmware.layout.encode(piece)
            if not start:
                api.start(words[0], seed_words(starting_soc(soc0, config.cells)))
            api.steps(words)

    return measure_calls(firmware, target, code, play)[0]


def measure_calls(
    firmware: Firmware, target: Target, code: Path | None, play: Callable[[Api], None]
) -> tuple[Cost, list[int]]:
    """Of the steps that `play` takes. Also returns each one's instructions."""
    config = firmware.config
    runner = target.run_command(config.arith)
    if not runner or "qemu" not in Path(runner[0]).name:
        raise BmsError(
            f"target {target.name}: counting needs a gcc and a target that runs in qemu, such as"
            " ppc; the extra toolchain cannot count"
        )
    compiler = target.compile_command(config.arith)
    # Neither flag changes the code.
    annotated = target.replace(flags=[*target.flags, "-g", "-fcallgraph-info=su"])
    with tempfile.TemporaryDirectory(prefix="bms-") as name:
        folder = Path(name)
        if code is None:
            code = folder / "code"
            write_estimator(firmware, code)
        harness = Harness(firmware, annotated, code, folder)
        try:
            with harness.running(trace_flags(runner[0], folder / "trace")) as session:
                play(session)
        except CrashError as error:
            raise BmsError(f"target {target.name}: {error}") from error
        trace = Trace(compiler[0], harness.image, folder / "trace", f"{config.prefix}_step")
        text, data = (
            run_tool([binutil(compiler[0], "size"), harness.object]).splitlines()[1].split()[:2]
        )
        stacks = _stack_bytes(harness.object.with_suffix(".ci").read_text(encoding="utf-8"))
        cost = Cost(
            target.name,
            " ".join(compiler),
            len(trace.counts),
            float(np.mean(trace.counts)),
            max(trace.counts),
            _by_stage(trace, firmware.arithmetic_functions()),
            int(text) + int(data),
            trace.symbols["size_of_state"][1],
            trace.symbols["size_of_in_and_out"][1],
            stacks[f"{config.prefix}_step"],
            max(stacks.values()),
        )
    return cost, trace.counts


def _by_stage(trace: Trace, arithmetic: set[str]) -> dict[str, float]:
    """Arithmetic that is inlined counts for its caller. The compiler interleaves stages, so the
    split is only as good as its debug information."""
    counts: Counter[str] = Counter()
    for functions, executed in trace.by_function():
        stages = (name for name in functions if name not in arithmetic)
        counts[next(stages, functions[-1])] += executed
    return {name: count / len(trace.counts) for name, count in counts.most_common()}


def _stack_bytes(call_graph: str) -> dict[str, int]:
    """The deepest path from each function. There is no recursion."""
    frames = dict(re.findall(r'node: \{ title: "([^"]+)" label: "[^"]*?(\d+) bytes', call_graph))
    edges = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', call_graph)
    # A call through a pointer may reach any private function that nothing calls by name.
    pointed_to = {name for name in frames if ":" in name} - {callee for _, callee in edges}
    edges += [("__indirect_call", name) for name in pointed_to]

    def depth(name: str) -> int:
        below = {callee for caller, callee in edges if caller == name}
        return int(frames.get(name, 0)) + max(map(depth, below), default=0)

    return {name: depth(name) for name in frames}
