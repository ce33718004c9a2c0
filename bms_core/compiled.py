"""How functions are compiled with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def jit(function: _Function) -> _Function:
    """Compile once, cache on disk, and release the GIL so that threads use every core."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def kernel(function: _Function) -> _Function:
    """As `jit`, for code that allocates nothing and so is spared reference counting."""
    compile_ = numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
    return cast(_Function, compile_(function))


def part(function: _Function) -> _Function:
    """A piece of a `kernel`, which Python never calls."""
    compile_ = numba.njit(
        error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )
    return cast(_Function, compile_(function))


def inlined(function: _Function) -> _Function:
    """A `part` that is small, or runs on every step."""
    compile_ = numba.njit(
        error_model="numpy",
        _nrt=False,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        forceinline=True,
    )
    return cast(_Function, compile_(function))
