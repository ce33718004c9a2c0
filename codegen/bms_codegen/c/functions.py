"""Routines and procedures as C functions: one short function for each stage."""

import re
import textwrap
from dataclasses import dataclass, field
from itertools import groupby

from bms_codegen.c.expressions import Expressions
from bms_codegen.program.ir import (
    Call,
    Field,
    Kind,
    Node,
    Op,
    Procedure,
    Program,
    Routine,
    Stage,
    Write,
)

WIDTH = 100
_ASSIGNMENTS: dict[Op | None, str] = {Op.ADD: "+=", Op.BIT_OR: "|="}
_CELL_CONTEXT = "cell", "scratch", "cell_index"


@dataclass
class Member:
    type: str
    name: str
    note: str


@dataclass
class Function:
    name: str
    note: str
    parameters: list[str]
    lines: list[str]
    work: list[Member] = field(default_factory=list)  # a struct to declare before it
    work_type: str = ""


def wrapped(line: str, indent: int = 4) -> list[str]:
    """Break a long statement before its outermost operators, or else between arguments."""
    if indent + len(line) <= WIDTH:
        return [line]
    pieces, depth, start = [], 0, 0
    for token in re.finditer(r"[()]| (?:[-+|?:]|\|\||&&) ", line):
        depth += (token[0] == "(") - (token[0] == ")")
        if depth == 0 and token[0] not in "()":
            pieces.append(line[start : token.start()])
            start = token.start() + 1
    lines = []
    for number, piece in enumerate([*pieces, line[start:]]):
        whole = re.sub(r" ?/\*.*?\*/", lambda comment: comment[0].replace(" ", "\0"), piece)
        lines += textwrap.wrap(
            whole,
            WIDTH - indent,
            initial_indent="    " * bool(number),
            subsequent_indent=" " * 8,
            break_long_words=False,
            break_on_hyphens=False,
        )
    return [line.replace("\0", " ") for line in lines]


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _rare(program: Program) -> set[str]:
    """Where control leaves the path that most steps take."""
    calls = [call for procedure in program.procedures.values() for call in procedure.calls]
    return {call.name for call in calls if call.rare} | set(program.entries) - {"step"}


class Functions:
    def __init__(self, program: Program, prefix: str, reserved: set[str]) -> None:
        self._program, self._prefix = program, prefix
        self.text = Expressions(program.arith, prefix)
        self.types = {
            "state": f"{prefix}_state_t *",
            "cell": f"{prefix}_cell_t *",
            "in": f"const {prefix}_input_t *",
            "out": f"{prefix}_output_t *",
            "soc_ppm": "const int32_t *",
            "calibration": f"const {prefix}_calibration_t *",
            "shared": "shared_t *",
            "scratch": "scratch_t *",
            "cell_index": "int32_t ",
        }
        self.needs: dict[str, list[str]] = {}
        self._writes: dict[str, set[str]] = {}
        self._taken = {*reserved, *self.types, "work", *program.routines, *program.procedures}
        self._stage_names = {
            id(stage): self._stage_name(routine, stage)
            for routine in program.routines.values()
            for stage in routine.stages
        }
        self.rare = _rare(program)
        self.all: list[Function] = []
        for routine in program.routines.values():
            self._routine(routine)
        for procedure in program.procedures.values():
            self._procedure(procedure)

    def _stage_name(self, routine: Routine, stage: Stage) -> str:
        name = stage.name if stage.name not in self._taken else f"{routine.name}_{stage.name}"
        name = f"begin_{routine.name}" if stage.name == routine.name else name
        while name in self._taken:
            name += "_again"
        self._taken.add(name)
        return name

    def _declare(self, name: str, needs: set[str], writes: set[str]) -> list[str]:
        """Pointers that a function only reads through are const."""
        self.needs[name], self._writes[name] = [key for key in self.types if key in needs], writes
        return [
            "const "
            * (
                self.types[key].endswith("_t *")
                and "const" not in self.types[key]
                and key not in writes
            )
            + self.types[key]
            + key
            for key in self.needs[name]
        ]

    def _routine(self, routine: Routine) -> None:
        homes = {
            s: stage for stage in routine.stages for s in stage.statements if isinstance(s, Node)
        }
        crossing = {
            node
            for stage in routine.stages
            for statement in stage.statements
            for node in statement.operands()
            if node.name and homes[node] is not stage
        }
        self.text.name_of = lambda node: (
            f"work->{node.name}" if node in crossing else self._local(node)
        )
        if len(routine.stages) == 1:
            self.all.append(
                self._stage(routine.name, routine.note, routine.stages[0], crossing, "")
            )
            return
        work_type, lines = f"{routine.name}_t", []
        parts = [
            self._stage(self._stage_names[id(s)], s.note, s, crossing, work_type)
            for s in routine.stages
        ]
        members = sorted(crossing, key=lambda node: node.order)
        parts[0].work = [Member(self.text.type_of(n.kind), n.name, n.note) for n in members]
        parts[0].work_type = work_type
        if members:
            lines += [f"{work_type} work;", ""]
        for part in parts:
            uses_work = any(parameter.endswith("*work") for parameter in part.parameters)
            lines.append(
                f"{part.name}({', '.join(self.needs[part.name] + ['&work'] * uses_work)});"
            )
        needs = {key for part in parts for key in self.needs[part.name]}
        writes = {key for part in parts for key in self._writes[part.name]}
        self.all += [
            *parts,
            Function(routine.name, routine.note, self._declare(routine.name, needs, writes), lines),
        ]

    def _local(self, node: Node) -> str:
        return node.name + "_value" * (node.name in self._taken)

    def _stage(
        self, name: str, note: str, stage: Stage, crossing: set[Node], work_type: str
    ) -> Function:
        text, lines, writes = self.text, [], set()
        text.context = set()
        for statement in stage.statements:
            if isinstance(statement, Write):
                writes.add(text.place(statement.field).partition("->")[0])
                lines += self._write(statement)
                continue
            if statement.op in (Op.SATURATE, Op.SCALE):
                writes.add(text.place(statement.detail).partition("->")[0])
            if statement in crossing:
                writes.add("work")
                lines += wrapped(f"work->{statement.name} = {text.define(statement)};")
                continue
            head = f"const {text.type_of(statement.kind)} {self._local(statement)}"
            lines += wrapped(
                f"{head} = {text.define(statement)};"
                + f" /* {statement.note} */" * bool(statement.note)
            )
        parameters = self._declare(name, text.context, writes)
        if any("work->" in line for line in lines):
            parameters.append(f"{'const ' * ('work' not in writes)}{work_type} *work")
        return Function(name, note, parameters, lines)

    def _write(self, write: Write) -> list[str]:
        text = self.text
        place, value = text.place(write.field), text.use(write.value)
        if write.combine in (Op.MIN, Op.MAX):
            value = text.combined(write.combine, write.field.kind, place, value)
        line = f"{place} {_ASSIGNMENTS.get(write.combine, '=')} {value};"
        if write.when is None:
            return wrapped(line)
        return [*wrapped(f"if ({text.use(write.when)}) {{"), *_indented(wrapped(line, 8)), "}"]

    def _test(self, guard: Field) -> str:
        return self.text.place(guard) + " != 0" * (guard.kind is not Kind.BOOL)

    def _per_cell(self, call: Call) -> bool:
        program = self._program
        return (program.routines.get(call.name) or program.procedures[call.name]).per_cell

    def _procedure(self, procedure: Procedure) -> None:
        lines: list[str] = []
        needs: set[str] = set()
        writes: set[str] = set()
        for per_cell, calls in groupby(procedure.calls, self._per_cell):
            self.text.context, changed, body = set(), set(), []
            for call in calls:
                line = f"{call.name}({', '.join(self.needs[call.name])});"
                body += (
                    [f"if ({self._test(call.guard)}) {{", f"    {line}", "}"]
                    if call.guard
                    else [line]
                )
                self.text.context |= set(self.needs[call.name])
                changed |= self._writes[call.name]
            used = self.text.context
            if per_cell and not procedure.per_cell:
                body = self._loop(body, used, changed)
                used = used - set(_CELL_CONTEXT) | ({"state"} if "cell" in used else set())
                changed |= {"state"} if "cell" in changed else set()
            lines, needs, writes = lines + body, needs | used, writes | changed
        if procedure.name in self._program.entries and "shared" in needs:
            needs.remove("shared")
            lines = [
                "shared_t shared_values;",
                "shared_t *const shared = &shared_values;",
                "",
                *lines,
            ]
        parameters = self._declare(procedure.name, needs, writes)
        self.all.append(Function(procedure.name, procedure.note, parameters, lines))

    def _loop(self, body: list[str], used: set[str], changed: set[str]) -> list[str]:
        locals_ = []
        if "cell" in used:
            constant = "const " * ("cell" not in changed)
            locals_.append(
                f"{constant}{self._prefix}_cell_t *const cell = &state->cell[cell_index];"
            )
        if "scratch" in used:
            locals_ += ["scratch_t scratch_values;", "scratch_t *const scratch = &scratch_values;"]
        count = f"{self._prefix.upper()}_CELL_COUNT"
        head = f"for (int32_t cell_index = 0; cell_index < {count}; cell_index++) {{"
        return [head, *_indented(locals_), *[""] * bool(locals_), *_indented(body), "}"]
