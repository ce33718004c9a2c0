"""SIL under the built-in stimulus, on the host and on each target at hand."""

from collections.abc import Sequence
from pathlib import Path

from bms_core.support.errors import BmsError
from bms_sil.evidence.part import Part, Subject, Table, outcome_of, version_of
from bms_sil.run import run_scenes
from bms_sil.target import Target, builtin_targets, load_target


def _versions(target: Target, arith: str) -> list[str]:
    """A bundled tool is run through Python, and has its version in its description."""
    if "(bundled)" in (described := target.tools(arith)):
        return [described]
    programs = target.compile_command(arith)[:1] + target.run_command(arith)[:1]
    return [version_of(program, Path(program).name) for program in programs]


def check_equivalence(subject: Subject, chosen: Sequence[Target] = ()) -> Part:
    """The host is judged by the reference. The others must then have the same bits."""
    arith, rows, tools, failures = subject.firmware.config.arith, [], [], []
    others = chosen or [load_target(name) for name in builtin_targets() if name != "host"]
    host = run_scenes(subject.firmware, None, load_target("host"), subject.code)
    for target in (load_target("host"), *others):
        try:
            tools += _versions(target, arith)
        except BmsError as error:
            if chosen:
                raise
            rows.append([target.name, f"not at hand: {error}"])
            continue
        result = (
            run_scenes(subject.firmware, None, target, subject.code, with_reference=False)
            if rows
            else host
        )
        rows.append([target.name, result.failure or f"the twin's bits, by {result.compiler}"])
        failures += [f"on {target.name}, {result.failure}"] * (not result.passed)
    ran = ", ".join(name for name, said in rows if not said.startswith("not at hand"))
    signals = [
        [name, f"{each.largest:.2e}", f"{100 * each.share_of_tolerance:.2g}"]
        for name, each in host.deviations.items()
    ]
    heads = ["signal", "largest difference from the reference", "% of its tolerance"]
    return Part(
        outcome_of(not failures),
        failures[0] if failures else f"{host.steps:,} steps, and every other call, on {ran}",
        list(dict.fromkeys(tools)),
        {"stimulus_steps": host.steps},
        [
            "The state and the outputs of each step have the twin's bits, and lie within SIL's"
            " tolerances of the reference. Records and CAN frames keep the API's contract.",
            "The targets are emulated. Only bms sil on a board tests a chip and its own compiler.",
        ],
        [Table("Targets", ["target", "result"], rows), Table("Every signal", heads, signals)],
    )
