"""Thresholds and rates of all that surrounds the filter, scaled to the cell.

Sensor checks compare whole micro-units, so that every arithmetic reaches the same verdict.
"""

import math
from typing import NamedTuple

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.estimator.config import Config

MAX_INPUT = 2147.0  # amperes, volts or seconds that fit an int32 of micro-units
MAX_SLEEP_S = 100_000_000
MIN_TEMPERATURE_MDEGC, MAX_TEMPERATURE_MDEGC = -60_000, 125_000
ROOM_TEMPERATURE_MDEGC = 25_000
SPIKE_RAMP = 0.25  # past `spike_v`, trust in a sample falls to zero over this share of it
_TAPER_S = 30.0
CARRIED_SOC_SIGMA = 0.02  # added to twice the saved sigma after a firmware update

# The displayed SOC, in SOC per second.
DISPLAY_FASTEST_PER_S = 0.005
DISPLAY_DRIFT_PER_S = 0.0005
DISPLAY_DEADBAND_SOC = 0.05
MIN_USABLE_WINDOW = 0.05  # of a string so unbalanced that one cell is full and another empty

POWER_REFINEMENTS = 3
MIN_HEADROOM_V = 0.001

# How far a cell of a large pack may stray from the mean cell.
DELTA_START_SIGMA = 0.1
DELTA_NOISE_PER_SQRT_H = 0.01
DELTA_NOISE_V = 0.005
DELTA_RESISTANCE_SPREAD = 0.2


class Guards(NamedTuple):
    current_range_ua: int
    voltage_range_uv: int  # readings are clipped at these two
    min_voltage_uv: int  # beyond these a reading is a fault
    max_voltage_uv: int
    empty_uv: int  # at these the cell has reached its limits
    full_uv: int
    taper_ua: int  # a charge this small at `full_uv` is the end of constant voltage
    stopped_ua: int  # a smaller one may be only the sensor's offset
    taper_steps: int  # that a taper must last before its end counts
    knee_v: float  # within this of `empty_uv`, the voltage caps the displayed SOC
    empty_steps: int  # that the display takes to fall from full to empty
    stuck_shift: int  # the stuck check counts current in units of 2**stuck_shift uA
    stuck_swing: int  # a change of current that must move the voltage
    stuck_swing_evidence: int  # added in each step after such a change, besides the charge moved
    stuck_limit: int  # the evidence at which a voltage is stuck
    spike_v: float  # a larger jump of the innovation is a spike
    spike_decay: float  # the share of a lasting jump that each step accepts
    wake_margin_v: float  # the least that a voltage may differ by after sleep
    blind_steps: int  # after so many without a trusted voltage, a cell is checked as after sleep
    dt_us: int


def guards(config: Config, cell: Cell) -> Guards:
    limits, dt_s = cell.limits, config.dt_s
    ocv = cell.ocv.grid()
    ocv_v = ocv.columns["voltage_v"]
    low_v, top_v = min(limits.min_voltage_v, ocv_v.min()), max(limits.max_voltage_v, ocv_v.max())
    span_v = top_v - low_v
    largest_a = max(limits.max_discharge_a, limits.max_charge_a)
    range_a = min(config.current_range_a or max(2 * largest_a, 10 * cell.capacity_ah), MAX_INPUT)
    charger_v = config.charger.voltage_v or limits.max_voltage_v
    taper_a = config.charger.taper_current_a or cell.capacity_ah / 8
    noise_v = config.sensors.voltage_noise_v
    if not config.filter_spec.lifelong:
        noise_v = float(np.max(cell.tuning.voltage_noise_v))

    # A live reading must change once the load has moved the voltage by 0.25 %, or the charge
    # drawn has moved the OCV by 0.15 %.
    shift = max(math.ceil(math.log2(range_a * 1e6)) - 12, 0)
    unit_a = 2**shift * 1e-6
    least_ohm = np.median(cell.impedance.grid().columns["r0_ohm"], axis=1).min()
    swing_a = 0.0025 * top_v / max(least_ohm, 1e-9)
    flattest_v = max((np.diff(ocv_v) / np.diff(ocv.soc)).min(), 1e-9)
    stuck_soc = min(max(0.0015 * top_v / flattest_v, 0.02), 0.25)
    limit = min(math.ceil(stuck_soc * cell.capacity_ah * 3600 / (dt_s * unit_a)), 2**29)
    limit = max(limit, 3 * 4096)  # never on one or two samples
    return Guards(
        current_range_ua=round(range_a * 1e6),
        voltage_range_uv=round(min(1.5 * top_v, MAX_INPUT) * 1e6),
        min_voltage_uv=round(max(low_v - 0.5 * max(span_v, 0.3 * top_v), 0.02 * top_v) * 1e6),
        max_voltage_uv=round(1.15 * top_v * 1e6),
        empty_uv=round((limits.min_voltage_v + 0.005 * span_v) * 1e6),
        full_uv=round(min(charger_v - 0.015 * span_v, ocv_v.max()) * 1e6),
        taper_ua=round(min(taper_a, MAX_INPUT) * 1e6),
        stopped_ua=round(min(1.5 * config.current_offset_a, taper_a / 2, MAX_INPUT) * 1e6),
        taper_steps=max(math.ceil(_TAPER_S / dt_s), 2),
        knee_v=float(0.4 * span_v),
        empty_steps=math.ceil(1 / (DISPLAY_FASTEST_PER_S * dt_s)),
        stuck_shift=shift,
        stuck_swing=min(math.ceil(swing_a / unit_a) + 1, 2**14),
        stuck_swing_evidence=math.ceil(limit / max(3, 2 / dt_s)),
        stuck_limit=limit,
        spike_v=float(max(0.04 * top_v, 6 * noise_v)),
        spike_decay=-math.expm1(-dt_s / 5),
        wake_margin_v=float(0.005 * top_v),
        blind_steps=max(math.ceil(1 / dt_s), 2),
        dt_us=round(dt_s * 1e6),
    )
