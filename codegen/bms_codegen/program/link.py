"""Putting a program together, with nothing in it that is never used."""

from collections import Counter

from bms_codegen.program.builder import Builder
from bms_codegen.program.ir import Field, Function, Node, Op, Place, Procedure, Program, Write
from bms_codegen.program.schedule import drop_unread_scratch, schedule, schedule_function


def link(b: Builder, arith: str, procedures: dict[str, Procedure], entries: list[str]) -> Program:
    called = set(entries)
    for procedure in reversed(procedures.values()):
        if procedure.name in called:
            called |= {call.name for call in procedure.calls}
    procedures = {name: procedure for name, procedure in procedures.items() if name in called}
    drafts = [draft for draft in b.drafts if draft.name in called]
    guards = {call.guard for p in procedures.values() for call in p.calls if call.guard}
    drop_unread_scratch(drafts, guards)
    routines = {draft.name: schedule(draft) for draft in drafts if draft.writes}
    for procedure in procedures.values():
        procedure.calls = [c for c in procedure.calls if c.name in routines or c.name in procedures]

    nodes = [node for routine in routines.values() for node in routine.nodes()]
    functions = _called_functions(list(b.functions.values()), nodes)
    nodes += [node for function in functions for node in function.nodes()]
    touched = {node.detail[0] for node in nodes if node.op is Op.LOAD} | {
        field
        for routine in routines.values()
        for statement in routine.statements()
        if isinstance(statement, Write)
        for field in statement.fields
    }
    read = {node.detail[0] for node in nodes if node.op is Op.TABLE}
    read |= {node.detail for node in nodes if node.op is Op.SEARCH}
    read |= {field.pick.indices for field in touched if field.pick}
    columns = [column for column in b.columns.values() if column in read]
    fields = _laid_out(b.fields, {target for field in touched for target in field.targets})
    return Program(arith, fields, columns, functions, routines, procedures, entries)


def _called_functions(functions: list[Function], callers: list[Node]) -> list[Function]:
    called, nodes = [], list(callers)
    for function in reversed(functions):
        wanted = {n.detail for n in nodes if n.op is Op.RESULT and n.args[0].detail is function}
        if any(node.op is Op.CALL and node.detail is function for node in nodes):
            schedule_function(function, wanted or set(function.results))
            nodes += function.nodes()
            called.append(function)
    return called[::-1]


def _laid_out(fields: list[Field], touched: set[Field]) -> list[Field]:
    """Without unused scratch, and with each array's elements together."""
    kept: dict[Field, None] = {}
    for field in fields:
        if field.place is not Place.SCRATCH or field in touched:
            kept |= dict.fromkeys(field.array.elements if field.array else [field])
    # The twin tells fields apart by identity and the C by name, so the two would part in silence.
    names = Counter((f.place, f.per_cell, f.member, f.slot) for f in kept)
    if twice := [name for (_, _, name, _), count in names.items() if count > 1]:
        raise ValueError(f"two fields are both called {twice[0]}")
    return list(kept)
