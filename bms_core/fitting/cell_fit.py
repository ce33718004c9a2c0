"""Fitting a cell to its tests, phase by phase."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bms_core.cell.schema import Cell
from bms_core.estimator.config import Config
from bms_core.estimator.filters import Filter
from bms_core.evaluation.tuning import search
from bms_core.fitting.assembly import assemble
from bms_core.fitting.coverage import coverage_warnings
from bms_core.fitting.options import FitOptions
from bms_core.fitting.placing import place_logs
from bms_core.fitting.selection import StepSelection
from bms_core.fitting.soundness import check_fit
from bms_core.fitting.tables import fit_tables
from bms_core.fitting.uncertainty import model_error_v
from bms_core.fitting.validation import Validated, cross_validate
from bms_core.logs.trials import Kind, Trial, record
from bms_core.support.errors import BmsError
from bms_core.support.numeric import Floats, rms
from bms_core.support.progress import Progress, silent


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
    options = options or FitOptions()
    progress("Placing the logs on the SOC axis", 0.0)
    placement = place_logs(trials, options)
    tables = fit_tables(placement, options, progress)
    values = tables.capped(tables.values)
    validated = cross_validate(tables, values, progress)
    error_v = model_error_v(tables, [log.error_v for log in validated])
    cell = assemble(tables, values, error_v, options)
    check_fit(cell, tables.selections, [log.residual_v for log in validated])

    logs = []
    for selection, log in zip(tables.selections, validated, strict=True):
        without = log.held_out_values
        held_out = None if without is None else assemble(tables, without, error_v, options)
        logs.append(_log_fit(selection, log, held_out))
    warnings = *placement.warnings, *coverage_warnings(tables.selections, tables.layout)
    fit = Fit(cell, tuple(logs), warnings, placement.evidence.next_test(tables.layout.plateau))
    return _with_tunings(fit, trials, progress) if tune else fit


def _with_tunings(fit: Fit, trials: Sequence[Trial], progress: Progress) -> Fit:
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


def _log_fit(selection: StepSelection, log: Validated, held_out: Cell | None) -> LogFit:
    source = selection.placed.record
    return LogFit(
        name=source.name,
        kind=source.kind,
        placed_by=selection.placed.how,
        capacity_ah=selection.placed.capacity_ah,
        time_s=source.time_s[selection.rows],
        soc=selection.soc,
        temperature_c=selection.temperature_c,
        measured_v=selection.voltage_v,
        modelled_v=selection.voltage_v - log.residual_v,
        rmse_v=rms(log.residual_v, selection.share),
        held_out_rmse_v=rms(log.error_v, selection.share) if held_out else None,
        held_out_cell=held_out,
    )
