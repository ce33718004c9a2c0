"""The covariance as its Cholesky factor, which rounding cannot make indefinite.

Rotations are written as changes, with 1 - cos taken from the sine. A small angle then costs an
entry no more than its last bit.
"""

from bms_codegen.embedded.covariance.form import (
    Covariance,
    Factor,
    Prediction,
    ScaledNoise,
    f_less_identity,
)
from bms_codegen.embedded.maths import quotient, square_root
from bms_codegen.program.builder import Root
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.loops import Loops, UnrolledPass

_UNIT = 1.001  # a sine or a cosine, with room for rounding


class SquareRootCovariance(Covariance):
    """Its rotations rest on each other and on the factor's zeros, so they are always unrolled."""

    def factor(self, label: str, columns: int) -> Factor:
        self.b.stage(f"invert_{label}pivots", "For dividing by the factor's diagonal.")
        L = {(i, j): self.storage.get(i, j) for i, j in self.storage.entries if j < columns}
        names = [f"{label}pivot_{name}" for name in self.names[:columns]]
        return Factor(
            L, [self.b.root(name, L[j, j] * L[j, j], 0.0) for j, name in enumerate(names)]
        )

    def _change(self, i: int, j: int, change: Expr) -> None:
        b, field = self.b, self.storage.entries[i, j]
        if change:
            total = b.add(field, "", change, hold=False)
            b.store(
                field,
                b.saturate(f"turned_{field.name}", total, self.storage.peak_sigma(i)),
                keep_remainder=True,
            )

    def _versine(self, name: str, sine_squared: Expr, cosine: Expr) -> Expr:
        rough = self.b.let(f"{name}_rough_versine", 1 - cosine)
        return self.b.saturate(f"{name}_versine", (sine_squared + rough * rough) / 2, 2.0)

    def _predict(self, loops: Loops, step: Prediction) -> None:
        """The QR decomposition of [F L, sqrt(Q), scatter], by a Householder reflection per row."""
        b, names, n, couplings = self.b, self.names, self.size, f_less_identity(step)
        old = {index: self.storage.get(*index) for index in self.storage.entries}
        noise = ScaledNoise(self.storage, Loops(b, unrolled=True), step.Q)
        extra = {
            (i, n + i): square_root(
                b, f"noise_sigma_{name}", noise.value(UnrolledPass(b, 0, name), [i])
            )
            for i, name in enumerate(names)
        }
        for number, (sign, v) in enumerate(step.scatter):
            assert sign > 0, "a square-root filter allows at most three curved columns"
            extra |= {(i, 2 * n + number): v[i] for i in range(n)}
        for i in range(n):
            for j in range(n):
                change = sum(
                    (g * old.get((k, j), ZERO) for (row, k), g in couplings.items() if row == i),
                    ZERO,
                )
                if j <= i:
                    self._change(i, j, change)
                else:
                    extra[i, j] = b.saturate(
                        f"fill_in_{names[i]}_{j}", change, self.storage.peak_sigma(i)
                    )

        def at(i: int, j: int) -> Expr:
            return self.storage.get(i, j) if j <= i else extra.get((i, j), ZERO)

        for i, name in enumerate(names):
            columns = [j for j in range(i + 1, 2 * n + len(step.scatter)) if at(i, j)]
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
                along = b.saturate(f"{names[k]}_along_{name}", along, self.storage.peak_sigma(k))
                self._change(k, i, along - versine * pivot)
                push = b.let(f"{names[k]}_push_{name}", pivot + along * secant)
                for j in columns if k > i else ():
                    if j <= k:
                        self._change(k, j, -push * sines[j])
                    else:
                        turned = at(k, j) - push * sines[j]
                        extra[k, j] = b.saturate(
                            f"fill_in_{names[k]}_{j}", turned, self.storage.peak_sigma(k)
                        )

    def _projected(self, label: str, H: list[Expr]) -> list[Expr]:
        n = self.size
        sums = (sum((H[i] * self.storage.get(i, j) for i in range(j, n)), ZERO) for j in range(n))
        return [self.b.let(f"{label}along_{self.names[j]}", total) for j, total in enumerate(sums)]

    def _quadratic_form(self, label: str, H: list[Expr]) -> Expr:
        return sum((value * value for value in self._projected(label, H)), ZERO)

    def _correct(
        self, loops: Loops, label: str, H: list[Expr], R: Expr, least_S: float
    ) -> tuple[Root, list[Expr]]:
        """The Cholesky downdate, as rotations that fold H L into R, from the last column on."""
        b, names = self.b, self.names
        b.stage(f"project_{label}factor", "H L: the measurement's share of each column.")
        along = self._projected(label, H)
        whitened, total = [ZERO] * self.size, R
        before = square_root(b, f"{label}noise_sigma", R)
        for j in reversed(range(self.size)):
            if not along[j]:
                continue
            name = f"{label}{names[j]}"
            b.stage(f"rotate_{name}", f"Downdate the column of {names[j]}.")
            total += along[j] * along[j]
            sigma = b.root(f"{name}_sigma", total, least_S)
            sine = sigma.divide(f"{name}_sine", along[j], _UNIT, True)
            versine = self._versine(
                name, sine * sine, sigma.divide(f"{name}_cosine", before, _UNIT, True)
            )
            for i in range(j, self.size):
                entry, w = self.storage.get(i, j), whitened[i]
                turned = w - versine * w + sine * entry
                whitened[i] = b.saturate(f"w_{names[i]}", turned, self.storage.peak_sigma(i))
                self._change(i, j, -versine * entry - sine * w)
            before = sigma.value(f"{name}_sigma")
        return sigma, whitened
