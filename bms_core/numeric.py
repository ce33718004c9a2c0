"""Array types that every package shares."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
