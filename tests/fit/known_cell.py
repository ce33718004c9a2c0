"""A cell whose parameters are known, and its logs. It shares no code with the fit."""

import numpy as np
from scipy.signal import lfilter

from bms_core.logs.log import Log
from bms_core.logs.trials import Trial

CAPACITY_AH = 5.0
R0_OHM = 0.02
PAIRS = ((0.006, 4.0), (0.01, 30.0), (0.015, 150.0))  # ohms, seconds


def ocv_v(soc, flat=False):
    if flat:
        return 3.25 + 0.1 * soc - 0.5 * np.exp(-soc / 0.04) + 0.2 * np.exp((soc - 1) / 0.02)
    return 3.45 + 0.45 * soc + 0.3 * soc**2 - 0.3 * np.exp(-soc / 0.08)


def cold_factor(temperature_c):
    return np.exp((25 - temperature_c) / 30)


def run_cell(current_a, soc0=1.0, temperature_c=25.0, half_gap_v=0.0, source="log"):
    """A row per second, with 1 mV of noise. A cell with hysteresis has a flat OCV."""
    soc = soc0 - np.cumsum(current_a) / 3600 / CAPACITY_AH
    drop_v = R0_OHM * current_a
    for r_ohm, tau_s in PAIRS:
        keep = np.exp(-1 / tau_s)
        drop_v = drop_v + lfilter([r_ohm * (1 - keep)], [1, -keep], current_a)
    voltage_v = ocv_v(soc, flat=half_gap_v > 0) - cold_factor(temperature_c) * drop_v
    side = 1.0
    for row in np.arange(len(soc) if half_gap_v else 0):
        moved = -current_a[row] / 3600 / CAPACITY_AH
        side += (np.sign(moved) - side) * (1 - np.exp(-100 * abs(moved)))
        voltage_v[row] += half_gap_v * side
    voltage_v += np.random.default_rng(len(soc)).normal(0, 0.001, len(soc))
    time_s = np.arange(len(soc), dtype=float)
    temperature = np.full((len(soc), 1), temperature_c)
    return Log(time_s, current_a, voltage_v[:, None], temperature, source=source)


def steps(*stages):
    """Each stage is (C-rate, seconds)."""
    return np.concatenate([np.full(seconds, rate * CAPACITY_AH) for rate, seconds in stages])


def slow_a():
    return steps((0, 60), (0.1, 36_000), (0, 1800), (-0.1, 36_000), (0, 1800))


def pulses_a():
    return steps((0, 60), *[(2, 10), (0, 200), (-1, 10), (0, 200), (1, 330), (0, 1200)] * 10)


def drive_a(seed, depth=0.9):
    random = np.random.default_rng(seed)
    levels = random.normal(0.6, 0.8, 4000) * np.repeat(random.uniform(0.2, 1.5, 100), 40)
    current_a = steps((0, 10), (1, 60), *zip(levels, random.integers(1, 12, 4000), strict=True))
    return current_a[: np.argmax(np.cumsum(current_a) > depth * 3600 * CAPACITY_AH)]


def campaign(**physics):
    return [
        Trial(run_cell(slow_a(), source="slow", **physics), ocv=True),
        Trial(run_cell(pulses_a(), source="pulses", **physics)),
        Trial(run_cell(drive_a(1), source="drive", **physics)),
    ]


def write_csv(log, path):
    rows = np.c_[log.time_s, log.current_a, log.voltage_v, log.temperature_c]
    header = "time_s,current_a,voltage_v,temperature_c"
    np.savetxt(path, rows, fmt="%.5f", delimiter=",", header=header, comments="")
    return path
