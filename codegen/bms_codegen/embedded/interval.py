"""The time over which the model advances: a step, a late sample, a sleep or a horizon."""

import math
from dataclasses import dataclass

from bms_codegen.embedded.maths import SETTLED
from bms_codegen.program.builder import Builder
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.ir import Node


@dataclass(frozen=True)
class Interval:
    awake_ticks: Expr  # negative for an early sample, which only gives charge back
    tick_s: float
    asleep_s: Expr = ZERO
    woke: Node | None = None  # true after sleep, in which no current flows
    is_step: bool = False  # then the decays are constants, or come from tables

    def forward_ticks(self, b: Builder) -> Expr:
        return b.maximum("overdue", self.awake_ticks, 0)

    def time_constants(self, b: Builder, name: str, rate_per_s: Expr, slowest: float = 1) -> Expr:
        """The time is cut off once all has settled, even at `slowest` times the rate."""
        longest_s = math.ceil(SETTLED / (rate_per_s.low * slowest))
        ticks = b.minimum("", self.forward_ticks(b), min(round(longest_s / self.tick_s), 2**31 - 1))
        elapsed_s = ticks * self.tick_s + b.minimum("", self.asleep_s, longest_s)
        return b.let(f"{name}_elapsed", elapsed_s, "s") * rate_per_s


def one_step(dt_s: float) -> Interval:
    return Interval(Expr.of(1), dt_s, is_step=True)
