"""Array types and the Numba decorators that every package shares."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def jit(function: _Function) -> _Function:
    """Compile once, cache on disk, and release the GIL so that threads use every core."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inlined(function: _Function) -> _Function:
    """A part of a `jit` function. Inlining spares the reference counting of its arrays."""
    return cast(_Function, numba.njit(inline="always", error_model="numpy")(function))


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
