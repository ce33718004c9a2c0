"""The model about the estimate: its Jacobian, and what sigma points add to that.

Where a function is linear along a column of the covariance's factor, the two sigma points there
give exactly what the Jacobian gives. So only the columns along which it is curved are evaluated,
and the result is that of all 2n + 1 points.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from bms_codegen.embedded.context import Context
from bms_codegen.embedded.covariance.form import Covariance, Factor, Scatter
from bms_codegen.embedded.jets import Calculus, Curves, Jet
from bms_codegen.embedded.model import CellModel, OperatingPoint
from bms_codegen.program.expr import ZERO, Expr

Equations = Callable[[CellModel], dict[str, Jet]]
Direction = dict[str, Expr]  # by state


@dataclass(frozen=True)
class SigmaTerms:
    """By output. They add to its value, to its Jacobian, and to its variance."""

    offsets: dict[str, Expr]
    slopes: dict[str, list[Expr]]  # per covariance unit of each of the filter's states
    scatter: list[Scatter]  # each has an entry for each output, in order

    @staticmethod
    def none(outputs: list[str], states: int) -> "SigmaTerms":
        return SigmaTerms(dict.fromkeys(outputs, ZERO), dict.fromkeys(outputs, [ZERO] * states), [])


@dataclass(frozen=True)
class Lineariser:
    c: Context
    at: OperatingPoint
    x: Mapping[str, Expr]
    equations: Equations

    def _along(self, direction: Direction, curves: Curves, label: str = "") -> dict[str, Jet]:
        x = {name: Jet(value, direction.get(name, ZERO)) for name, value in self.x.items()}
        return self.equations(CellModel(self.c, self.at, x, Calculus(self.c.b, curves, label)))

    def jacobian(self) -> dict[tuple[str, str], Expr]:
        """By output and state, without its zeros."""
        curves = Curves.HOLD if self.c.model.sigma_rule else Curves.DIFFERENTIATE
        return {
            (output, state): jet.linear
            for state in self.x
            for output, jet in self._along({state: Expr.of(1)}, curves, f"by_{state}").items()
            if jet.linear
        }

    def sigma_terms(
        self, label: str, covariance: Covariance, follow: Callable[[Direction], Direction] = dict
    ) -> SigmaTerms:
        """`follow` adds the states that move with those of the covariance."""
        b, names, rule = self.c.b, covariance.names, self.c.model.sigma_rule
        outputs = list(self._along({}, Curves.HOLD))
        count = self._curved_columns(names, follow)
        if rule is None or not count:
            return SigmaTerms.none(outputs, len(names))
        factor, columns = covariance.factor(label, count), []
        for j, name in enumerate(names[:count]):
            b.stage(
                f"try_{label}{name}_points", f"The two sigma points along the column of {name}."
            )
            steps = {
                state: covariance.times_unit(
                    f"{label}{state}_step_{j}", i, rule.spread * factor.L[i, j]
                )
                for i, state in enumerate(names)
                if i >= j
            }
            columns.append(self._along(follow(steps), Curves.EVALUATE, f"{label}{j}"))

        offsets, slopes, bends = {}, {}, {}
        for output in outputs:
            b.stage(f"fit_{label}{output}", f"The mean of the points' {output}, and their line.")
            name, limit = f"{label}{output}", 2 * self.c.model.limit_v
            odd, bends[output] = (
                [
                    b.wide_clamp(f"{name}_{part}_{j}", getattr(jets[output], part), limit)
                    for j, jets in enumerate(columns)
                ]
                for part in ("odd", "even")
            )
            offsets[output] = b.let(f"{name}_offset", sum(bends[output], ZERO) / rule.spread**2)
            rises = [rise / rule.spread for rise in odd]
            slopes[output] = self._solve(name, covariance, factor, rises)
        return SigmaTerms(offsets, slopes, self._scatter(label, offsets, bends))

    def is_curved(self, names: list[str]) -> bool:
        """Whether sigma points over these states would add anything."""
        return self._curved_columns(names, dict) > 0

    def _curved_columns(self, names: list[str], follow: Callable[[Direction], Direction]) -> int:
        """Column j moves the states from j on. Unequal steps keep terms from cancelling."""
        if self.c.model.sigma_rule is None:
            return 0
        for j in range(len(names)):
            steps = {name: Expr.of(1 / (7 + i)) for i, name in enumerate(names) if i >= j}
            if not any(
                jet.is_curved for jet in self._along(follow(steps), Curves.EVALUATE).values()
            ):
                return j
        return len(names)

    def _solve(
        self, name: str, covariance: Covariance, factor: Factor, rises: list[Expr]
    ) -> list[Expr]:
        """The slopes that explain each column's rise, slopes L = rises, by back substitution."""
        names, slopes = covariance.names, [ZERO] * covariance.size
        bound = max(rise.peak for rise in rises) / covariance.storage.least_sigma
        for j in reversed(range(len(rises))):
            rest = rises[j] - sum(
                (slopes[i] * factor.L[i, j] for i in range(j + 1, len(rises))), ZERO
            )
            if rest:
                slopes[j] = factor.pivots[j].divide(f"{name}_slope_{names[j]}", rest, bound, True)
        return slopes

    def _scatter(
        self, label: str, offsets: dict[str, Expr], bends: dict[str, list[Expr]]
    ) -> list[Scatter]:
        """The points' covariance about the line: sum(bend bend') / spread^2 + k offset offset'.

        k is the centre's extra weight less 1. Where it can be, the last term is folded into the
        others, which leaves a sum of squares that a square-root filter can take.
        """
        assert self.c.model.sigma_rule
        b, (spread, centre_weight_extra) = self.c.b, self.c.model.sigma_rule
        bent = [j for j, column in enumerate(zip(*bends.values(), strict=True)) if any(column)]
        k, square = centre_weight_extra - 1, spread**2
        discriminant = round(1 + k * len(bent) / square, 12)
        share = (1 - math.sqrt(discriminant)) / len(bent) if bent and discriminant >= 0 else 0.0
        terms = [
            Scatter(
                1.0,
                [
                    b.let(
                        f"{label}{output}_scatter_{j}", (own[j] - share * sum(own, ZERO)) / spread
                    )
                    for output, own in bends.items()
                ],
            )
            for j in bent
        ]
        if discriminant < 0:
            terms.append(Scatter(-1.0, [b.let("", v * math.sqrt(-k)) for v in offsets.values()]))
        return terms
