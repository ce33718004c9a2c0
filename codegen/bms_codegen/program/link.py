"""Putting a program together, with nothing in it that is never used."""

from bms_codegen.program.ir import Column, Field, Op, Place, Procedure, Program, Write
from bms_codegen.program.schedule import Draft, drop_unread_scratch, schedule


def link(
    arith: str,
    fields: list[Field],
    columns: list[Column],
    drafts: list[Draft],
    procedures: dict[str, Procedure],
    entries: list[str],
) -> Program:
    called = set(entries)
    for procedure in reversed(procedures.values()):
        if procedure.name in called:
            called |= {call.name for call in procedure.calls}
    procedures = {name: procedure for name, procedure in procedures.items() if name in called}
    drafts = [draft for draft in drafts if draft.name in called]
    guards = {call.guard for p in procedures.values() for call in p.calls if call.guard}
    drop_unread_scratch(drafts, guards)
    routines = {draft.name: schedule(draft) for draft in drafts if draft.writes}
    for procedure in procedures.values():
        procedure.calls = [c for c in procedure.calls if c.name in routines or c.name in procedures]

    nodes = [node for routine in routines.values() for node in routine.nodes()]
    read = {node.detail[0] for node in nodes if node.op is Op.TABLE}
    read |= {node.detail for node in nodes if node.op is Op.SEARCH}
    written = {
        statement.field
        for routine in routines.values()
        for statement in routine.statements()
        if isinstance(statement, Write)
    }
    return Program(
        arith,
        [field for field in fields if field.place is not Place.SCRATCH or field in written],
        [column for column in columns if column in read],
        routines,
        procedures,
        entries,
    )
