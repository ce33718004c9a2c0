"""Which steps of a record the fit looks at, and how much each counts."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from bms_core.fit.circuit import DesignMatrix, Dynamics, TableLayout, design
from bms_core.logs.true_soc import Placed, RestCurve
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, Ints

# Drives are most like service. A slow test is mostly there for the shape of the OCV.
_KIND_WEIGHT = {"drive": 1.0, "pulse": 0.3, "slow": 0.05}
_TRANSIENT_STEPS = 61
_QUIET_WEIGHT = 0.1
_TRAVEL_STEPS = 300
_TRAVEL_WEIGHT = 0.5
_DRIFT_FREEDOM = 0.8
_LEVEL_FREEDOM = 0.95
_FIRST_NOISE_V = 0.012
_NOISE_WINDOW = 0.01  # of a record's rows
_NOISE_FLOOR_V = 0.002


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """One record's normal equations, over the unknowns that it touches."""

    gram: Floats
    moment: Floats
    square: float
    columns: Ints


@dataclass(frozen=True, eq=False)
class StepSelection:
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

    def normal_equations(self, model: DesignMatrix) -> NormalEquations:
        weight = self.share / self.noise_v**2
        both = np.c_[model.matrix, self.voltage_v]
        # Where the SOC was read off the voltage, only the voltage's changes are news.
        stretch = self.placed.stretch[self.rows]
        for number in np.unique(stretch[stretch > 0]):
            inside = stretch == number
            both[inside] -= _LEVEL_FREEDOM * np.average(
                both[inside], axis=0, weights=weight[inside]
            )
        if self.drift_v.any():
            along = weight * self.drift_v / (weight @ self.drift_v**2)
            both -= _DRIFT_FREEDOM * np.outer(self.drift_v, along @ both)
        both *= np.sqrt(weight)[:, None]
        products = both.T @ both
        return NormalEquations(
            products[:-1, :-1], products[:-1, -1], products[-1, -1], model.columns
        )

    def reweighted(self, residual_v: Floats) -> "StepSelection":
        """Trust each stretch by how well the model follows it, so that knees do not rule."""
        window = max(int(_NOISE_WINDOW * len(self.rows)), 5)
        local = uniform_filter1d(residual_v**2, window, mode="nearest")
        return replace(self, noise_v=np.sqrt(np.abs(local) + _NOISE_FLOOR_V**2))

    def thinned(self, most: int) -> "StepSelection":
        kept = _spread(np.ones(len(self.rows)), most)[0]
        share = self.share[kept] * self.share.sum() / self.share[kept].sum()
        return StepSelection(
            self.placed, self.rows[kept], share, self.noise_v[kept], self.drift_v[kept]
        )


def select(placed: Placed, capacity_ah: float, curve: RestCurve, most: int) -> StepSelection:
    """Sample densely after each change of current, and sparsely where little happens."""
    record = placed.record
    usable = np.flatnonzero(record.measured & (placed.soc >= 0) & (placed.soc <= 1.005))
    if len(usable) < 10:
        raise BmsError(
            f"{record.name}: fewer than 10 samples lie between empty and full;"
            " check the capacity, the starting SOC and the sign of the current"
        )
    changed = np.abs(np.diff(record.current_a, prepend=0.0)) > 0.02 * capacity_ah
    busy = maximum_filter1d(changed, _TRANSIENT_STEPS, origin=_TRANSIENT_STEPS // 2)
    spacing = np.diff(usable, prepend=usable[0] - 1).clip(max=60)
    interest = np.where(busy[usable], 1.0, _QUIET_WEIGHT * spacing)
    if record.kind == "slow":
        resting = np.abs(record.current_a[usable]) < 0.05 * np.abs(record.current_a).max()
        interest = spacing * np.where(resting, _QUIET_WEIGHT, 1.0)
        most //= 4
    if curve.is_flat:
        # On a plateau a lasting current meets less resistance than a brief one. A steady load
        # is soon over, so it also counts by the charge that it moves.
        travel = np.abs(np.gradient(uniform_filter1d(placed.soc, _TRAVEL_STEPS, mode="nearest")))
        travel = travel[usable] * spacing
        interest = interest / interest.sum() + _TRAVEL_WEIGHT * travel / max(travel.sum(), 0.5)
    kept, share = _spread(interest, most)
    share *= _KIND_WEIGHT[record.kind] * record.trial.weight / share.sum()
    # A slow test is often weeks apart from the others. It gives the OCV's shape, they its scale.
    soc = placed.soc[usable[kept]]
    drift_v = np.interp(soc + 0.03 * (1 - soc), curve.soc, curve.voltage_v)
    drift_v = (drift_v - np.interp(soc, curve.soc, curve.voltage_v)) * (record.kind == "slow")
    return StepSelection(placed, usable[kept], share, np.full(len(kept), _FIRST_NOISE_V), drift_v)


def _spread(interest: Floats, most: int) -> tuple[Ints, Floats]:
    """Up to `most` places, spaced evenly in interest, and the interest that each stands for."""
    if len(interest) <= most:
        return np.arange(len(interest)), interest.astype(float)
    # The jitter keeps a periodic test from being sampled at one phase.
    marks = (np.arange(most) + np.random.default_rng(0).random(most)) * interest.sum() / most
    kept, counts = np.unique(np.searchsorted(np.cumsum(interest), marks), return_counts=True)
    return kept, counts.astype(float)
