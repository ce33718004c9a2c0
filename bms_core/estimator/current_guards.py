"""The thresholds at which the current's reading and the voltages are taken to disagree."""

import math
from typing import NamedTuple

import numpy as np

from bms_core.cell.schema import Cell
from bms_core.cell.tables import ROOM_TEMPERATURE_C
from bms_core.estimator.config import Config
from bms_core.estimator.guards import Guards, least_ohmic_ohm, reading_noise_v

MAX_RISE_UV = 2**28
LOOK_BITS = 15  # of the current's size, as the check counts it


class CurrentGuards(NamedTuple):
    look_shift: int  # the check counts current in units of 2**look_shift uA
    sum_shift: int  # it looks at sums of samples, each divided by 2**sum_shift
    look_steps: int  # from one look to the next
    answer_swing: int  # a step of the current that the voltage must answer
    answer_uv: int  # with at least this for each count
    still_current: int  # a smaller change leaves the reading steady
    steady_looks: int  # after so many, the voltage has no cause to jump
    jump_uv: int  # a jump is at least this, and `drift_uv` more for each count of current
    drift_uv: int
    knee_uv: int  # below this a voltage moves too fast for a jump to tell anything
    still_uv: int  # a voltage that moves no more than this has not been read anew
    implausible_doubt: int  # a suspect look adds 2 to the doubt, and any other takes off 1
    max_doubt: int


def current_guards(config: Config, cell: Cell, ranges: Guards) -> CurrentGuards:
    dt_s, ocv = config.dt_s, cell.ocv.grid()
    ocv_v = ocv.columns["voltage_v"]
    top_v = max(cell.limits.max_voltage_v, ocv_v.max())
    least_ohm, noise_v = least_ohmic_ohm(cell), reading_noise_v(config, cell)
    look_shift = max(math.ceil(math.log2(ranges.current_range_ua)) - 1 - LOOK_BITS, 0)
    look_steps = max(round(1 / dt_s), 1)
    look_s, count_a = look_steps * dt_s, 2**look_shift * 1e-6
    sum_shift = math.ceil(math.log2(look_steps)) + 1  # the spare bit keeps any sum in an int32
    summed = look_steps / 2**sum_shift  # a steady signal's sum, as a share of it
    room_ohm = np.median(cell.impedance.grid().at("r0_ohm", ocv.soc, ROOM_TEMPERATURE_C))
    # A noisy sensor may be noisier than stated, and a false alarm stops the count.
    beyond_noise_v = 18 * noise_v - 0.003 * top_v
    answer_a = max(0.002 * top_v, beyond_noise_v) / max(room_ohm, 1e-9)
    still_a = cell.capacity_ah / 100 + 6 * config.sensors.current_noise_a
    steepest_v = (np.diff(ocv_v) / np.diff(ocv.soc)).max()
    drift_v = 3 * steepest_v * count_a * look_s / (3600 * cell.capacity_ah)
    doubt = 2 * max(math.ceil(10 / look_s), 5)
    return CurrentGuards(
        look_shift=look_shift,
        sum_shift=sum_shift,
        look_steps=look_steps,
        answer_swing=min(math.ceil(summed * max(answer_a, 2 * still_a) / count_a) + 1, 2**17),
        answer_uv=min(math.floor(least_ohm / 3 * count_a * 1e6), 2**13),
        still_current=min(math.ceil(summed * still_a / count_a), 2**17),
        steady_looks=max(math.ceil(30 / look_s), 10),
        jump_uv=round(summed * max(0.003 * top_v, beyond_noise_v) * 1e6),
        knee_uv=round(summed * float(ocv.at("voltage_v", 0.04, ROOM_TEMPERATURE_C)) * 1e6),
        still_uv=round(summed * 1e-5 * top_v * 1e6),
        drift_uv=min(math.ceil(drift_v * 1e6), 2**13),
        implausible_doubt=doubt,
        max_doubt=6 * doubt,
    )
