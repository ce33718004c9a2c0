"""Routines and procedures as C functions: one short function for each stage."""

import re
import textwrap
from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby, pairwise

from bms_codegen.c.expressions import Expressions
from bms_codegen.program.ir import (
    Call,
    Column,
    Field,
    Function,
    Kind,
    Node,
    Op,
    Procedure,
    Program,
    Routine,
    Stage,
    Write,
    described,
)

WIDTH = 100
_CALLS_PER_FUNCTION = 56
_ASSIGNMENTS: dict[Op | None, str] = {Op.ADD: "+=", Op.BIT_OR: "|="}
_CELL_CONTEXT = "cell", "scratch", "cell_index"


@dataclass
class Member:
    type: str
    name: str
    note: str


@dataclass
class CFunction:
    name: str
    note: str
    parameters: list[str]
    lines: list[str]
    work: list[Member] = field(default_factory=list)  # a struct to declare before it
    work_type: str = ""
    returns: str = "void"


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


def _attributes(program: Program) -> dict[str, str]:
    """HOT where time is spent. RARE keeps what seldom runs, or is shared, from being inlined."""
    calls = [call for procedure in program.procedures.values() for call in procedure.calls]
    rare = {call.name for call in calls if call.rare} | set(program.entries) - {"step"}
    usual, waiting = Counter[str](), ["step"]
    while waiting:
        procedure = program.procedures.get(waiting.pop())
        for call in procedure.calls if procedure else []:
            usual[call.name] += 1
            waiting += [call.name] * (usual[call.name] == 1 and call.name not in rare)
    rare |= {name for name, count in usual.items() if count > 1}
    callers = Counter(call.name for call in calls)
    rare |= {name for name, count in callers.items() if count > 1 and name not in usual}
    rare |= {function.name for function in program.functions if function.one_copy}
    hot = {call.name for call in calls if call.hot}
    hot |= {procedure.name for procedure in program.procedures.values() if procedure.hot}
    return dict.fromkeys(rare, "RARE ") | dict.fromkeys(hot, "HOT ")


def scaled_note(entry: Field | Column) -> str:
    """Its unit or meaning, its scaling, and its range."""
    note = entry.note if isinstance(entry, Field) else entry.unit
    if entry.kind in (Kind.BOOL, Kind.U32):
        return note
    return ", ".join(filter(None, (note, described(entry.low, entry.high, entry.kind, entry.frac))))


def _results_type(function: Function) -> str:
    return f"{function.name}_t"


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
        self._taken = {
            *reserved,
            *self.types,
            "work",
            "found",
            "row",
            "entry",
            *program.routines,
            *program.procedures,
        }
        self._taken |= {function.name for function in program.functions}
        self._stage_names = {
            id(stage): self._stage_name(routine, stage)
            # The filter's own stages get the plain names.
            for routine in sorted(program.routines.values(), key=lambda each: -len(each.stages))
            for stage in routine.stages
            if stage.name
        }
        self._indent = 4
        self.attributes = _attributes(program)
        self.shared = [self._function(function) for function in program.functions]
        self.all: list[CFunction] = []
        for routine in program.routines.values():
            self._routine(routine)
        for procedure in program.procedures.values():
            self._procedure(procedure)

    def _stage_name(self, routine: Routine, stage: Stage) -> str:
        name = stage.name if stage.name not in self._taken else f"{routine.name}_{stage.name}"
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

    def _lines(self, statement: str, note: str = "") -> list[str]:
        return wrapped(statement + f" /* {note} */" * bool(note), self._indent)

    def _type(self, node: Node) -> str:
        return (
            _results_type(node.detail)
            if node.kind is Kind.RESULTS
            else self.text.type_of(node.kind)
        )

    def _definition(self, node: Node, in_work: bool) -> list[str]:
        text, name = self.text, self.text.name_of(node)
        if node.kind is Kind.RESULTS:
            call = self._lines(f"{text.function_call(node, f'&{name}')};")
            return call if in_work else [f"{self._type(node)} {name};", *call]
        head = name if in_work else f"const {self._type(node)} {name}"
        return self._lines(f"{head} = {text.define(node)};", node.note)

    def _function(self, function: Function) -> CFunction:
        """One result is returned, and several are written to a struct."""
        text, results = self.text, function.results
        several = len(function.fracs) > 1
        text.context = set()
        used = {arg for node in function.nodes() for arg in node.args}
        members = {node: name for name, node in results.items() if several}
        text.name_of = lambda node: (
            f"found->{members[node]}" if node in members else self._local(node)
        )
        lines = [
            line
            for node in function.statements
            if several or node in used
            for line in self._definition(node, node in members)
        ]
        for name, node in results.items():
            if not several:
                lines += self._lines(f"return {text.define(node)};", node.note)
            elif not node.name or members[node] != name:
                lines += self._lines(f"found->{name} = {text.use(node)};")
        parameters = self._declare(function.name, text.context, set())
        text.function_needs[function] = self.needs[function.name]
        parameters += [f"{text.type_of(field.kind)} {field.name}" for field in function.parameters]
        formats = [f"{field.name}: {scaled_note(field)}" for field in function.parameters]
        note = " ".join([function.note, *(f"{each}." for each in formats if each[-1] != " ")])
        if not several:
            return CFunction(function.name, note, parameters, lines, returns=self._type(node))
        struct = [Member(self._type(node), name, node.note) for name, node in results.items()]
        parameters.append(f"{_results_type(function)} *found")
        return CFunction(function.name, note, parameters, lines, struct, _results_type(function))

    def _routine(self, routine: Routine) -> None:
        groups: list[list[Stage]] = []
        for stage in routine.stages:
            if not groups or groups[-1][-1].name:
                groups.append([])
            groups[-1].append(stage)
        statements = [(s, group) for group in groups for stage in group for s in stage.statements]
        homes = {s: group for s, group in statements if isinstance(s, Node)}
        crossing = {
            node
            for statement, group in statements
            for node in statement.operands()
            if node.name and homes[node] is not group
        }
        self.text.name_of = lambda node: (
            f"work->{node.name}" if node in crossing else self._local(node)
        )
        if len(groups) == 1:
            self.all.append(self._stages(routine.name, routine.note, groups[0], crossing, ""))
            return
        work_type = f"{routine.name}_t"
        parts = [
            self._stages(
                self._stage_names[id(group[-1])], group[-1].note, group, crossing, work_type
            )
            for group in groups
        ]
        members = sorted(crossing, key=lambda node: node.order)
        parts[0].work = [Member(self._type(n), n.name, n.note) for n in members]
        parts[0].work_type = work_type
        self.all += parts
        if len(parts) > _CALLS_PER_FUNCTION:
            half = len(parts) // 2
            parts = [
                self._caller(
                    f"{routine.name}_{name}", f"The {name.replace('_', ' ')}.", group, work_type
                )
                for name, group in (("first_half", parts[:half]), ("second_half", parts[half:]))
            ]
            self.all += parts
        whole = self._caller(routine.name, routine.note, parts, "")
        whole.lines[:0] = [f"{work_type} work;", ""] * bool(members)
        self.all.append(whole)

    def _caller(self, name: str, note: str, parts: list[CFunction], work_type: str) -> CFunction:
        """It is given the routine's working values if `work_type` names them, and else has them."""
        lines, work = [], "work" if work_type else "&work"
        for part in parts:
            uses_work = any(parameter.endswith("*work") for parameter in part.parameters)
            lines.append(f"{part.name}({', '.join(self.needs[part.name] + [work] * uses_work)});")
        needs = {key for part in parts for key in self.needs[part.name]}
        writes = {key for part in parts for key in self._writes[part.name]}
        parameters = self._declare(name, needs, writes) + [f"{work_type} *work"] * bool(work_type)
        return CFunction(name, note, parameters, lines)

    def _local(self, node: Node) -> str:
        return node.name + "_value" * (node.name in self._taken)

    def _stages(
        self, name: str, note: str, stages: list[Stage], crossing: set[Node], work_type: str
    ) -> CFunction:
        writes: set[str] = set()
        self.text.context = set()
        lines = [line for stage in stages for line in self._stage(stage, crossing, writes)]
        parameters = self._declare(name, self.text.context, writes)
        if any("work->" in line for line in lines):
            parameters.append(f"{'const ' * ('work' not in writes)}{work_type} *work")
        return CFunction(name, note, parameters, lines)

    def _stage(self, stage: Stage, crossing: set[Node], writes: set[str]) -> list[str]:
        """Adds the structs that it changes to `writes`."""
        text, self._indent = self.text, 8 if stage.loop else 4
        lines: list[str] = []
        for before, statement in pairwise([None, *stage.statements]):
            assert statement
            if isinstance(statement, Write):
                writes.add(text.place(statement.field).partition("->")[0])
                own = self._write(statement)
                if isinstance(before, Write) and statement.when and statement.when is before.when:
                    lines, own = (
                        lines[:-1],
                        own[next(n for n, s in enumerate(own) if s[-1] == "{") + 1 :],
                    )
                lines += own
                continue
            if statement.op in (Op.SATURATE, Op.SCALE):
                writes.add(text.place(statement.detail).partition("->")[0])
            if statement in crossing:
                writes.add("work")
            lines += self._definition(statement, statement in crossing)
        if loop := stage.loop:
            counter = loop.counter
            head = f"for (int32_t {counter} = 0; {counter} < {loop.count}; {counter}++) {{"
            lines = [head, *_indented(lines), "}"]
        return lines

    def _write(self, write: Write) -> list[str]:
        text = self.text
        place, value = text.place(write.field), text.use(write.value)
        if write.combine in (Op.MIN, Op.MAX):
            value = text.combined(write.combine, write.field.kind, place, value)
        line = f"{place} {_ASSIGNMENTS.get(write.combine, '=')} {value};"
        if write.changes_in_place:
            sign = "+" if write.value.op is Op.ADD else "-"
            line = f"{place} {sign}= {text.use(write.value.args[1])};"
        if write.combine is Op.ACCUMULATE:
            line = (
                text.call("accumulate", *(f"&{text.place(f)}" for f in write.fields), value) + ";"
            )
        if write.when is None:
            return self._lines(line)
        return [
            *self._lines(f"if ({text.use(write.when)}) {{"),
            *_indented(wrapped(line, self._indent + 4)),
            "}",
        ]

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
        self.all.append(CFunction(procedure.name, procedure.note, parameters, lines))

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
