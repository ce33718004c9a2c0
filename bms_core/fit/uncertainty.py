"""How wrong the model is, over SOC and temperature, and the tuning that follows from it."""

from collections.abc import Sequence

import numpy as np

from bms_core.cell.schema import Tuning
from bms_core.fit.circuit import Layout
from bms_core.fit.samples import Samples
from bms_core.numeric import Floats

FLOOR_V = 0.004
SOC_WIDTH = 0.05
TEMPERATURE_WIDTH_C = 5.0
_UNSEEN_GAIN = 4.0
_UNSEEN_WEIGHT = 1e-4


def error_table(
    layout: Layout, samples: Sequence[Samples], residuals_v: Sequence[Floats]
) -> Floats:
    """The RMS residual near each breakpoint. It grows where there is no data."""
    shape = len(layout.temperature_c), len(layout.soc)
    squares, weights = np.zeros(shape), np.zeros(shape)
    for sample, residual_v in zip(samples, residuals_v, strict=True):
        along = _bell(sample.soc, layout.soc, SOC_WIDTH) * sample.share[:, None]
        warmth = _bell(sample.temperature_c, layout.temperature_c, TEMPERATURE_WIDTH_C)
        weights += warmth.T @ along
        squares += warmth.T @ (along * residual_v[:, None] ** 2)
    # Between two tested temperatures the error is like theirs; beyond the data it is not.
    near = _bell(layout.temperature_c, layout.temperature_c, 3 * TEMPERATURE_WIDTH_C)
    weights, squares = weights + 0.02 * near @ weights, squares + 0.02 * near @ squares
    unseen = _UNSEEN_GAIN**2 * squares.sum(axis=1) / weights.sum(axis=1).clip(1e-30)
    variance = (squares + _UNSEEN_WEIGHT * unseen[:, None]) / (weights + _UNSEEN_WEIGHT)
    return np.asarray(FLOOR_V + np.sqrt(variance))


def _bell(points: Floats, axis: Floats, width: float) -> Floats:
    return np.asarray(np.exp(-0.5 * ((points[:, None] - axis) / width).clip(-12, 12) ** 2))


def default_tuning() -> Tuning:
    """Gains on the error table, so they carry over from cell to cell."""
    return Tuning(
        soc_noise_per_sqrt_h=0.016,
        rc_noise_v=0.001,
        voltage_noise_v=0.005,
        error_noise_gain=3.6,
        error_state_gain=0.6,
        error_time_s=500.0,
        resistance_sigma=0.8,
        resistance_time_s=1000.0,
        slope_error=1.8,
        initial_load_c=1.0,
    )
