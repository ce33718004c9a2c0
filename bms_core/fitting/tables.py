"""The fit's main phase: the time constants and the tables, by reweighted least squares."""

from dataclasses import dataclass, replace

from bms_core.fitting.axes import choose_layout
from bms_core.fitting.ceiling import capped
from bms_core.fitting.circuit import Dynamics, TableLayout
from bms_core.fitting.dynamics import choose_dynamics, first_guess
from bms_core.fitting.options import FitOptions
from bms_core.fitting.placing import Placement
from bms_core.fitting.priors import Prior, make_prior
from bms_core.fitting.selection import NormalEquations, StepSelection, log_weights, select
from bms_core.fitting.solver import solve
from bms_core.logs.true_soc import place
from bms_core.support.numeric import Floats
from bms_core.support.progress import Progress

_ROWS_PER_LOG = 8000
_CAPACITY_PASSES = 3


@dataclass(frozen=True, eq=False)
class Tables:
    """One pass of the least squares."""

    placement: Placement
    layout: TableLayout
    prior: Prior
    dynamics: Dynamics
    selections: list[StepSelection]  # weighted by this pass's residuals, for the next
    normals: list[NormalEquations]
    values: Floats

    def residual_v(self, index: int, values: Floats) -> Floats:
        return self.selections[index].residual_v(self.layout, self.dynamics, values)

    def capped(self, values: Floats) -> Floats:
        return capped(values, self.layout, self.selections, self.placement.capacity_ah)

    def again(self) -> "Tables":
        problem = self.placement, self.layout, self.prior, self.dynamics, self.selections
        return _solved(*problem, self.values)


def fit_tables(placement: Placement, options: FitOptions, progress: Progress) -> Tables:
    progress("Choosing time constants", 0.1)
    curve, evidence = placement.curve, placement.evidence
    weights = log_weights([log.record for log in placement.logs], curve, evidence)
    selections = [
        select(log, curve, weight, _ROWS_PER_LOG)
        for log, weight in zip(placement.logs, weights, strict=True)
    ]
    layout = choose_layout(selections, curve, evidence, options.rc_pairs, options.hysteresis)
    prior = make_prior(layout, curve, placement.room_ohm)
    tables = _solved(
        placement, layout, prior, first_guess(layout, placement.capacity_ah), selections
    )
    dynamics = choose_dynamics(
        tables.selections,
        layout,
        curve,
        placement.room_ohm,
        placement.capacity_ah,
        lambda done: progress("Choosing time constants", 0.2 + 0.4 * done),
    )
    progress("Fitting the tables", 0.6)
    tables = replace(tables, dynamics=dynamics).again()
    if any(log.record.trial.capacity_ah == "fit" for log in placement.logs):
        for _ in range(_CAPACITY_PASSES):
            tables = _with_own_capacities(tables).again().again()
    return tables.again()


def _solved(
    placement: Placement,
    layout: TableLayout,
    prior: Prior,
    dynamics: Dynamics,
    selections: list[StepSelection],
    start: Floats | None = None,
) -> Tables:
    # Each design matrix is built twice rather than kept, so memory does not grow with the logs.
    normals = [each.normal_equations(each.design(layout, dynamics)) for each in selections]
    values = solve(prior, normals, start).values
    selections = [each.reweighted(each.residual_v(layout, dynamics, values)) for each in selections]
    return Tables(placement, layout, prior, dynamics, selections, normals, values)


def _with_own_capacities(tables: Tables) -> Tables:
    """Place each log whose capacity is to be fitted again, at the one that its residual shows."""
    selections, curve = list(tables.selections), tables.placement.curve
    for index, old in enumerate(selections):
        if old.placed.record.trial.capacity_ah == "fit":
            capacity_ah = old.fitted_capacity_ah(tables.residual_v(index, tables.values))
            placed = place(old.placed.record, capacity_ah, curve)
            selections[index] = select(placed, curve, old.share.sum(), _ROWS_PER_LOG)
    return replace(tables, selections=selections)
