"""The covariance as itself. Every update is a small change added to an entry."""

from collections import Counter
from collections.abc import Sequence
from functools import cache

from bms_codegen.embedded.covariance.form import (
    Covariance,
    Factor,
    Prediction,
    ScaledNoise,
    f_less_identity,
)
from bms_codegen.embedded.covariance.storage import Index, Storage
from bms_codegen.program.builder import Root
from bms_codegen.program.expr import ZERO, Expr
from bms_codegen.program.fixed import FixedBuilder
from bms_codegen.program.fixed_root import FixedRoot
from bms_codegen.program.loops import Loops, Pass, UnrolledPass

_MAX_BOOST = 8


class DenseCovariance(Covariance):
    def __init__(self, storage: Storage, boosts: bool = False) -> None:
        """If it `boosts`, P H' gets more bits whenever H is far below its worst case."""
        super().__init__(storage)
        self._boosts = boosts and self.b.scaled

    def _boosted(self, H: list[Expr]) -> tuple[list[Expr], Expr]:
        """H doubled as often as it can be, and how often that is."""
        b = self.b
        if not self._boosts or sum(map(bool, H)) < 2:
            return H, ZERO
        assert isinstance(b, FixedBuilder)
        b.stage("boost_measurement", "On a flat OCV, P H' is too small for its worst-case scaling.")
        return b.boosted([f"boosted_h_{name}" for name in self.names], H, _MAX_BOOST)

    def _predict(self, loops: Loops, step: Prediction) -> None:
        storage = self.storage
        coupled = {i for i, _ in step.couplings}
        coupled |= {i for term in step.scatter for i, v in enumerate(term.v) if v}
        plain = [index for index in storage.entries if not coupled.intersection(index)]
        self._predict_coupled(step, [index for index in storage.entries if index not in plain])

        b, noise = self.b, ScaledNoise(storage, loops, step.Q)
        decays = loops.hold("decay", self.names, step.decays)
        # Nothing changes the covariance of two states that do not decay.
        between = [(i, j) for i, j in plain if i != j and (step.decays[i] or step.decays[j])]
        for stage, note, counter, indices in (
            ("predict_covariances", "P_ij = F_ii P_ij F_jj.", "entry", between),
            (
                "predict_variances",
                "P_ii = F_ii P_ii F_ii + Q_ii.",
                "row",
                [(i, j) for i, j in plain if i == j],
            ),
        ):
            for group in storage.groups(loops, indices):
                for each in loops.over(stage, note, counter, storage.labels(group)):
                    entry = each.field(
                        "diagonal" if counter == "row" else "index", storage.fields(group)
                    )
                    first, second = storage.by_row_and_column(each, group, decays)
                    lost = b.let(each.name("lost"), first + second - first * second)
                    change = -b.known(lost, -1e-6, 1 + 1e-6) * b.load(entry)
                    if counter == "row":
                        change += noise.value(each, [i for i, _ in group])
                    b.add(entry, each.name("prior"), change, hold=False)

    def _predict_coupled(self, step: Prediction, indices: list[Index]) -> None:
        """With G = F - I and A = G P, the change is A + A' + A G' + Q."""
        b, names, storage, G = self.b, self.names, self.storage, f_less_identity(step)
        P = {(i, j): storage.get(i, j) for i in range(self.size) for j in range(self.size)}
        noise = ScaledNoise(storage, Loops(b, unrolled=True), step.Q)

        lengths = Counter(row for row, _ in G)

        def unrounded(i: int, j: int) -> Expr:
            return sum((g * P[k, j] for (row, k), g in G.items() if row == i), ZERO)

        @cache
        def A(i: int, j: int) -> Expr:
            return b.let(f"gp_{names[i]}_{names[j]}", unrounded(i, j))

        b.stage("predict_couplings", "P = F P F' + Q, where F is more than its diagonal.")
        for i, j in indices:
            first_order = unrounded if storage.entries[i, j].remainder else A
            change = first_order(i, j) + first_order(j, i)
            # G P G' is symmetric, so the row of G with the fewer entries can be the last factor.
            left, right = (j, i) if lengths[i] < lengths[j] else (i, j)
            change += sum((A(left, k) * g for (row, k), g in G.items() if row == right), ZERO)
            change += sum((sign * v[i] * v[j] for sign, v in step.scatter), ZERO)
            if i == j:
                change += noise.value(UnrolledPass(b, 0, names[i]), [i])
            entry = storage.entries[i, j]
            b.add(entry, f"prior_{entry.name}", change, hold=False)

    def _quadratic_form(self, label: str, H: list[Expr]) -> Expr:
        rows = [i for i, h in enumerate(H) if h]
        sums = [sum((self.storage.get(i, j) * H[j] for j in rows), ZERO) for i in rows]
        PH = self.b.let_alike([f"{label}ph_{self.names[i]}" for i in rows], sums)
        return sum((H[i] * entry for i, entry in zip(rows, PH, strict=True)), ZERO)

    def _correct(
        self, loops: Loops, label: str, H: list[Expr], R: Expr, least_S: float
    ) -> tuple[Root, list[Expr]]:
        b, names, storage, rows = self.b, self.names, self.storage, range(self.size)

        boosted, boost = self._boosted(H)

        def project(each: Pass) -> Expr:
            columns = {
                j: storage.fields([(max(i, j), min(i, j)) for i in rows]) for j in rows if H[j]
            }
            return sum(
                (each.value(f"column_{j}", P) * boosted[j] for j, P in columns.items()), ZERO
            )

        note = "P H': the covariance of each state with the measurement."
        PH = loops.map(f"project_{label}covariance", note, f"{label}ph", names, project, alike=True)

        b.stage(f"find_{label}innovation_variance", "S = H P H' + R, and its inverse root.")
        S = sum((h * b.scale("", b.load(ph), -boost) for h, ph in zip(H, PH, strict=True) if h), R)
        sqrt_S = b.root(f"{label}innovation_variance", S, least_S)
        by_boosted = sqrt_S.doubled(boost) if isinstance(sqrt_S, FixedRoot) else sqrt_S
        peaks: Sequence[float] = [storage.peak_sigma(i) for i in rows]

        def whiten(each: Pass) -> Expr:
            return by_boosted.divide(each.name("w"), each.value("index", PH), max(peaks))

        w = loops.map(f"whiten_{label}gains", "w = P H' / sqrt(S).", "w", names, whiten)
        for group in storage.groups(loops, list(storage.entries)):
            stage, note = f"correct_{label}covariance", "P = P - w w', which is P - K S K'."
            for each in loops.over(stage, note, "entry", storage.labels(group)):
                first, second = storage.by_row_and_column(each, group, w)
                entry = each.field("index", storage.fields(group))
                b.add(entry, each.name("posterior"), -first * second, hold=False)
        return sqrt_S, [b.load(entry) for entry in w]

    def factor(self, label: str, columns: int) -> Factor:
        b, names, storage = self.b, self.names, self.storage
        L: dict[Index, Expr] = {}
        pivots = []
        for j in range(columns):
            b.stage(f"factorise_{label}{names[j]}", f"P = L L': the column of {names[j]}.")
            for i in range(j, self.size):
                rest = storage.get(i, j) - sum((L[i, k] * L[j, k] for k in range(j)), ZERO)
                name = f"{label}l_{names[i]}_{names[j]}"
                if i == j:
                    pivots.append(b.root(name, rest, 0.0))
                    L[j, j] = b.minimum(
                        name, pivots[j].value(f"{name}_root"), storage.peak_sigma(j)
                    )
                else:
                    L[i, j] = pivots[j].divide(name, rest, storage.peak_sigma(i), clips=True)
        return Factor(L, pivots)
