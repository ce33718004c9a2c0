"""Turning true values into readings."""

import math

import numpy as np

from bms_core.plant.options import Sensor
from bms_core.support.numeric import Floats


def measure(sensor: Sensor, random: np.random.Generator, time_s: Floats, true: Floats) -> Floats:
    """Read `true`, [row, channel]. The noise is the same however the rows are cut into calls."""
    bias, noise = np.full(true.shape, sensor.bias), np.full((len(true), 1), sensor.noise)
    for change in sensor.changes:
        first = np.searchsorted(time_s, change.at_s * (1 - 1e-12))
        if change.bias is not None:
            bias[first:] = change.bias
        if change.noise is not None:
            noise[first:] = change.noise
    reading: Floats = true * np.add(1, sensor.gain_error) + bias
    if sensor.noise or any(change.noise for change in sensor.changes):
        if dof := sensor.tail_dof:
            reading += noise * math.sqrt((dof - 2) / dof) * random.standard_t(dof, true.shape)
        else:
            reading += noise * random.standard_normal(true.shape)
    if sensor.resolution:
        # Dividing by the reciprocal gives 3.301, where multiplying gives 3.3010000000000002.
        reading = np.rint(reading / sensor.resolution) / (1 / sensor.resolution)
    if sensor.full_scale:
        reading = reading.clip(-sensor.full_scale, sensor.full_scale)
    return reading
