"""The search space: a tuning's noise settings as a vector with bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bms_core.cell.life_tuning import LifeTuning
from bms_core.cell.schema import Cell, Tuning
from bms_core.support.numeric import Floats, rounded

# The lower ends leave room for the loads and the wear that service brings and the logs lack.
_LIFE_RANGES = {
    "impedance_sigma": (0.1, 1.0),
    "error_state_gain": (0.15, 2.0),
    "error_soc": (3e-4, 0.03),
    "error_span_soc": (0.08, 1.0),
    "resistance_error_gain": (8.0, 300.0),
    "polarisation_gain": (0.3, 0.6),
    "polarisation_share": (0.04, 0.5),
    "polarisation_time_s": (100.0, 5000.0),
    "initial_load_c": (0.1, 3.0),
    "overpotential_noise_gain": (0.1, 3.0),
}
_HYSTERESIS_RANGES = {"error_hysteresis_share": (0.15, 1.0)}
_RANGES = {
    "soc_noise_per_sqrt_h": (0.002, 0.1),
    "rc_noise_v": (2e-4, 0.05),
    "error_noise_gain": (0.5, 30.0),
    "error_state_gain": (0.2, 5.0),
    "resistance_sigma": (0.1, 1.5),  # no lower: service brings loads and wear that the logs lack
    "error_time_s": (50.0, 5000.0),
    "resistance_time_s": (30.0, 20_000.0),
    "hysteresis_sigma": (0.05, 1.0),
    "slope_error": (0.3, 10.0),
    "initial_load_c": (0.1, 3.0),
}
_SCHEDULED = ("soc_noise_per_sqrt_h", "error_noise_gain", "error_state_gain", "resistance_sigma")
_KNOT_SPANS_C = (15.0, 35.0)  # logs this far apart give a schedule its second and third knot
# Every standard deviation in a tuning, and the most that it may be.
_SIGMAS = {
    "soc_noise_per_sqrt_h": 1.0,
    "rc_noise_v": 10.0,
    "voltage_noise_v": 100.0,
    "error_noise_gain": 100.0,
    "error_state_gain": 100.0,
    "resistance_sigma": 2.0,
    "hysteresis_sigma": 1.0,
    "initial_soc_sigma": 0.5,
    "initial_load_c": 10.0,
}


def widened(tuning: Tuning, factor: float) -> Tuning:
    """Scaling every noise alike scales the bounds, and hardly moves the estimate."""
    changes = {
        name: rounded(np.minimum(np.multiply(getattr(tuning, name), factor), most), 3)
        for name, most in _SIGMAS.items()
    }
    return tuning.replace(**changes)


def with_wider_ocv_error(life: LifeTuning, factor: float) -> LifeTuning:
    """The OCV's error sets the bounds in service. The rest of them comes from `[sensors]`."""
    ranges = _LIFE_RANGES | _HYSTERESIS_RANGES
    changes = {
        name: rounded(min(getattr(life, name) * factor, ranges[name][1]), 3)
        for name in ("error_state_gain", "error_soc", "error_hysteresis_share")
    }
    return life.replace(**changes)


class LifeSearchSpace:
    """The life filter's settings, as logarithms.

    Those for ageing and for lasting errors are left alone: a few days of logs say little of them.
    So are those that set how fast a start converges, which the scored part of a run hardly shows.
    """

    def __init__(self, cell: Cell) -> None:
        self._life = cell.life
        ranges = _LIFE_RANGES | (_HYSTERESIS_RANGES if cell.hysteresis else {})
        self._names = list(ranges)
        self.bounds = [(np.log(low), np.log(high)) for low, high in ranges.values()]
        self.start = np.log([np.clip(getattr(self._life, name), *ranges[name]) for name in ranges])

    def changes(self, point: Floats) -> dict[str, Any]:
        """To the cell."""
        settings = dict(zip(self._names, rounded(np.exp(point), 3), strict=True))
        return {"life_tuning": self._life.replace(**settings)}


class PlainSearchSpace:
    """Settings as logarithms. Given cold and warm logs, some get a value at each of a few knots."""

    def __init__(self, cell: Cell, temperatures_c: Sequence[float]) -> None:
        self._tuning = cell.tuning
        grid = cell.tuning.grid()
        knots = 1 + int(np.sum(np.ptp(temperatures_c) >= np.array(_KNOT_SPANS_C)))
        self._axis_c = cell.impedance.temperature_c if knots > 1 else None
        self._places: dict[str, slice] = {}
        start: list[float] = []
        self.bounds: list[tuple[float, float]] = []
        for name, (low, high) in _RANGES.items():
            if name not in grid.columns:
                values = np.array([getattr(cell.tuning, name)])
            elif self._axis_c and name in _SCHEDULED:
                values = grid.at(name, 0.5, np.linspace(self._axis_c[0], self._axis_c[-1], knots))
            else:
                values = grid.at(name, 0.5, [np.mean(temperatures_c)])
            if values.any() and (cell.hysteresis or name != "hysteresis_sigma"):
                self._places[name] = slice(len(start), len(start) + len(values))
                start += np.log(values.clip(low, high)).tolist()
                self.bounds += [(np.log(low), np.log(high))] * len(values)
        self.start = np.array(start)

    def changes(self, point: Floats) -> dict[str, Any]:
        """To the cell."""
        grid = self._tuning.grid()
        settings: dict[str, Any] = {name: rounded(t.mean()) for name, t in grid.columns.items()}
        for name, place in self._places.items():
            values = point[place]
            if self._axis_c and len(values) > 1:
                knots_c = np.linspace(self._axis_c[0], self._axis_c[-1], len(values))
                values = np.interp(self._axis_c, knots_c, values)
            settings[name] = rounded(np.exp(values).squeeze(), 3)
        return {"tuning": self._tuning.replace(temperature_c=self._axis_c, **settings)}
