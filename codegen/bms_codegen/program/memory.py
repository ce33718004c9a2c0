"""What a routine knows of its fields while it is being built."""

from collections import Counter
from typing import Any

from bms_codegen.program.graph import RANGES, Graph
from bms_codegen.program.ir import Field, Node, Op, Write


class Memory:
    """A field that the stage has just written is not loaded again, nor written twice."""

    def __init__(self, graph: Graph, writes: list[Write], volatile: set[Field]) -> None:
        """A `volatile` field, the status, may be changed by any saturation."""
        self._graph, self._writes, self._volatile = graph, writes, volatile
        self._last: dict[Field, Write] = {}
        self._ranges: dict[Field, tuple[Any, Any]] = {}  # of what was written unchecked
        self._versions: Counter[Field] = Counter()
        self._epoch = 0

    def read(self, field: Field, unchecked: bool) -> Node:
        if field in self._last:
            return self._last[field].value
        lows, highs = zip(
            *(self._ranges.get(f, (f.low, f.high)) for f in field.targets), strict=True
        )
        span = min(lows), max(highs)
        if unchecked:
            span = RANGES.get(field.kind, (-1e3 * field.high, 1e3 * field.high))
        detail = field, (self._epoch, self._versions[field])
        return self._graph.node(Op.LOAD, field.kind, detail=detail, proven=span)

    def write(self, write: Write, result: Node | None = None) -> None:
        """`result` bounds the field after a write that combines."""
        field = write.field
        if write.combine or write.when or field in self._volatile:
            for changed in write.fields:
                self._last.pop(changed, None)
                self._versions[changed] += 1
                self._ranges.pop(changed, None)
            if result:
                self._ranges |= dict.fromkeys(field.targets, (result.low, result.high))
        else:
            if field in self._last:
                self._writes.remove(self._last[field])
            self._last[field] = write
        self._writes.append(write)

    def end_stage(self) -> None:
        """The next stage loads what this one wrote, so that the C updates its state in place."""
        for field, write in self._last.items():
            low, high = write.value.low, write.value.high
            self._versions[field] += 1
            for target in field.targets:
                if field.pick and not field.loose:  # each element keeps to its own range
                    self._ranges[target] = max(low, target.low), min(high, target.high)
                else:
                    self._ranges[target] = low, high
        self._last.clear()

    def forget_values(self) -> None:
        """At either end of a loop, whose picks may be any element. Only ranges are kept.

        That is sound because a pass touches only its own element of an array that the loop writes.
        """
        self.end_stage()
        self._epoch += 1
