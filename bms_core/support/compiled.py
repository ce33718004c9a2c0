"""How functions are compiled with Numba, and cached."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PART = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class _Watcher(event.Listener):  # type: ignore[misc]
    """Says when compiling starts. Our loops are too short to gain from vector code, so it also
    turns that off meanwhile, which Numba offers no way to do for one function."""

    def __init__(self) -> None:
        self._said = False
        self._settings: list[Any] = []

    def on_start(self, started: Any) -> None:
        self._settings.append(numba.config.LOOP_VECTORIZE)
        if started.data["dispatcher"].py_func.__module__.startswith("bms_"):
            numba.config.LOOP_VECTORIZE = False
            if not self._said:
                self._said = True
                logging.getLogger("bms").info("Compiling, on this first run only ...")

    def on_end(self, ended: Any) -> None:
        numba.config.LOOP_VECTORIZE = self._settings.pop()


event.register("numba:compile", _Watcher())


def _inputs(function: Any, seen: set[str]) -> list[Any]:
    """The files and constants that a compiled function takes in."""
    if function.__module__ in seen:
        return []
    seen.add(function.__module__)
    found: list[Any] = [zlib.crc32(Path(function.__code__.co_filename).read_bytes())]
    for value in function.__globals__.values():
        if isinstance(value, int | float):
            found.append(value)
        elif isinstance(value, numba.core.dispatcher.Dispatcher):
            found += _inputs(value.py_func, seen)
    return found


def _cached(function: _Function, **options: bool) -> _Function:
    # Numba notices a change to the function's own file only, but keys its cache on the name.
    function.__qualname__ += f"_{zlib.crc32(repr(_inputs(function, set())).encode()):x}"
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(
        function
    )
    with suppress(RuntimeError):  # nowhere to write: neither the install nor the user's cache
        compiled.enable_caching()
    return cast(_Function, compiled)


def jit(function: _Function) -> _Function:
    """Compile once, cache on disk, and release the GIL so that threads use every core."""
    return _cached(function)


def kernel(function: _Function) -> _Function:
    """As `jit`, for code that allocates nothing and so is spared reference counting."""
    return _cached(function, _nrt=False)


def part(function: _Function) -> _Function:
    """A piece of a `kernel`, which Python never calls."""
    return cast(_Function, numba.njit(error_model="numpy", **_PART)(function))


def inlined(function: _Function) -> _Function:
    """A `part` that is small, or runs on every step."""
    return cast(_Function, numba.njit(error_model="numpy", forceinline=True, **_PART)(function))
