"""Turning a chain of loads into the cycler's program, and refusing one that is too long."""

import math
from typing import NamedTuple

import numpy as np

from bms_core.logs.notes import Note
from bms_core.logs.resample import MAX_CELL_STEPS, MAX_STEPS
from bms_core.plant.cycler import AT_LIMIT, CyclerProgram, LoadStage
from bms_core.plant.description import Simulation
from bms_core.plant.loads import Load
from bms_core.plant.profiles import Profile, nominal_voltage_v, profile
from bms_core.support.errors import BmsError

_MAX_STAGES = 10**6


class Plan(NamedTuple):
    program: CyclerProgram
    steps: float  # where `duration_s` cuts the run; infinite without it
    expected_steps: float
    notes: tuple[Note, ...]


def step_limit(simulation: Simulation) -> int:
    return min(MAX_STEPS, MAX_CELL_STEPS // simulation.cells)


def too_long(simulation: Simulation, source: str) -> BmsError:
    return BmsError(
        f"{source}: the run takes more than the limit of {step_limit(simulation):,} steps;"
        " choose a longer step, or set a duration"
    )


def plan(simulation: Simulation, source: str) -> Plan:
    total_stages = len(simulation.load) * simulation.repeat
    if total_stages > _MAX_STAGES:
        raise BmsError(f"{source}: repeat: more than the limit of {_MAX_STAGES:,} loads in a run")
    profiles, stages, soc_per_step = [], [], []
    first_piece, nominal_v = 0, nominal_voltage_v(simulation)
    for number, load in enumerate(simulation.load, 1):
        shape = profile(load, simulation)
        mean = float(np.average(shape.level, weights=shape.length_s))
        mean *= abs(mean) > 1e-9 * float(np.abs(shape.level).max())  # zero if it is only rounding
        mean_a = mean / nominal_v if shape.is_power else mean
        stages.append(
            _stage(load, shape, mean_a, first_piece, simulation, f"{source}: load[{number}]")
        )
        soc_per_step.append(mean_a * simulation.dt_s / (3600 * simulation.cell.capacity_ah))
        profiles.append(shape)
        first_piece += len(shape.level)
    steps = _steps(simulation.duration_s, simulation.dt_s)
    expected = min(steps, _expected_steps(simulation, stages, soc_per_step))
    if expected > step_limit(simulation):
        raise too_long(simulation, source)
    program = CyclerProgram(
        np.array(stages, np.float64),
        np.concatenate([shape.length_s for shape in profiles]),
        np.concatenate([shape.level for shape in profiles]),
        total_stages,
    )
    notes = tuple(dict.fromkeys(note for shape in profiles for note in shape.notes))
    return Plan(program, steps, expected, notes)


def _steps(duration_s: float | None, dt_s: float) -> float:
    return max(1, math.ceil(duration_s / dt_s - 1e-6)) if duration_s else math.inf


def _stage(
    load: Load, shape: Profile, mean_a: float, first_piece: int, simulation: Simulation, place: str
) -> LoadStage:
    cell, cycle_s = simulation.cell, float(shape.length_s.sum())
    if cycle_s < simulation.dt_s * (2 if load.kind == "square" else 1):
        raise BmsError(
            f"{place}: a step of {simulation.dt_s:g} s is too long for a cycle of {cycle_s:g} s"
        )
    low_v = cell.limits.min_voltage_v if load.min_voltage_v is None else load.min_voltage_v
    high_v = load.max_voltage_v or cell.limits.max_voltage_v
    if low_v >= high_v:
        raise BmsError(f"{place}: min_voltage_v ({low_v:g}) must be below the maximum ({high_v:g})")
    cycles = load.cycles or (1 if load.file and load.until_soc is None else 0)
    duration_s = load.duration_s or cycles * cycle_s
    timed = bool(duration_s or simulation.duration_s)
    meets_limit = load.at_limit in ("stop", "hold") or load.until_soc is not None
    if not (timed or (mean_a and meets_limit)):
        raise BmsError(f"{place}: this {load.kind} load would never end; give it a duration")
    tapers = load.kind == "cccv" or (load.at_limit == "hold" and not timed)
    return LoadStage(
        first_piece=first_piece,
        pieces=len(shape.level),
        is_power=shape.is_power,
        direction=-1 if mean_a < 0 else 1,
        steps=_steps(duration_s, simulation.dt_s),
        until_soc=math.nan if load.until_soc is None else load.until_soc,
        at_limit=AT_LIMIT.index("hold" if load.kind == "cccv" else load.at_limit),
        min_voltage_v=low_v,
        max_voltage_v=high_v,
        taper_a=tapers * load.taper_c_rate * cell.capacity_ah,
        ambient_c=float(
            np.mean(simulation.plant.ambient_c if load.ambient_c is None else load.ambient_c)
        ),
    )


def _expected_steps(simulation: Simulation, stages: list[LoadStage], rates: list[float]) -> float:
    """Estimate the run's length by counting charge. Later repeats are taken to be as the second."""
    soc, total = float(np.mean(simulation.plant.soc0)), 0.0
    for passes in (1, simulation.repeat - 1)[: simulation.repeat]:
        for load, stage, rate in zip(simulation.load, stages, rates, strict=True):
            steps, target = stage.steps, load.until_soc
            if target is None and (load.at_limit == "stop" or stage.taper_a):
                target = float(rate < 0)
            if rate and target is not None:
                steps = min(steps, max((soc - target) / rate, 0))
            soc = min(max(soc - rate * steps, 0), 1) if rate else soc
            total += passes * steps
    return total
