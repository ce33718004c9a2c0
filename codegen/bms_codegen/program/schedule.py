"""From the writes of each routine to its statements, without anything that nothing reads."""

from dataclasses import dataclass

from bms_codegen.program.ir import Field, Node, Op, Place, Routine, Stage, Write


@dataclass
class Draft:
    """A routine as it was built."""

    name: str
    note: str
    per_cell: bool
    stages: list[Stage]
    writes: list[Write]


def _needed(writes: list[Write]) -> set[Node]:
    needed: set[Node] = set()
    waiting = [node for write in writes for node in (write.value, write.when) if node]
    while waiting:
        node = waiting.pop()
        if node not in needed:
            needed.add(node)
            waiting += node.args
    return needed


def drop_unread_scratch(drafts: list[Draft], guards: set[Field]) -> None:
    while True:
        nodes = _needed([write for draft in drafts for write in draft.writes])
        read = guards | {node.detail[0] for node in nodes if node.op is Op.LOAD}
        read |= {node.detail for node in nodes if node.op in (Op.SATURATE, Op.SCALE)}
        before = sum(len(draft.writes) for draft in drafts)
        for draft in drafts:
            draft.writes = [
                w for w in draft.writes if w.field.place is not Place.SCRATCH or w.field in read
            ]
        if before == sum(len(draft.writes) for draft in drafts):
            return


def schedule(draft: Draft) -> Routine:
    needed = sorted(_needed(draft.writes), key=lambda node: node.order)
    _name_what_must_be_named(needed, draft.writes)
    statements: list[Node | Write] = [*(node for node in needed if node.name), *draft.writes]
    seen: dict[str, int] = {}
    for statement in sorted(statements, key=lambda statement: statement.order):
        if isinstance(statement, Node):
            seen[statement.name] = count = seen.get(statement.name, 0) + 1
            statement.name += f"_v{count}" * (count > 1)
        draft.stages[statement.stage].statements.append(statement)
    stages = [stage for stage in draft.stages if stage.statements]
    return Routine(draft.name, draft.note, draft.per_cell, stages)


def _name_what_must_be_named(nodes: list[Node], writes: list[Write]) -> None:
    for node in nodes:
        if node.op in (Op.SATURATE, Op.SCALE) and not node.name:
            node.name = "bounded"  # it sets a flag, and C leaves the order within a statement open
        for arm in node.args[1:] if node.op is Op.SELECT else ():
            if arm.op in (Op.ADD, Op.SUB) and not arm.name:
                arm.name = f"{node.name or 'choice'}_{'if_so' if arm is node.args[1] else 'if_not'}"
    statements: list[Node | Write] = [*(node for node in nodes if node.name), *writes]
    for statement in statements:
        for load in [node for node in statement.operands() if node.op is Op.LOAD]:
            field = load.detail[0]
            if any(w.field is field and load.order < w.order < statement.order for w in writes):
                load.name, load.note = f"old_{field.name}", ""
