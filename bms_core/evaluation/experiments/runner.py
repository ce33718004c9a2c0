"""Running scenarios, and setting our figures beside the published ones."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from bms_core.evaluation import disturbances
from bms_core.evaluation.experiments.scenario import Experiment, Figure, NoiseStep, Scenario
from bms_core.evaluation.metrics import FilterRun, run
from bms_core.plant.description import Simulation
from bms_core.plant.options import Sensor, SensorChange
from bms_core.plant.simulation import simulate
from bms_core.reference.estimator import Estimator
from bms_core.support.errors import BmsError
from bms_core.support.numeric import rms
from bms_core.support.progress import Progress, silent

_Measured = dict[str, dict[Figure, float]]  # by filter
_BOUNDS = ("settled_max", "late_max", "difference")  # these must hold with every seed


@dataclass(frozen=True)
class FigureComparison:
    """Our figure, as a mean over the seeds, beside the published one. Errors are in SOC."""

    scenario: str
    case: str
    filter: str
    figure: Figure
    ours: float
    worst_seed: float
    theirs: float | None
    met: bool | None


def run_scenarios(
    scenarios: Sequence[Scenario], progress: Progress = silent
) -> list[FigureComparison]:
    """Run every case with every seed, on all cores."""
    cases = [(scenario, each) for scenario in scenarios for each in scenario.experiments]
    rows: list[FigureComparison] = []
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        jobs = [
            [pool.submit(_measure, each, seed, of.file.noise_step) for seed in of.file.seeds]
            for of, each in cases
        ]
        for done, ((scenario, experiment), seeds) in enumerate(zip(cases, jobs, strict=True)):
            progress("Running the scenarios", done / len(cases))
            rows += _rows(scenario.name, experiment, [job.result() for job in seeds])
    finally:
        pool.shutdown(cancel_futures=True)
    return rows


def drive_of(experiment: Experiment, seed: int, step: NoiseStep | None) -> disturbances.Drive:
    simulation = experiment.simulation.replace(seed=seed)
    try:
        log = simulate(_with_noise_step(simulation, step) if step else simulation)
    except BmsError as error:
        raise BmsError(f"{experiment.place}: {error}") from None
    assert log.temperature_c is not None
    assert log.true_soc is not None
    signals = log.voltage_v[:, 0], log.temperature_c[:, 0], log.true_soc[:, 0]
    capacity_ah = simulation.cell.capacity_ah
    return disturbances.Drive(
        experiment.place, (), capacity_ah, log.time_s, log.current_a, *signals
    )


def _with_noise_step(simulation: Simulation, step: NoiseStep) -> Simulation:
    """Raise the noise part way through. It takes a trial run to learn how long the loads last."""
    at_s = step.at_share * float(simulate(simulation).time_s[-1])

    def stepped(sensor: Sensor) -> Sensor:
        changes = {change.at_s: change for change in sensor.changes}
        change = changes.get(at_s, SensorChange(at_s=at_s))
        changes[at_s] = change.replace(noise=step.factor * sensor.noise)
        return sensor.replace(changes=[changes[time_s] for time_s in sorted(changes)])

    sensors = simulation.sensors
    noisier = {name: stepped(getattr(sensors, name)) for name in ("current_a", "voltage_v")}
    return simulation.replace(sensors=sensors.replace(**noisier))


def _measure(experiment: Experiment, seed: int, step: NoiseStep | None) -> _Measured:
    drive = drive_of(experiment, seed, step)
    start = disturbances.Disturbance(experiment.case.name, soc0=experiment.case.soc0)
    runs = [run(config, drive, start, Estimator) for config in experiment.configs]
    return {each.filter: figures_of(each, runs[0]) for each in runs}


def figures_of(each: FilterRun, first: FilterRun) -> dict[Figure, float]:
    error = np.abs(each.soc_error)
    return {
        "rmse": rms(error),
        "mean_error": abs(float(each.soc_error.mean())),
        "settled_rmse": each.figures.rmse,
        "settled_max": each.figures.max_error,
        "late_max": float(error[3 * len(error) // 4 :].max()),
        "converge_s": each.figures.converge_s,
        "difference": float(np.abs(each.soc - first.soc).max()),
    }


def _rows(
    scenario: str, experiment: Experiment, seeds: list[_Measured]
) -> Iterator[FigureComparison]:
    case = experiment.case
    for figure in dict.fromkeys([*case.figures, *case.published]):
        for name in (config.filter for config in experiment.configs):
            theirs = case.published.get(figure, {}).get(name)
            if theirs is not None or figure in case.figures:
                values = [measured[name][figure] for measured in seeds]
                ours = float(np.mean(values))
                judged = max(values) if figure in _BOUNDS else ours
                met = None if theirs is None else judged <= theirs
                yield FigureComparison(
                    scenario, case.name, name, figure, ours, max(values), theirs, met
                )
