"""What a routine knows of its fields while it is being built."""

from collections import Counter
from typing import Any

from bms_codegen.program.graph import RANGES, Graph
from bms_codegen.program.ir import Field, Node, Op, Write


class Memory:
    """A field that the routine has just written is not loaded again, nor written twice."""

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

    def write(self, write: Write) -> None:
        field = write.field
        replaced = self._last.pop(field, None)
        if write.combine or write.when or field in self._volatile:
            self._versions[field] += 1
            self._ranges.pop(field, None)
        else:
            self._last[field] = write
            if replaced:
                self._writes.remove(replaced)
        self._writes.append(write)

    def forget_values(self) -> None:
        """At either end of a loop, whose picks may be any element. Only ranges are kept.

        That is sound because a pass touches only its own element of an array that the loop writes.
        """
        for field, write in self._last.items():
            low, high = write.value.low, write.value.high
            for target in field.targets:
                if field.pick and not field.loose:  # each element keeps to its own range
                    self._ranges[target] = max(low, target.low), min(high, target.high)
                else:
                    self._ranges[target] = low, high
        self._last.clear()
        self._epoch += 1
