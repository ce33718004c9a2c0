"""The covariance as its Cholesky factor, which rounding cannot make indefinite.

Rotations are written as changes, with 1 - cos taken from the sine. A small angle then costs an
entry no more than its last bit.
"""

from bms_codegen.embedded.covariance import MAX_WHITENED, Couplings, Covariance
from bms_codegen.embedded.maths import quotient, square_root
from bms_codegen.program.builder import Root
from bms_codegen.program.expr import ZERO, Expr

_UNIT = 1.001  # a sine or a cosine, with room for rounding


class SquareRootCovariance(Covariance):
    square_root = True

    def _peak(self, i: int) -> float:
        return MAX_WHITENED * self.caps[i] / self.units[i]

    def _variance(self, i: int, unchecked: bool = False) -> Expr:
        row = [self.b.load(self.entries[i, j], unchecked) for j in range(i + 1)]
        if unchecked:
            row = [self.b.clamp("", entry, -self._peak(i), self._peak(i)) for entry in row]
        return sum((entry * entry for entry in row), ZERO)

    def _change(self, i: int, j: int, change: Expr) -> None:
        b, field = self.b, self.entries[i, j]
        if change:
            total = b.add(field, "", change, hold=False)
            b.store(field, b.saturate(f"turned_{field.name}", total, self._peak(i)), keep_rest=True)

    def _versine(self, name: str, sine_squared: Expr, cosine: Expr) -> Expr:
        rough = self.b.let(f"{name}_rough_versine", 1 - cosine)
        return self.b.saturate(f"{name}_versine", (sine_squared + rough * rough) / 2, 2.0)

    def _propagate(self, couplings: Couplings, noise: list[Expr]) -> None:
        """The QR decomposition of [F S, sqrt(Q)], by one Householder reflection per row."""
        b, names, n = self.b, self.names, self.size
        old = {place: self.get(*place) for place in self.entries}
        extra = {
            (i, n + i): square_root(b, f"noise_sigma_{names[i]}", q) for i, q in enumerate(noise)
        }
        for i in range(n):
            for j in range(n):
                change = sum(
                    (g * old.get((k, j), ZERO) for (row, k), g in couplings.items() if row == i),
                    ZERO,
                )
                if j <= i:
                    self._change(i, j, change)
                else:
                    extra[i, j] = b.saturate(f"spill_{names[i]}_{j}", change, self._peak(i))

        def at(i: int, j: int) -> Expr:
            return self.get(i, j) if j <= i else extra.get((i, j), ZERO)

        for i, name in enumerate(names):
            columns = [j for j in range(i + 1, 2 * n) if at(i, j)]
            if not columns:
                continue
            b.stage(f"reflect_{name}", f"Fold all of row {name} into its diagonal entry.")
            length = b.root(
                f"{name}_row", sum((at(i, j) * at(i, j) for j in (i, *columns)), ZERO), 0.0
            )
            sines = {j: length.divide(f"{name}_sine_{j}", at(i, j), _UNIT, True) for j in columns}
            cosine = length.divide(f"{name}_cosine", at(i, i), _UNIT, True)
            versine = self._versine(name, sum((s * s for s in sines.values()), ZERO), cosine)
            secant = quotient(b, f"{name}_half_secant", 1, 1 + cosine, 0.5, 2.0)
            for k in range(i, n):
                b.stage(f"reflect_{name}_in_{names[k]}", f"The same reflection, in row {names[k]}.")
                pivot = at(k, i)
                along = sum((at(k, j) * sine for j, sine in sines.items()), ZERO)
                along = b.saturate(f"{names[k]}_along_{name}", along, self._peak(k))
                self._change(k, i, along - versine * pivot)
                push = b.let(f"{names[k]}_push_{name}", pivot + along * secant)
                for j in columns if k > i else ():
                    if j <= k:
                        self._change(k, j, -push * sines[j])
                    else:
                        turned = at(k, j) - push * sines[j]
                        extra[k, j] = b.saturate(f"spill_{names[k]}_{j}", turned, self._peak(k))

    def _projected(self, label: str, weights: list[Expr]) -> list[Expr]:
        n = self.size
        sums = (sum((weights[i] * self.get(i, j) for i in range(j, n)), ZERO) for j in range(n))
        return [self.b.let(f"{label}along_{self.names[j]}", total) for j, total in enumerate(sums)]

    def _quadratic(self, label: str, weights: list[Expr]) -> Expr:
        return sum((value * value for value in self._projected(label, weights)), ZERO)

    def _correct(
        self, label: str, weights: list[Expr], noise: Expr, floor: float
    ) -> tuple[Root, list[Expr]]:
        """The Cholesky downdate, as rotations that fold h S into the noise from the last column."""
        b, names = self.b, self.names
        b.stage(f"project_{label}factor", "h S: the measurement's share of each column.")
        along = self._projected(label, weights)
        whitened, total = [ZERO] * self.size, noise
        before = square_root(b, f"{label}noise_sigma", noise)
        for j in reversed(range(self.size)):
            if not along[j]:
                continue
            name = f"{label}{names[j]}"
            b.stage(f"rotate_{name}", f"Downdate the column of {names[j]}.")
            total += along[j] * along[j]
            sigma = b.root(f"{name}_sigma", total, floor)
            sine = sigma.divide(f"{name}_sine", along[j], _UNIT, True)
            versine = self._versine(
                name, sine * sine, sigma.divide(f"{name}_cosine", before, _UNIT, True)
            )
            for i in range(j, self.size):
                entry, w = self.get(i, j), whitened[i]
                turned = w - versine * w + sine * entry
                whitened[i] = b.saturate(f"whitened_{names[i]}", turned, self._peak(i))
                self._change(i, j, -versine * entry - sine * w)
            before = sigma.value(f"{name}_sigma")
        return sigma, whitened
