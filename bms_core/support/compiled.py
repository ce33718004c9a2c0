"""How functions are compiled with Numba, and cached."""

import inspect
import logging
import sys
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba.core import event
from numba.extending import overload, overload_method

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)
_Compiled = TypeVar("_Compiled")
_ALLOCATING = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Numba documents `_nrt` with `register_jitable`. With it on, each call counts a reference to
# every array in its tuples, which takes longer than the arithmetic.
_OPTIONS = _ALLOCATING | {"_nrt": False}

_compiled: dict[int, str] = {}  # the module of each function and class, by its id
_method_names: set[str] = set()


class _Watcher(event.Listener):  # type: ignore[misc]
    """Says, once, that compiling has started."""

    def __init__(self) -> None:
        self._said = False

    def on_start(self, started: Any) -> None:
        if not self._said and started.data["dispatcher"].py_func.__module__.startswith("bms_"):
            self._said = True
            logging.getLogger("bms").info("Compiling, on this first run only ...")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Watcher())


def _constants(value: Any) -> list[Any]:
    """What Numba freezes into the code: a number, a tuple of them, or those of our own module."""
    if isinstance(value, ModuleType) and value.__name__.startswith("bms_"):
        members = tuple(each for each in vars(value).values() if not isinstance(each, ModuleType))
        return _constants(members)
    if isinstance(value, tuple):
        return [number for each in value for number in _constants(each)]
    return [value] if isinstance(value, int | float) else []


def _dependencies(module_name: str, seen: set[str]) -> list[Any]:
    """The source and the constants of a module, and of the compiled code that it imports."""
    if module_name in seen:
        return []
    seen.add(module_name)
    module = sys.modules[module_name]
    found: list[Any] = [zlib.crc32(Path(module.__file__ or "").read_bytes())]
    for value in vars(module).values():
        found += _constants(value)
        for named in get_args(value) or [value]:  # a union names the classes a kernel may get
            each = get_origin(named) or named
            if id(each) in _compiled:
                found += _dependencies(_compiled[id(each)], seen)
    return found


def _register(compiled: _Compiled, module_name: str) -> _Compiled:
    _compiled[id(compiled)] = module_name
    return compiled


def kernel(function: _Function) -> _Function:
    """Compile once, cache on disk, and release the GIL. It can make no array."""
    return _cached(function, _OPTIONS)


def allocating_kernel(function: _Function) -> _Function:
    """A kernel that may make arrays. It must take no array from a part, which counts no owners."""
    return _cached(function, _ALLOCATING)


def _cached(function: _Function, options: dict[str, Any]) -> _Function:
    # Numba notices a change to the function's own file only, but keys its cache on the name.
    sources = repr([options, *_dependencies(function.__module__, set())])
    function.__qualname__ += f"_{zlib.crc32(sources.encode()):x}"
    try:
        compiled = numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # nowhere to write: neither the install nor the user's cache
        compiled = numba.njit(nogil=True, **options)(function)
    return cast(_Function, _register(compiled, function.__module__))


def for_types_of(function: _Function, *arguments: Any) -> _Function:
    """A kernel that skips Numba's slow look at nested tuples. Call it with these types only."""
    if not hasattr(function, "compile"):  # NUMBA_DISABLE_JIT is set, as for a debugger
        return function
    return cast(_Function, function.compile(tuple(map(numba.typeof, arguments))))


def part(function: _Function) -> _Function:
    """A function that kernels may call. Called from Python, it stays plain Python."""
    overload(function, jit_options=_OPTIONS, strict=False)(lambda *arguments: function)
    return _register(function, function.__module__)


def with_methods(cls: _Class) -> _Class:
    """Let kernels call a NamedTuple's methods. A kernel is compiled for each class that it gets.

    Methods that share a name must take the same number of arguments.
    """
    for name, method in vars(cls).items():
        if isinstance(method, FunctionType) and name[0] != "_" and name not in _method_names:
            _method_names.add(name)
            _overload_method(name, method)
    return _register(cls, cls.__module__)


def _overload_method(name: str, example: FunctionType) -> None:
    """On the base of all tuples, so that anyone's NamedTuple field of this name comes first."""

    def find(owner: Any, *arguments: Any) -> Any:
        cls = getattr(owner, "instance_class", None)
        return getattr(cls, name, None) if id(cls) in _compiled else None

    vars(find)["__signature__"] = inspect.signature(example)
    overload_method(numba.types.BaseTuple, name, jit_options=_OPTIONS, strict=False)(find)


def records(cls: type[_Compiled], *shape: int) -> Sequence[_Compiled]:
    """Zeroed structs with the class's annotated fields, which kernels and Python can change.

    A field `Annotated[Floats, 3]` is an array of three.
    """
    fields = [
        (name, float, get_args(hint)[1]) if get_origin(hint) is Annotated else (name, hint)
        for name, hint in get_type_hints(cls, include_extras=True).items()
    ]
    zeros = np.zeros(shape, np.dtype(fields, align=True))
    return cast(Sequence[_Compiled], zeros.view(np.recarray))


def record(cls: type[_Compiled], **values: float) -> _Compiled:
    """One such struct. Numba cannot return a tuple that holds one."""
    (made,) = records(cls, 1)
    for name, value in values.items():
        setattr(made, name, value)
    return made
