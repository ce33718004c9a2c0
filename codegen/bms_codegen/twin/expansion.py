"""A routine with its loops unrolled and its functions inlined: all that the twin's machine runs."""

from dataclasses import replace
from typing import Any

from bms_codegen.program.graph import RANGES
from bms_codegen.program.ir import Field, Kind, Node, Op, Routine, Stage, Write

_Scope = dict[Node, Node]  # the copy of each node of a routine, or of one call of a function


def expanded(routine: Routine) -> Routine:
    expansion = _Expansion()
    for stage in routine.stages:
        expansion.add(stage)
    return replace(routine, stages=[Stage(routine.name, routine.note, expansion.statements)])


def _accumulation(write: Write) -> list[Node | Write]:
    """Join a field and its remainder, add, and write both halves back."""

    def node(op: Op, kind: Kind, *args: Node, detail: Any = None, name: str = "") -> Node:
        return Node(op, kind, args, detail, *RANGES[kind], write.order, write.stage, name)

    field, remainder = write.fields
    halves = (node(Op.LOAD, half.kind, detail=(half,)) for half in write.fields)
    total = node(Op.ADD, Kind.I64, node(Op.JOIN, Kind.I64, *halves), write.value, name="total")
    return [
        total,
        replace(write, field=remainder, value=node(Op.LOW_WORD, Kind.U32, total), combine=None),
        replace(
            write, field=field, value=node(Op.NARROW, Kind.I32, total, detail=32), combine=None
        ),
    ]


class _Expansion:
    def __init__(self) -> None:
        self.statements: list[Node | Write] = []
        self._scope: _Scope = {}
        self._shared: dict[tuple[Any, ...], Node] = {}
        self._calls: dict[Node, _Scope] = {}
        self._pass = 0

    def add(self, stage: Stage) -> None:
        outer = self._scope
        for self._pass in range(stage.loop.count if stage.loop else 1):
            self._scope = dict(outer) if stage.loop else outer
            for statement in stage.statements:
                if isinstance(statement, Node):
                    self._copy(statement, self._scope)
                    continue
                value = self._copy(statement.value, self._scope)
                when = statement.when and self._copy(statement.when, self._scope)
                field = self._element(statement.field)
                write = replace(statement, field=field, value=value, when=when)
                self.statements += _accumulation(write) if write.fields[1:] else [write]
        self._scope = outer

    def _element(self, field: Field) -> Field:
        return field.pick.elements[self._pass] if field.pick else field

    def _copy(self, node: Node, scope: _Scope) -> Node:
        if node not in scope:
            scope[node] = self._rebuilt(node, scope)
            if node.name and node.kind is not Kind.RESULTS:
                self._compute_now(scope[node])
        return scope[node]

    def _compute_now(self, node: Node) -> None:
        """Before any later write can change what it reads."""
        if not node.name and node.op is not Op.CONST:
            node.name = "value"
            self.statements.append(node)

    def _rebuilt(self, node: Node, scope: _Scope) -> Node:
        args = tuple(self._copy(arg, scope) for arg in node.args)
        if node.op is Op.RESULT:
            (call,) = args
            return self._copy(call.detail.results[node.detail], self._calls[call])
        if node.op in (Op.NAMED, Op.COUNTER):
            value = node.low if node.op is Op.NAMED else self._pass
            return replace(node, op=Op.CONST, low=value, high=value, name="")
        detail = node.detail
        if node.op is Op.LOAD:  # a loop may write a field between one pass's load and the next's
            detail = self._element(detail[0]), detail[1], self._pass
        copy = replace(node, args=args, detail=detail, name="")
        copy = self._shared.setdefault((node.op, node.kind, args, detail), copy)
        if node.op is not Op.CALL:
            return copy
        for arg in args:
            self._compute_now(arg)
        inner = self._calls.setdefault(
            copy, dict(zip(detail.parameters.values(), args, strict=True))
        )
        if node.kind is Kind.RESULTS:
            return copy
        (result,) = detail.results.values()
        return self._copy(result, inner)
