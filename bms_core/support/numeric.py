"""Array types and helpers that every package shares."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def rms_by_column(values: Floats, weights: Floats | None = None) -> Floats:
    """The root mean square over the rows, which may each have a weight."""
    return np.asarray(np.sqrt(np.average(np.square(values), axis=0, weights=weights)))


def rms(values: Floats, weights: Floats | None = None) -> float:
    """The root mean square of all the values."""
    return float(rms_by_column(np.ravel(values), weights))


def rounded(values: ArrayLike, digits: int = 4) -> Any:
    """Round to significant digits, as Python floats in nested lists."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values).tolist()
