"""The trend of a cell's health, and the cycle at which it reaches its end of life."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.ndimage import median_filter

from bms_core.analysis.ageing.cycles import Cycle, HealthOptions, measure_cycles
from bms_core.analysis.ageing.order import in_order_of_age
from bms_core.analysis.ageing.regression import Regression, regress
from bms_core.logs.log import Log
from bms_core.support.numeric import Floats

MIN_CYCLES = 5
_MIN_CYCLES_FOR_A_CURVE = 8
_HORIZON = 100  # times the last cycle; a crossing beyond it is none
_DECISIVE_BIC = 10.0
_EARLY = 0.25  # of the way to the threshold

Outcome = Literal["projected", "reached", "no fade", "too few cycles"]


@dataclass(frozen=True)
class EndOfLife:
    """`latest` is infinite where the data set no bound."""

    cycle: float
    earliest: float
    latest: float


@dataclass(frozen=True, eq=False)
class Health:
    options: HealthOptions
    cycles: list[Cycle]
    rest_s: float | None
    reference_ah: float  # 100 %; NaN if no cycle is comparable and none is rated
    outcome: Outcome = "too few cycles"
    voltage: Regression | None = None
    capacity: Regression | None = None  # the straight line
    laws: tuple[Regression, ...] = ()  # those behind the projection, the best first
    end_of_life: EndOfLife | None = None
    about_logs: tuple[str, ...] = ()  # warnings

    @property
    def used(self) -> list[Cycle]:
        return [cycle for cycle in self.cycles if not cycle.left_out]

    def verdict(self) -> str:
        level, used, end = f"{100 * self.options.threshold:g} %", self.used, self.end_of_life
        count = f"{len(used)} comparable cycle{'s' * (len(used) != 1)}"
        if not used:
            return f"No discharge runs from full to empty, so there is no cycle of {level}."
        basis = "the rated" if self.options.rated_ah else f"cycle {used[0].cycle}'s"
        now = (
            f"Cycle {used[-1].cycle} gives {100 * used[-1].capacity_ah / self.reference_ah:.1f} %"
            f" of {basis} {self.reference_ah:.4g} Ah."
        )
        if self.outcome == "too few cycles":
            return f"{now} Too few cycles to project {level}: {count}, and it takes {MIN_CYCLES}."
        if end is None:
            return f"{now} No fade stands out from the scatter of {count}, so none is projected."
        if self.outcome == "reached":
            return f"{now} It was down to {level} by cycle {end.latest:.0f}."
        latest = (
            f"to {end.latest:.0f}" if np.isfinite(end.latest) else "at the earliest; no upper bound"
        )
        return f"{now} {level} is projected at cycle {end.cycle:.0f} ({end.earliest:.0f} {latest})."

    def warnings(self) -> Iterator[str]:
        yield from self.about_logs
        if self.outcome == "projected":
            first_ah, last_ah = self.laws[0].at([self.used[0].cycle, self.used[-1].cycle])
            seen = (first_ah - last_ah) / (first_ah - self.options.threshold * self.reference_ah)
            if 0 <= seen < _EARLY:
                yield (
                    f"the logs cover only {100 * seen:.0f} % of the fade to the threshold;"
                    " the interval cannot allow for a change of pace that is still to come"
                )
        if len({cycle.log for cycle in self.cycles}) > 1 and not self.options.first_cycles:
            yield "the numbers assume that no cycles ran between the logs; see --first-cycles"


def assess_health(logs: Iterable[Log], options: HealthOptions) -> Health:
    """Measure each cycle of one cell's logs, and project the capacity."""
    ordered, warnings = in_order_of_age(logs)
    cycles, rest_s = measure_cycles(ordered, options)
    used = [cycle for cycle in cycles if not cycle.left_out]
    reference_ah = options.rated_ah or (used[0].capacity_ah if used else np.nan)
    health = Health(options, cycles, rest_s, reference_ah, about_logs=tuple(warnings))
    if len(used) < MIN_CYCLES:
        return health
    number, capacity_ah, voltage_v = np.array(
        [(cycle.cycle, cycle.capacity_ah, cycle.rested_voltage_v) for cycle in used]
    ).T
    if (rested := np.isfinite(voltage_v)).sum() >= MIN_CYCLES:
        health = replace(health, voltage=regress(number[rested], voltage_v[rested]))
    line = regress(number, capacity_ah)
    health = replace(health, capacity=line, outcome="no fade")
    level_ah = options.threshold * reference_ah
    if end := _passed(number, capacity_ah, level_ah):
        return replace(health, outcome="reached", end_of_life=end)
    slope, margin = line.slope()
    if slope + margin >= 0:
        return health
    laws, end = _project(number, capacity_ah, level_ah)
    return replace(health, outcome="projected", laws=laws, end_of_life=end) if end else health


def _passed(number: Floats, capacity_ah: Floats, level_ah: float) -> EndOfLife | None:
    """Where the measured capacity crossed the level. A lone low cycle counts only as the last."""
    steady_ah = median_filter(capacity_ah, 3, mode="nearest")
    if steady_ah[-1] > level_ah:
        return None
    at = int(np.argmax(steady_ah <= level_ah))
    cycle = _crossing(number, steady_ah, level_ah)
    return EndOfLife(cycle, float(number[at - 1]) if at else 0.0, float(number[at]))


def _project(
    number: Floats, capacity_ah: Floats, level_ah: float
) -> tuple[tuple[Regression, ...], EndOfLife | None]:
    """Extrapolate the fade. Its true law is unknown, so the interval spans every law that fits."""
    names = (
        ["line", "square root", "parabola"] if len(number) >= _MIN_CYCLES_FOR_A_CURVE else ["line"]
    )
    fits = sorted((regress(number, capacity_ah, law) for law in names), key=lambda fit: fit.bic)
    fits = [fit for fit in fits if fit.bic < fits[0].bic + _DECISIVE_BIC]
    if all(fit.law != "line" for fit in fits):
        # A curve need not go on bending: the present pace may hold instead.
        recent = slice(len(number) // 2, None)
        fits.append(regress(number[recent], capacity_ah[recent], "recent line"))
    ahead = np.geomspace(number[-1], _HORIZON * number[-1], 2000)

    def reaches(fit: Regression, side: int) -> float:
        return _crossing(ahead, fit.at(ahead) + side * fit.margin(ahead), level_ah)

    best = next((fit for fit in fits if np.isfinite(reaches(fit, 0))), None)
    if best is None:
        return (), None
    earliest, latest = min(reaches(fit, -1) for fit in fits), max(reaches(fit, 1) for fit in fits)
    laws = (best, *(fit for fit in fits if fit is not best))
    return laws, EndOfLife(reaches(best, 0), earliest, latest)


def _crossing(number: Floats, capacity_ah: Floats, level_ah: float) -> float:
    (below,) = np.nonzero(capacity_ah <= level_ah)
    if not below.size:
        return np.inf
    pair = [below[0], max(below[0] - 1, 0)]
    return float(np.interp(level_ah, capacity_ah[pair], number[pair]))
