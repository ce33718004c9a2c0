"""The covariance as itself. Every update is a small change added to the entry."""

from functools import cache

from bms_codegen.embedded.covariance import MAX_WHITENED, Couplings, Covariance
from bms_codegen.program.builder import Root
from bms_codegen.program.expr import ZERO, Expr


class DenseCovariance(Covariance):
    square_root = False

    def _variance(self, i: int, unchecked: bool = False) -> Expr:
        return self.b.load(self.entries[i, i], unchecked)

    def _propagate(self, couplings: Couplings, noise: list[Expr]) -> None:
        """With G = F - I and A = G P, the change is A + A' + A G' + Q."""
        b, names, states = self.b, self.names, range(self.size)
        old = {(i, j): self.get(i, j) for i in states for j in states}
        coupled = {i for i, j in couplings if i != j}

        @cache
        def moved(i: int, j: int) -> Expr:
            terms = (g * old[k, j] for (row, k), g in couplings.items() if row == i)
            return b.let(f"moved_{names[i]}_{names[j]}", sum(terms, ZERO))

        for (i, j), field in self.entries.items():
            if j == 0 and i:
                b.stage(f"propagate_{names[i]}", f"P = F P F' + Q, for the row of {names[i]}.")
            if i in coupled or j in coupled:
                change = moved(i, j) + moved(j, i)
                change += sum(
                    (moved(i, k) * g for (row, k), g in couplings.items() if row == j), ZERO
                )
            else:
                first, second = couplings.get((i, i), ZERO), couplings.get((j, j), ZERO)
                fading = -first - second - first * second
                change = -b.let(f"fading_{names[j]}_{names[i]}", fading) * old[i, j]
            b.add(field, f"prior_{field.name}", change + noise[i] if i == j else change, hold=False)

    def _cross(self, label: str, weights: list[Expr], rows: list[int]) -> list[Expr]:
        sums = [sum((self.get(i, j) * h for j, h in enumerate(weights)), ZERO) for i in rows]
        return self.b.let_alike([f"{label}cross_{self.names[i]}" for i in rows], sums)

    def _quadratic(self, label: str, weights: list[Expr]) -> Expr:
        rows = [i for i, weight in enumerate(weights) if weight]
        return sum(
            (weights[i] * u for i, u in zip(rows, self._cross(label, weights, rows), strict=True)),
            ZERO,
        )

    def _correct(
        self, label: str, weights: list[Expr], noise: Expr, floor: float
    ) -> tuple[Root, list[Expr]]:
        b, names = self.b, self.names
        b.stage(f"project_{label}covariance", "P h': the measurement's covariance with each state.")
        cross = self._cross(label, weights, list(range(self.size)))
        b.stage(f"whiten_{label}measurement", "S = h P h' + R, and w = P h' / sqrt(S).")
        variance = sum((h * u for h, u in zip(weights, cross, strict=True)), noise)
        sigma = b.root(f"{label}innovation", variance, floor)
        whitened = [
            sigma.divide(f"whitened_{names[i]}", value, MAX_WHITENED * self.caps[i] / self.units[i])
            for i, value in enumerate(cross)
        ]
        b.stage(f"shrink_{label}covariance", "P = P - w w'.")
        for (i, j), field in self.entries.items():
            b.add(field, f"new_{field.name}", -whitened[i] * whitened[j], hold=False)
        return sigma, whitened
