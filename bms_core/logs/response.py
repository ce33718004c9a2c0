"""How the voltage answers each large step of the current."""

import numpy as np

from bms_core.logs.gaps import find_gaps
from bms_core.support.numeric import Floats

_LAG_ROWS = 2  # some cyclers log the voltage a sample late
_LARGE_SHARE = 0.1
_BLOCK_ROWS = 1 << 19


def load_steps(time_s: Floats, current_a: Floats, voltage_v: Floats) -> tuple[Floats, Floats]:
    """Each step of the current that spans no gap, and that of the median cell's voltage."""
    lag = min(_LAG_ROWS, len(current_a) - 1)
    low_a, high_a = np.quantile(current_a[:: 1 + len(current_a) // 100_000], [0.001, 0.999])
    smallest_a, found = _LARGE_SHARE * max(abs(low_a), abs(high_a)), [np.zeros(0, np.int64)]
    for start in range(0, len(current_a) - lag if lag else 0, _BLOCK_ROWS):
        block_a = current_a[start : start + _BLOCK_ROWS + lag]
        found.append(start + np.flatnonzero(np.abs(block_a[lag:] - block_a[:-lag]) > smallest_a))
    rows, gaps = np.concatenate(found), find_gaps(time_s)
    rows = rows[np.searchsorted(gaps, rows) == np.searchsorted(gaps, rows + lag)]
    step_v = np.median(voltage_v[rows + lag] - voltage_v[rows], axis=1)
    return current_a[rows + lag] - current_a[rows], step_v


def step_resistance_ohm(time_s: Floats, current_a: Floats, voltage_v: Floats) -> float:
    """The median fall of the voltage over the rise of the current; NaN if that never steps."""
    step_a, step_v = load_steps(time_s, current_a, voltage_v)
    if not step_a.size:
        return np.nan
    return float(np.quantile(-step_v / step_a, 0.5, method="inverted_cdf", weights=step_a**2))
