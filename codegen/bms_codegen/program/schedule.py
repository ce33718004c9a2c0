"""From the writes of each routine to its statements, without anything that nothing reads."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

from bms_codegen.program.ir import Field, Function, Kind, Node, Op, Place, Routine, Stage, Write

_LINES_PER_STAGE = 48
_MAX_OPENING_STATEMENTS = 4
_FLAGGING = Op.SATURATE, Op.SCALE


@dataclass
class Draft:
    """A routine as it was built."""

    name: str
    note: str
    per_cell: bool
    stages: list[Stage]
    writes: list[Write]


def needed_by(roots: Iterable[Node]) -> list[Node]:
    """In the order of their making."""
    needed: set[Node] = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node not in needed:
            needed.add(node)
            waiting += node.args
    return sorted(needed, key=lambda node: node.order)


def _needed(writes: list[Write]) -> list[Node]:
    return needed_by(node for write in writes for node in (write.value, write.when) if node)


def drop_unread_scratch(drafts: list[Draft], guards: set[Field]) -> None:
    while True:
        nodes = _needed([write for draft in drafts for write in draft.writes])
        read = guards | {f for node in nodes if node.op is Op.LOAD for f in node.detail[0].targets}
        read |= {node.detail for node in nodes if node.op in _FLAGGING}
        before = sum(len(draft.writes) for draft in drafts)
        for draft in drafts:
            draft.writes = [
                write
                for write in draft.writes
                if write.field.place is not Place.SCRATCH or read.intersection(write.field.targets)
            ]
        if before == sum(len(draft.writes) for draft in drafts):
            return


def schedule(draft: Draft) -> Routine:
    needed = _needed(draft.writes)
    _name_what_c_cannot_nest(needed)
    _name_overwritten_loads(needed, draft)
    _unname_what_is_only_stored(needed, draft)
    statements: list[Node | Write] = [*_uniquely_named(needed), *draft.writes]
    for statement in sorted(statements, key=lambda statement: statement.order):
        draft.stages[statement.stage].statements.append(statement)
    stages = [stage for stage in draft.stages if stage.statements]
    _name_stages_between(stages, draft.name)
    stages = [part for stage in stages for part in _in_parts(stage)]
    return Routine(draft.name, draft.note, draft.per_cell, stages)


def _characters(statement: Node | Write) -> int:
    """Roughly, in C."""
    own = statement.field.name if isinstance(statement, Write) else statement.name
    fields = (n.detail[0].name for n in statement.operands() if n.op is Op.LOAD and not n.name)
    return len(own) + sum(10 + len(n.name) for n in statement.operands()) + sum(map(len, fields))


def _in_parts(stage: Stage) -> list[Stage]:
    """A long stage is cut after a write, so that its C functions each fit a page."""
    lines = [1 + _characters(statement) / 75 for statement in stage.statements]
    count = 1 if stage.loop or not stage.name else math.ceil(sum(lines) / _LINES_PER_STAGE)
    parts, done = [replace(stage, statements=[])], 0.0
    for statement, length in zip(stage.statements, lines, strict=True):
        due = done - len(parts) * sum(lines) / count
        if count > 1 and due > 0 and (isinstance(parts[-1].statements[-1], Write) or due > 5):
            parts.append(Stage(f"{stage.name}_{len(parts) + 1}", f"{stage.name}, continued."))
        parts[-1].statements.append(statement)
        done += length
    return parts


def _name_stages_between(stages: list[Stage], routine: str) -> None:
    """Name what comes before the first stage, or after a loop, unless it can open the next one."""
    for stage, following in zip(stages, [*stages[1:], None], strict=True):
        if stage.name:
            continue
        if following is None:
            stage.name, stage.note = f"finish_{routine}", f"The rest of {routine}."
        elif len(stage.statements) > _MAX_OPENING_STATEMENTS:
            stage.name, stage.note = f"prepare_{following.name}", f"What {following.name} needs."


def schedule_function(function: Function, wanted: set[str]) -> None:
    """Keep only the results that some caller wants."""
    function.results = {name: node for name, node in function.results.items() if name in wanted}
    needed = needed_by(function.results.values())
    _name_what_c_cannot_nest(needed)
    function.statements = _uniquely_named(needed)


def _uniquely_named(nodes: list[Node]) -> list[Node]:
    named, seen = [node for node in nodes if node.name], Counter[str]()
    for node in named:
        seen[node.name] += 1
        node.name += f"_v{seen[node.name]}" * (seen[node.name] > 1)
    return named


def _name_what_c_cannot_nest(nodes: list[Node]) -> None:
    for node in nodes:
        if node.op in _FLAGGING and not node.name:
            node.name = "bounded"  # it sets a flag, and C leaves the order within a statement open
        for arm in node.args[1:] if node.op is Op.SELECT else ():
            if arm.op in (Op.ADD, Op.SUB) and not arm.name:
                arm.name = f"{node.name or 'choice'}_{'if_so' if arm is node.args[1] else 'if_not'}"


def _unname_what_is_only_stored(nodes: list[Node], draft: Draft) -> None:
    """A value that the next statement stores, and nothing else uses, needs no local."""
    used = {arg for node in nodes for arg in node.args}
    stores = Counter(write.value for write in draft.writes)
    statements: list[Node | Write] = [*(node for node in nodes if node.name), *draft.writes]
    for node, write in pairwise(sorted(statements, key=lambda statement: statement.order)):
        if isinstance(node, Node) and isinstance(write, Write) and write.value is node:
            alone = node not in used and stores[node] == 1 and node.stage == write.stage
            if alone and not write.when and node.op not in _FLAGGING and node.kind is not Kind.BOOL:
                node.name = ""


def _name_overwritten_loads(nodes: list[Node], draft: Draft) -> None:
    """A field that is written between a load and its use must be read into a local first."""
    writes: dict[Field, list[Write]] = {}
    for write in draft.writes:
        for target in write.field.targets:
            writes.setdefault(target, []).append(write)
    statements: list[Node | Write] = [*(node for node in nodes if node.name), *draft.writes]
    for use in statements:
        for load in [node for node in use.operands() if node.op is Op.LOAD]:
            field = load.detail[0]
            # In a loop, a later write comes before the use in the next pass.
            repeats = draft.stages[use.stage].loop and load.stage != use.stage
            if any(
                load.order < write.order
                and (write.order < use.order or (repeats and write.stage == use.stage))
                for target in field.targets
                for write in writes.get(target, [])
            ):
                load.name, load.note = f"old_{field.name}", ""
