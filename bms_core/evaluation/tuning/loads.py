"""Sustained loads, as on a motorway, made by repeating one stretch of a measured drive."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bms_core.estimator.config import Config
from bms_core.evaluation.disturbances import Drive
from bms_core.reference.estimator import Estimator
from bms_core.support.numeric import Floats, Ints

_STRETCH_S = 600.0
_CANDIDATES_PER_STRETCH = 20
_MIN_STRETCHES = 4
_MIN_DEPTH = 0.2
# The part of the charge drawn that is used. Beyond it the error comes from the OCV's knees.
_FROM_SHARE, _TO_SHARE = 0.1, 0.85


def sustained(config: Config, drive: Drive) -> list[Drive]:
    """The drive's heaviest stretch and its steadiest, each repeated down the same range of SOC.

    The voltage is the model's, plus the error that the model made in that stretch. A mixed drive
    lets such errors cancel, and a lasting load does not. A short or shallow drive gives none.
    """
    drawn = np.maximum.accumulate(drive.true_soc[0] - drive.true_soc)
    stretches = _stretches(drive.current_a, drawn, max(round(_STRETCH_S / config.dt_s), 2))
    if not stretches:
        return []
    unchecked = {"sensor_faults": False}  # or a voltage that never moves would stop the count
    counter = config.replace(cells=1, filter="cc", bias={}, charger={}, firmware=unchecked)
    soc0, soc_per_a = float(drive.true_soc[0].clip(0, 1)), config.dt_s / 3600 / drive.capacity_ah

    def modelled(current_a: Floats, temperature_c: Floats) -> tuple[Floats, Floats]:
        unused_v = np.full(len(current_a), drive.voltage_v[0])
        out = Estimator(counter, soc0).run(current_a, unused_v, temperature_c)
        return out.soc[:, 0], out.predicted_voltage_v[:, 0]

    _, modelled_v = modelled(drive.current_a, drive.temperature_c)
    error_v = drive.voltage_v - modelled_v

    def repeated(stretch: Ints) -> Drive:
        steps = int(_TO_SHARE * drawn[-1] / (soc_per_a * drive.current_a[stretch].mean()))
        rows = np.resize(stretch, max(steps, len(stretch)))
        current_a = drive.current_a[rows]
        temperature_c = np.interp(soc_per_a * np.cumsum(current_a), drawn, drive.temperature_c)
        soc, voltage_v = modelled(current_a, temperature_c)
        return replace(
            drive,
            time_s=np.arange(len(rows), dtype=float) * config.dt_s,
            current_a=current_a,
            voltage_v=voltage_v + error_v[rows],
            temperature_c=temperature_c,
            true_soc=soc,
        )

    return [repeated(stretch) for stretch in stretches]


def _stretches(current_a: Floats, drawn: Floats, steps: int) -> list[Ints]:
    first, last = np.searchsorted(drawn, np.multiply((_FROM_SHARE, _TO_SHARE), drawn[-1]))
    if len(drawn) < _MIN_STRETCHES * steps or drawn[-1] < _MIN_DEPTH or last - first < steps:
        return []
    stride = max(steps // _CANDIDATES_PER_STRETCH, 1)
    rows = sliding_window_view(np.arange(first, last), steps)[::stride]
    # A rest is steady too, but would never empty the cell.
    rows = rows[current_a[rows].mean(axis=1) > np.abs(current_a.mean()) / 2]
    if not len(rows):
        return []
    mean_a = current_a[rows].mean(axis=1)
    roughness = np.abs(np.diff(current_a[rows])).mean(axis=1) / mean_a
    return [rows[np.argmax(mean_a)], rows[np.argmin(roughness)]]
