"""What a step program is made of. The C printer and the twin read nothing else."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import Any


class Kind(Enum):
    BOOL = "bool"
    I32 = "int32_t"
    U32 = "uint32_t"
    I64 = "int64_t"
    REAL = "real"
    RESULTS = "struct"  # of a function that has several


class Op(IntEnum):
    CONST = auto()
    NAMED = auto()  # a whole constant that the C gives a name; detail: its `Definition`
    LOAD = auto()  # detail: the field, and how often it had been written
    INDEX = auto()  # of the cell
    COUNTER = auto()  # detail: the loop
    PARAMETER = auto()  # detail: its name
    CALL = auto()  # detail: the function
    RESULT = auto()  # of a call; detail: its name
    TABLE = auto()  # detail: the column, and an offset to the row
    SEARCH = auto()  # detail: a rising column; gives the last row at or below the argument
    ADD = auto()
    SUB = auto()
    MUL = auto()
    NEG = auto()
    ABS = auto()
    MIN = auto()
    MAX = auto()
    CLAMP = auto()
    SATURATE = auto()  # a clamp that raises a flag; detail: the status field
    SELECT = auto()
    LESS = auto()
    EQUAL = auto()
    NOT = auto()
    AND = auto()
    OR = auto()
    TEST = auto()  # whether two words share a bit
    BIT_OR = auto()
    OFFSET = auto()  # an unsigned, wrapping sum
    MUL_SHIFT = auto()  # a 64-bit product, shifted right by `detail`
    MUL_WIDE = auto()
    SHIFT_LEFT = auto()
    WRAP_LEFT = auto()  # a left shift that may lose bits
    SHIFT_RIGHT = auto()
    SCALE = auto()  # a saturating shift either way: value, count, limit; detail: the status field
    WIDEN = auto()
    NARROW = auto()  # 64 to 32 bits, shifted right by `detail`
    JOIN = auto()
    LOW_WORD = auto()
    ACCUMULATE = auto()  # of a write: add 64 bits to a field and its remainder
    TOP_WORD = auto()  # the high word after a left shift
    LEADING_ZEROS = auto()
    FRACTION = auto()  # the low `detail` bits, as Q31
    INVERSE_ROOT = auto()
    TO_REAL = auto()
    TO_WHOLE = auto()


@dataclass(frozen=True)
class Definition:
    name: str
    value: int
    note: str


@dataclass(eq=False)
class Node:
    """One operation. `low` and `high` bound its result; for integers, in raw counts."""

    op: Op
    kind: Kind
    args: tuple["Node", ...]
    detail: Any
    low: Any
    high: Any
    order: int
    stage: int
    name: str = ""
    note: str = ""

    @property
    def peak(self) -> Any:
        return max(-self.low, self.high)

    def operands(self) -> Iterator["Node"]:
        """All that is read or computed within this node's own statement."""
        for arg in self.args:
            yield arg
            if not arg.name:
                yield from arg.operands()


def described(low: Any, high: Any, kind: Kind, frac: int | None) -> str:
    """A value's scaling and range, for a comment."""
    if kind is Kind.REAL or not frac:
        whole = kind is not Kind.REAL and max(-low, high) < 10**7
        return f"{low} to {high}" if whole else f"{low:.3g} to {high:.3g}"
    return f"Q{frac}, {low / 2**frac:.3g} to {high / 2**frac:.3g}"


class Place(Enum):
    INPUT = auto()
    ARGUMENT = auto()  # an optional array beside the input; -1 where it is not given
    OUTPUT = auto()
    STATE = auto()
    SCRATCH = auto()


@dataclass(eq=False)
class Loop:
    counter: str
    count: int


@dataclass(eq=False)
class Array:
    """Fields that lie side by side, so that a loop can pick among them."""

    name: str
    note: str
    elements: list["Field"]


@dataclass(eq=False)
class Pick:
    """Which element of an array each pass of a loop means."""

    loop: Loop
    elements: list["Field"]
    indices: "Column | None"  # None if the counter is the index


@dataclass(eq=False)
class Field:
    """A member of a C struct. Between calls it lies within `low` and `high`, in raw counts."""

    name: str
    place: Place
    per_cell: bool
    kind: Kind
    frac: int | None  # fractional bits; None for a whole number
    low: Any
    high: Any
    note: str = ""
    slot: int | None = None  # its position, if the member is an array over horizons
    remainder: "Field | None" = None  # what additions to it have left below its last bit
    loose: bool = False  # it may be stored out of range, because a later routine mends that
    array: Array | None = None
    pick: Pick | None = None  # set if this stands for another element in each pass of a loop

    @property
    def member(self) -> str:
        """As C names it in its struct."""
        return f"{self.array.name}[{self.array.elements.index(self)}]" if self.array else self.name

    @property
    def targets(self) -> list["Field"]:
        """The members that reading or writing this may touch."""
        return self.pick.elements if self.pick else [self]


@dataclass(eq=False)
class Column:
    table: str
    name: str
    kind: Kind
    frac: int
    values: list[Any]
    low: Any
    high: Any
    unit: str
    axes: dict[str, list[float]] | None = None  # set if it is calibration data
    labels: list[str] = field(default_factory=list)  # of the rows

    @property
    def fits_a_byte(self) -> bool:
        """As a loop's indices do."""
        whole = self.kind is Kind.I32 and not self.frac and self.axes is None
        return whole and max(-self.low, self.high) < 128


@dataclass(eq=False)
class Write:
    """field = value, or field = combine(field, value); only if `when` holds, where given."""

    field: Field
    value: Node
    combine: Op | None
    when: Node | None
    order: int
    stage: int

    @property
    def changes_in_place(self) -> bool:
        """Whether it is field = field + change, or field = field - change."""
        if self.combine or self.value.name or self.value.op not in (Op.ADD, Op.SUB):
            return False
        first = self.value.args[0]
        return first.op is Op.LOAD and not first.name and first.detail[0] is self.field

    @property
    def fields(self) -> list[Field]:
        carries = self.combine is Op.ACCUMULATE and self.field.remainder
        return [self.field, *([carries] if carries else [])]

    def operands(self) -> Iterator[Node]:
        for node in filter(None, (self.value, self.when)):
            yield node
            if not node.name:
                yield from node.operands()


@dataclass
class Stage:
    name: str  # none if it only opens the next stage, in the same C function
    note: str
    statements: list[Node | Write] = field(default_factory=list)
    loop: Loop | None = None  # the statements are then its body


@dataclass(eq=False)
class Function:
    """Code that many routines share. It reads only its parameters and tables."""

    name: str
    note: str
    parameters: dict[Field, Node]  # the field only gives the format
    results: dict[str, Node]
    fracs: dict[str, int | None]  # of the results; None for a whole number
    statements: list[Node] = field(default_factory=list)
    one_copy: bool = False  # it is called, and never inlined

    def nodes(self) -> Iterator[Node]:
        for node in (*self.statements, *self.results.values()):
            yield node
            yield from node.operands()


@dataclass
class Routine:
    """Stages without branches, for one cell or for the pack."""

    name: str
    note: str
    per_cell: bool
    stages: list[Stage]

    def statements(self) -> Iterator[Node | Write]:
        for stage in self.stages:
            yield from stage.statements

    def nodes(self) -> Iterator[Node]:
        for statement in self.statements():
            if isinstance(statement, Node):
                yield statement
            yield from statement.operands()


@dataclass(frozen=True)
class Call:
    """Of a routine or a procedure. Calls of cell routines in a row share one loop over cells."""

    name: str
    guard: Field | None = None
    rare: bool = False  # compiled for size
    hot: bool = False  # a function of its own, with every shared function inlined


@dataclass
class Procedure:
    name: str
    note: str
    calls: list[Call]
    per_cell: bool = False
    hot: bool = False  # as for a call


@dataclass
class Program:
    arith: str
    fields: list[Field]
    columns: list[Column]
    functions: list[Function]  # each after all that it calls
    routines: dict[str, Routine]
    procedures: dict[str, Procedure]  # each after all that it calls
    entries: list[str]  # the procedures that the API calls

    def members(self, place: Place, per_cell: bool) -> list[Field]:
        return [f for f in self.fields if f.place is place and f.per_cell == per_cell]
