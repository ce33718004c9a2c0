"""Array types and helpers that every package shares."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def rounded(values: ArrayLike, digits: int = 4) -> Any:
    """As plain numbers that a person can read."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values).tolist()
