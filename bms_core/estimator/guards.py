"""Thresholds and rates of all that surrounds the filter, scaled to the cell.

Sensor checks compare whole micro-units, so that every arithmetic reaches the same verdict.
"""

import math
from typing import NamedTuple

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.estimator.config import Config

MAX_INPUT = 2147.0  # amperes, volts or seconds that fit an int32 of micro-units
MAX_SLEEP_S = 100_000_000
MIN_TEMPERATURE_MDEGC, MAX_TEMPERATURE_MDEGC = -60_000, 125_000
ROOM_TEMPERATURE_MDEGC = 25_000
SPIKE_RAMP = 0.25  # past `spike_v`, trust in a sample falls to zero over this share of it
_TAPER_S, _GAUGE_TAPER_S = 30.0, 10.0

MISSING_UV = -(2**31)  # a voltage that could not be read, as against one that reads 0 V
_PATIENCE_S = 120.0

# Without the current or any temperature the model is far out under load, so a voltage counts less.
TRUST_WITHOUT_CURRENT, TRUST_WITHOUT_TEMPERATURE, TRUST_UNLOADED = 1 / 64, 1 / 64, 1 / 8
UNKNOWN_LOAD_C, _UNKNOWN_LOAD_TIME_S = 1.0, 600.0  # its sigma, and how long it keeps one value
STUCK_BITS = 12  # of the current's size, as the stuck check counts it

MIN_USABLE_WINDOW = 0.05  # of a string so unbalanced that one cell is full and another empty

POWER_HALVINGS = 5
MIN_HEADROOM_V = 0.001
# A sigma of margin adds this share of the overpotential: per share of the OCV that the model's
# error is, or per relative sigma of the learnt resistance, whichever gives more.
LOAD_MARGIN_PER_ERROR, LOAD_MARGIN_PER_SIGMA, MAX_LOAD_MARGIN = 88.0, 4.0, 2.0
MAX_MARGIN_SOC = 0.25
BLIND_SHARE = 0.5  # of its limits, that a cell with a faulty sensor keeps
BORROWED_COLDER_MDEGC = 10_000  # for its limits, a cell is so much colder than its neighbour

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
    empty_uv: int  # here an inverter may hold the voltage
    full_uv: int  # and here the charger holds the voltage
    near_full_uv: int  # from here on, a charger may hold it without the config saying so
    held_uv: int  # a voltage that falls less is being held
    taper_ua: int  # a charge this small at `full_uv` is the end of constant voltage
    stopped_ua: int  # a smaller one may be only the sensor's offset
    taper_steps: int  # that a taper must last before its end counts
    gauge_taper_steps: int  # and before the gauge shows full
    stuck_shift: int  # the stuck check counts current in units of 2**stuck_shift uA
    stuck_swing: int  # a change of current that must move the voltage
    stuck_swing_evidence: int  # added in each step after such a change, besides the charge moved
    stuck_limit: int  # the evidence at which a voltage is stuck
    unknown_steps: int  # for so many, an unknown load is taken to keep its value
    spike_v: float  # a larger jump of the innovation is a spike
    spike_decay: float  # the share of a lasting jump that each step accepts
    allowance_kept: float  # by each step, of the room that a step of the load has made
    wake_margin_v: float  # the least that a voltage may differ by after sleep
    blind_steps: int  # after so many without a trusted voltage, a cell is checked as after sleep
    patience_steps: int  # that its voltage may then disagree before it starts again
    dt_us: int
    jitter_us: int  # of a step that is no more late or early, only the charge is counted


def reading_noise_v(config: Config, cell: Cell) -> float:
    if config.filter_spec.lifelong:
        return config.sensors.voltage_noise_v
    return float(np.max(cell.tuning.voltage_noise_v))


def least_ohmic_ohm(cell: Cell) -> float:
    """The median over SOC, at the temperature where that is least."""
    return float(np.median(cell.impedance.grid().columns["r0_ohm"], axis=1).min())


def guards(config: Config, cell: Cell) -> Guards:
    limits, dt_s = cell.limits, config.dt_s
    ocv = cell.ocv.grid()
    ocv_v = ocv.columns["voltage_v"]
    low_v, top_v = min(limits.min_voltage_v, ocv_v.min()), max(limits.max_voltage_v, ocv_v.max())
    span_v = top_v - low_v
    largest_a = max(limits.max_discharge_a, limits.max_charge_a)
    range_a = min(config.current_range_a or max(2 * largest_a, 10 * cell.capacity_ah), MAX_INPUT)
    charger_v, taper_a = config.charger_v, config.taper_a

    # A live reading must change once the load has moved the voltage by 0.25 %, or the charge
    # drawn has moved the OCV by 0.15 %.
    range_bits = math.ceil(math.log2(range_a * 1e6))
    shift = max(range_bits - STUCK_BITS, 0)
    unit_a = 2**shift * 1e-6
    swing_a = 0.0025 * top_v / max(least_ohmic_ohm(cell), 1e-9)
    flattest_v = max((np.diff(ocv_v) / np.diff(ocv.soc)).min(), 1e-9)
    stuck_soc = min(max(0.0015 * top_v / flattest_v, 0.02), 0.25)
    limit = min(math.ceil(stuck_soc * cell.capacity_ah * 3600 / (dt_s * unit_a)), 2**29)
    limit = max(limit, 3 * 4096)  # never on one or two samples

    near_full_v = ocv.at("voltage_v", 0.85, ROOM_TEMPERATURE_C) + 0.035 * span_v
    return Guards(
        current_range_ua=round(range_a * 1e6),
        voltage_range_uv=round(min(1.5 * top_v, MAX_INPUT) * 1e6),
        min_voltage_uv=round(max(low_v - 0.5 * max(span_v, 0.3 * top_v), 0.02 * top_v) * 1e6),
        max_voltage_uv=round(1.15 * top_v * 1e6),
        empty_uv=round((limits.min_voltage_v + 0.015 * span_v) * 1e6),
        full_uv=round(min(charger_v - 0.015 * span_v, ocv_v.max()) * 1e6),
        near_full_uv=round(float(near_full_v) * 1e6),
        held_uv=round(max(0.005 * span_v, 8 * config.sensors.voltage_noise_v) * 1e6),
        taper_ua=round(min(taper_a, MAX_INPUT) * 1e6),
        stopped_ua=round(min(1.5 * config.current_offset_a, taper_a / 2, MAX_INPUT) * 1e6),
        taper_steps=max(math.ceil(_TAPER_S / dt_s), 2),
        gauge_taper_steps=max(math.ceil(_GAUGE_TAPER_S / dt_s), 2),
        stuck_shift=shift,
        stuck_swing=min(math.ceil(swing_a / unit_a) + 1, 2**14),
        stuck_swing_evidence=math.ceil(limit / max(3, 2 / dt_s)),
        stuck_limit=limit,
        unknown_steps=math.ceil(_UNKNOWN_LOAD_TIME_S / dt_s),
        spike_v=float(max(0.04 * top_v, 6 * reading_noise_v(config, cell))),
        spike_decay=-math.expm1(-dt_s / 5),
        allowance_kept=0.5 ** min(dt_s, 1),
        wake_margin_v=float(0.005 * top_v),
        blind_steps=max(math.ceil(1 / dt_s), 2),
        patience_steps=math.ceil(_PATIENCE_S / dt_s) + 1,
        dt_us=round(dt_s * 1e6),
        jitter_us=round(dt_s * 1e6) // 8,
    )
