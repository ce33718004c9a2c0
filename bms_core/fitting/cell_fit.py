"""Fitting a cell to its tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.estimator.config import Config
from bms_core.estimator.filters import Filter
from bms_core.evaluation.tuning import search
from bms_core.fitting import typical
from bms_core.fitting.assembly import limits_seen, model_sections
from bms_core.fitting.axes import choose_layout
from bms_core.fitting.ceiling import capped
from bms_core.fitting.circuit import Dynamics, TableLayout
from bms_core.fitting.coverage import coverage_warnings
from bms_core.fitting.dynamics import choose_dynamics, first_guess
from bms_core.fitting.evidence import Evidence
from bms_core.fitting.options import FitOptions
from bms_core.fitting.priors import Prior, arrhenius, make_prior
from bms_core.fitting.selection import NormalEquations, StepSelection, log_weights, select
from bms_core.fitting.solver import solve
from bms_core.fitting.soundness import check_fit
from bms_core.fitting.uncertainty import default_tuning, error_table, unseen_error_v
from bms_core.logs.response import step_resistance_ohm
from bms_core.logs.trials import Kind, Record, Trial, record, with_opening_rest
from bms_core.logs.true_soc import RestCurve, measure_capacity, place, resistance_ohm, rest_curve
from bms_core.support.documents import validate
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, rms, rounded
from bms_core.support.progress import Progress, silent

_ROWS_PER_LOG = 8000
_CAPACITY_PASSES = 3
_SIMILAR_TEMPERATURE_C = 6.0
# How much larger than the residual of a fitted log the error in service is, as a rule.
_OPTIMISM = 1.5
_UNDRIVEN_GAIN = 1.5  # and larger again if no log varies its load as service does


@dataclass(frozen=True, eq=False)
class LogFit:
    """One log, at the steps that the fit used.

    A drive with others near its temperature is also left out of one fit, which gives
    `held_out_cell` and `held_out_rmse_v`.
    """

    name: str
    kind: Kind
    placed_by: str
    capacity_ah: float
    time_s: Floats
    soc: Floats
    temperature_c: Floats
    measured_v: Floats
    modelled_v: Floats
    rmse_v: float
    held_out_rmse_v: float | None
    held_out_cell: Cell | None


@dataclass(frozen=True, eq=False)
class Fit:
    cell: Cell
    logs: tuple[LogFit, ...]
    warnings: tuple[str, ...]
    next_test: str | None = None  # the one that would most improve the cell


def fit_cell(
    trials: Sequence[Trial],
    options: FitOptions | None = None,
    progress: Progress = silent,
    tune: bool = False,
) -> Fit:
    """Fit a model and its error table to any mix of slow tests, pulse tests and drives.

    The cell gets a general tuning, or with `tune` the default and the plain filters each get
    one that is searched on the logs.
    """
    fit = _fit_model(trials, options or FitOptions(), progress)
    if not tune:
        return fit
    if not any(log.kind != "slow" for log in fit.logs):
        raise BmsError(
            "--tune needs a log under load; a slow test or a curve has nothing to tune on"
        )
    unbroken = [
        (replace(trial, capacity_ah=log.capacity_ah), log)
        for trial, log in zip(trials, fit.logs, strict=True)
        if log.kind != "pulse" or not record(trial).gaps  # pulse tests often skip their discharges
    ]
    drives = [(trial, log) for trial, log in unbroken if log.kind == "drive"]
    cell = _tuned(fit.cell, "ekf", drives, progress) if drives else fit.cell
    return replace(fit, cell=_tuned(cell, "life-ekf", unbroken, progress))  # it shares a setting


def _tuned(
    cell: Cell, name: Filter, logs: Sequence[tuple[Trial, LogFit]], progress: Progress
) -> Cell:
    return search.tune(
        Config(cell=cell, dt_s=search.QUICK_DT_S, filter=name),
        [trial for trial, _ in logs],
        held_out_cells=[log.held_out_cell for _, log in logs],
        progress=progress,
    ).cell


def _fit_model(trials: Sequence[Trial], options: FitOptions, progress: Progress) -> Fit:
    if not trials:
        raise BmsError("no logs to fit: name at least one")
    progress("Placing the logs on the SOC axis", 0.0)
    records = [record(with_opening_rest(trial)) for trial in trials]
    _check_loads(records)
    capacity_ah, warnings = _capacity(records, options)
    curve = rest_curve(records, capacity_ah)
    room_ohm = _room_resistance_ohm(records, options, curve, capacity_ah)
    placed = [place(each, capacity_ah, curve) for each in records]
    evidence = Evidence.of(placed)
    selections = [
        select(each, curve, weight, _ROWS_PER_LOG)
        for each, weight in zip(placed, log_weights(records, curve, evidence), strict=True)
    ]
    layout = choose_layout(selections, curve, evidence, options.rc_pairs, options.hysteresis)
    prior = make_prior(layout, curve, room_ohm)

    progress("Choosing time constants", 0.1)
    solution = _solved(selections, layout, first_guess(layout, capacity_ah), prior)
    selections = solution.selections
    dynamics = choose_dynamics(
        selections,
        layout,
        curve,
        room_ohm,
        capacity_ah,
        lambda done: progress("Choosing time constants", 0.2 + 0.4 * done),
    )
    progress("Fitting the tables", 0.6)
    solution = _solved(selections, layout, dynamics, prior, solution.values)
    for _ in range(_CAPACITY_PASSES * any(trial.capacity_ah == "fit" for trial in trials)):
        selections = _with_own_capacities(solution, curve)
        solution = _solved(selections, layout, dynamics, prior, solution.values)
        solution = _solved(solution.selections, layout, dynamics, prior, solution.values)
    selections = solution.selections
    solution = _solved(selections, layout, dynamics, prior, solution.values)
    values = capped(solution.values, layout, selections, capacity_ah)
    residuals_v = [_residual_v(selection, layout, dynamics, values) for selection in selections]

    held_out: dict[int, Floats] = {}
    for index in _cross_validated(selections):
        progress("Cross-validating", 0.75 + 0.25 * index / len(selections))
        others = solution.normals[:index] + solution.normals[index + 1 :]
        free = solve(prior, others, solution.values).values
        held_out[index] = capped(free, layout, selections, capacity_ah)
    validation_v = [
        _residual_v(selection, layout, dynamics, held_out[index])
        if index in held_out
        else _OPTIMISM * residuals_v[index]
        for index, selection in enumerate(selections)
    ]
    error_v = error_table(layout, curve, selections, validation_v)
    error_v *= 1 if evidence.driven else _UNDRIVEN_GAIN
    error_v = np.hypot(error_v, unseen_error_v(layout, curve, room_ohm * capacity_ah))
    common = {
        "name": options.name,
        "notes": options.notes,
        "capacity_ah": capacity_ah,
        "limits": options.limits or limits_seen(records, capacity_ah),
        "tuning": default_tuning(),
        "life_tuning": typical.life_tuning(evidence, layout.plateau),
    }

    def cell(values: Floats) -> Cell:
        sections = model_sections(layout, dynamics, values, error_v)
        return validate(Cell, common | sections, "the fitted cell")

    logs = tuple(
        _log_fit(selection, residuals_v[index], validation_v[index], cell(held_out[index]))
        if index in held_out
        else _log_fit(selection, residuals_v[index])
        for index, selection in enumerate(selections)
    )
    check_fit(fitted := cell(values), selections, residuals_v)
    warnings += coverage_warnings(selections, layout)
    return Fit(fitted, logs, tuple(warnings), evidence.next_test(layout.plateau))


@dataclass(frozen=True, eq=False)
class _Pass:
    """One pass of iteratively reweighted least squares."""

    values: Floats
    normals: list[NormalEquations]
    residuals_v: list[Floats]
    selections: list[StepSelection]  # weighted by these residuals, for the next pass


def _solved(
    selections: list[StepSelection],
    layout: TableLayout,
    dynamics: Dynamics,
    prior: Prior,
    start: Floats | None = None,
) -> _Pass:
    # Each design matrix is built twice rather than kept, so memory does not grow with the logs.
    normals = [
        selection.normal_equations(selection.design(layout, dynamics)) for selection in selections
    ]
    values = solve(prior, normals, start).values
    residuals_v = [_residual_v(selection, layout, dynamics, values) for selection in selections]
    reweighted = [s.reweighted(r) for s, r in zip(selections, residuals_v, strict=True)]
    return _Pass(values, normals, residuals_v, reweighted)


def _with_own_capacities(last: _Pass, curve: RestCurve) -> list[StepSelection]:
    """Place each log whose capacity is to be fitted again, at the one that its residual shows."""
    selections = list(last.selections)
    for index, (old, residual_v) in enumerate(zip(selections, last.residuals_v, strict=True)):
        source = old.placed.record
        if source.trial.capacity_ah == "fit":
            placed = place(source, old.fitted_capacity_ah(residual_v), curve)
            selections[index] = select(placed, curve, old.share.sum(), _ROWS_PER_LOG)
    return selections


def _residual_v(
    selection: StepSelection, layout: TableLayout, dynamics: Dynamics, values: Floats
) -> Floats:
    model = selection.design(layout, dynamics)
    return selection.voltage_v - model.matrix @ values[model.columns]


def _cross_validated(selections: Sequence[StepSelection]) -> list[int]:
    """The drives to hold out: those whose temperature other drives cover.

    Holding out the only drive near a temperature would measure extrapolation instead.
    """
    drives = {
        index: selection.temperature_c.mean()
        for index, selection in enumerate(selections)
        if selection.placed.record.kind == "drive"
    }

    def covered(index: int) -> bool:
        apart_c = np.array([mean_c - drives[index] for i, mean_c in drives.items() if i != index])
        near_c = apart_c[np.abs(apart_c) < 2 * _SIMILAR_TEMPERATURE_C]
        on_both_sides = len(set(np.sign(near_c))) > 1
        return bool(np.any(np.abs(near_c) < _SIMILAR_TEMPERATURE_C) or on_both_sides)

    return [index for index in drives if covered(index)]


def _check_loads(records: Sequence[Record]) -> None:
    for each in records:
        if each.swing_ah == 0:
            raise BmsError(f"{each.name}: no current flows, so there is nothing to fit")
        log = each.trial.log
        if (
            each.kind != "slow"
            and step_resistance_ohm(log.time_s, log.current_a, log.voltage_v) < 0
        ):
            raise BmsError(f"{each.name}: the voltage rises on discharge; check the current's sign")


def _room_resistance_ohm(
    records: Sequence[Record], options: FitOptions, curve: RestCurve, capacity_ah: float
) -> float:
    """After 1 s; it scales the priors. The steps of a slow test tell little of it."""
    if options.resistance_ohm:
        return options.resistance_ohm * typical.SHARE_AFTER_1_S
    measured_ohm = [
        ohm / arrhenius(each.temperature_c).mean()
        for each in records
        if each.kind != "slow" and (ohm := resistance_ohm(each)) > 0
    ]
    drop = typical.PLATEAU_DROP_AT_1_C if curve.is_flat else typical.DROP_AT_1_C
    return float(np.median(measured_ohm or drop * curve.voltage_v / capacity_ah))


def _capacity(records: Sequence[Record], options: FitOptions) -> tuple[float, list[str]]:
    if options.capacity_ah is not None:
        return options.capacity_ah, []
    depth_ah, deepest = measure_capacity(records)
    capacity_ah = rounded(depth_ah)
    if deepest.kind == "slow":
        return capacity_ah, []
    return capacity_ah, [
        f"the capacity is taken as {capacity_ah:g} Ah, the depth of {deepest.name};"
        " give --capacity-ah if that log stops short of empty"
    ]


def _log_fit(
    selection: StepSelection,
    residual_v: Floats,
    validation_v: Floats | None = None,
    cell: Cell | None = None,
) -> LogFit:
    source = selection.placed.record
    return LogFit(
        name=source.name,
        kind=source.kind,
        placed_by=selection.placed.how,
        capacity_ah=selection.placed.capacity_ah,
        time_s=source.trial.log.time_s[0] + source.dt_s * selection.rows,
        soc=selection.soc,
        temperature_c=selection.temperature_c,
        measured_v=selection.voltage_v,
        modelled_v=selection.voltage_v - residual_v,
        rmse_v=rms(residual_v, selection.share),
        held_out_rmse_v=None if validation_v is None else rms(validation_v, selection.share),
        held_out_cell=cell,
    )
