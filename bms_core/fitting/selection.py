"""Which steps of a record the fit looks at, and how much each counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from bms_core.fitting.circuit import DesignMatrix, Dynamics, TableLayout, design
from bms_core.fitting.evidence import Evidence
from bms_core.logs.trials import Record
from bms_core.logs.true_soc import Placed, RestCurve
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, Ints

# Drives are most like service. A slow test is mostly there for the shape of the OCV.
_KIND_WEIGHT = {"drive": 1.0, "pulse": 0.2, "slow": 0.1}
_PLATEAU_SLOW_WEIGHT = 0.3
_TRANSIENT_STEPS = 61
_QUIET_WEIGHT = 0.1
_THROUGHPUT_STEPS = 300
_THROUGHPUT_WEIGHT = 0.5
# The shares of two nuisance terms that are projected out of the residual.
_DRIFT = 0.03  # the change of capacity over which its effect on the voltage is taken
_DRIFT_FREEDOM = 0.8  # a test's own capacity
_LEVEL_FREEDOM = 0.95  # the mean voltage of a stretch whose SOC came from its voltage
_FIRST_NOISE_V = 0.012
_NOISE_WINDOW = 0.01  # of a record's rows
_NOISE_FLOOR_V = 0.004


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """One record's normal equations, over the unknowns that it touches."""

    gram: Floats  # A' W A, for the design matrix A and the weights W
    moment: Floats  # A' W v, for the measured voltage v
    sum_of_squares: float  # v' W v
    columns: Ints


@dataclass(frozen=True, eq=False)
class StepSelection:
    """The steps of one record that are rows of the least-squares problem, and their weights."""

    placed: Placed
    rows: Ints
    share: Floats  # sums to the record's weight
    noise_v: Floats
    drift_v: Floats  # the residual's shape if the cell held more charge in this test; or zeros

    @property
    def soc(self) -> Floats:
        return self.placed.soc[self.rows]

    @property
    def temperature_c(self) -> Floats:
        return self.placed.record.temperature_c[self.rows]

    @property
    def current_a(self) -> Floats:
        return self.placed.record.current_a[self.rows]

    @property
    def voltage_v(self) -> Floats:
        return self.placed.record.voltage_v[self.rows]

    def design(self, layout: TableLayout, dynamics: Dynamics) -> DesignMatrix:
        return design(self.placed, self.rows, layout, dynamics)

    def residual_v(self, layout: TableLayout, dynamics: Dynamics, values: Floats) -> Floats:
        model = self.design(layout, dynamics)
        return self.voltage_v - model.matrix @ values[model.columns]

    def normal_equations(self, model: DesignMatrix) -> NormalEquations:
        weight = self.share / self.noise_v**2
        augmented = np.c_[model.matrix, self.voltage_v]
        # Where the SOC was read off the voltage, only the voltage's changes carry information.
        stretch = self.placed.stretch[self.rows]
        for number in np.unique(stretch[stretch > 0]):
            inside = stretch == number
            augmented[inside] -= _LEVEL_FREEDOM * np.average(
                augmented[inside], axis=0, weights=weight[inside]
            )
        if self.drift_v.any():
            along = weight * self.drift_v / (weight @ self.drift_v**2)
            augmented -= _DRIFT_FREEDOM * np.outer(self.drift_v, along @ augmented)
        augmented *= np.sqrt(weight)[:, None]
        products = augmented.T @ augmented
        return NormalEquations(
            products[:-1, :-1], products[:-1, -1], products[-1, -1], model.columns
        )

    def fitted_capacity_ah(self, residual_v: Floats) -> float:
        """The capacity that would best explain the residual: one Gauss-Newton step."""
        weight = self.share * self.drift_v / self.noise_v**2
        change = _DRIFT * float(weight @ residual_v) / max(float(weight @ self.drift_v), 1e-30)
        return self.placed.capacity_ah * float(1 + np.clip(change, -0.2, 0.2))

    def reweighted(self, residual_v: Floats) -> "StepSelection":
        """Take the local RMS residual as the noise, so that the OCV's knees do not dominate."""
        window = max(int(_NOISE_WINDOW * len(self.rows)), 5)
        local = uniform_filter1d(residual_v**2, window, mode="nearest")
        return replace(self, noise_v=np.sqrt(np.abs(local) + _NOISE_FLOOR_V**2))

    def thinned(self, most: int) -> "StepSelection":
        kept, _ = _stratified(np.ones(len(self.rows)), most)
        share = self.share[kept] * self.share.sum() / self.share[kept].sum()
        return StepSelection(
            self.placed, self.rows[kept], share, self.noise_v[kept], self.drift_v[kept]
        )


def log_weights(records: Sequence[Record], curve: RestCurve, evidence: Evidence) -> list[float]:
    """The best kind of log at hand counts in full. On a plateau the OCV's shape matters more."""
    by_kind = _KIND_WEIGHT | ({"slow": _PLATEAU_SLOW_WEIGHT} if curve.is_flat else {})
    if not evidence.stepped:  # only the slow test then tells the OCV from the resistances
        by_kind["slow"] = 1.0
    best = max(by_kind[record.kind] for record in records)
    return [record.trial.weight * by_kind[record.kind] / best for record in records]


def select(placed: Placed, curve: RestCurve, weight: float, most: int) -> StepSelection:
    """Sample densely after each change of current, and sparsely where little happens."""
    record = placed.record
    usable = np.flatnonzero(record.measured & (placed.soc >= 0) & (placed.soc <= 1.005))
    if len(usable) < 10:
        raise BmsError(
            f"{record.name}: fewer than 10 samples lie between empty and full;"
            " check the capacity, the starting SOC and the sign of the current"
        )
    changed = np.abs(np.diff(record.current_a, prepend=0.0)) > 0.02 * placed.capacity_ah
    busy = maximum_filter1d(changed, _TRANSIENT_STEPS, origin=_TRANSIENT_STEPS // 2)
    spacing = np.diff(usable, prepend=usable[0] - 1).clip(max=60)
    importance = np.where(busy[usable], 1.0, _QUIET_WEIGHT * spacing)
    if record.kind == "slow":
        resting = np.abs(record.current_a[usable]) < 0.05 * np.abs(record.current_a).max()
        importance = spacing * np.where(resting, _QUIET_WEIGHT, 1.0)
        most //= 4
    # A charge or a steady load has few transients to be picked for, so steps also count by the
    # charge that they move.
    drawn = uniform_filter1d(
        record.drawn_ah / placed.capacity_ah, _THROUGHPUT_STEPS, mode="nearest"
    )
    moved = np.abs(np.gradient(drawn))[usable] * spacing
    importance /= importance.sum()
    importance += _THROUGHPUT_WEIGHT * moved / max(moved.sum(), 0.5)
    kept, share = _stratified(importance, most)
    share *= weight / share.sum()
    # The capacity may have drifted between a slow test and the others, so it gives only the
    # OCV's shape.
    soc = placed.soc[usable[kept]]
    drift_v = np.interp(soc + _DRIFT * (1 - soc), curve.soc, curve.voltage_v)
    drift_v -= np.interp(soc, curve.soc, curve.voltage_v)
    drift_v *= record.kind == "slow" or record.trial.capacity_ah == "fit"
    return StepSelection(placed, usable[kept], share, np.full(len(kept), _FIRST_NOISE_V), drift_v)


def _stratified(importance: Floats, most: int) -> tuple[Ints, Floats]:
    """Draw up to `most` indices in proportion to `importance`, and give the weight of each."""
    if len(importance) <= most:
        return np.arange(len(importance)), importance.astype(float)
    # The jitter keeps a periodic test from being sampled at one phase.
    marks = (np.arange(most) + np.random.default_rng(0).random(most)) * importance.sum() / most
    kept, counts = np.unique(np.searchsorted(np.cumsum(importance), marks), return_counts=True)
    return kept, counts.astype(float)
