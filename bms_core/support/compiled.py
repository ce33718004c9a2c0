"""How functions are compiled with Numba, and cached."""

import inspect
import logging
import sys
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast, get_args, get_type_hints

import numba
import numpy as np
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numba.core.typing.templates import infer_getattr, make_overload_method_template
from numba.extending import overload

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)
_Compiled = TypeVar("_Compiled")
_PART = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_compiled: dict[int, str] = {}  # the module of each function and class, by its id
_method_names: set[str] = set()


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


def _dependencies(module_name: str, seen: set[str]) -> list[Any]:
    """The source and the constants of a module, and of the compiled code that it imports."""
    if module_name in seen:
        return []
    seen.add(module_name)
    module = sys.modules[module_name]
    found: list[Any] = [zlib.crc32(Path(module.__file__ or "").read_bytes())]
    for value in vars(module).values():
        if isinstance(value, int | float):
            found.append(value)
        for each in get_args(value) or [value]:  # a union names the classes that a kernel may get
            if id(each) in _compiled:
                found += _dependencies(_compiled[id(each)], seen)
    return found


def _register(compiled: _Compiled, module_name: str) -> _Compiled:
    _compiled[id(compiled)] = module_name
    return compiled


def _cached(function: _Function, **options: bool) -> _Function:
    # Numba notices a change to the function's own file only, but keys its cache on the name.
    sources = repr(_dependencies(function.__module__, set()))
    function.__qualname__ += f"_{zlib.crc32(sources.encode()):x}"
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(
        function
    )
    with suppress(RuntimeError):  # nowhere to write: neither the install nor the user's cache
        compiled.enable_caching()
    return cast(_Function, _register(compiled, function.__module__))


def jit(function: _Function) -> _Function:
    """Compile once, cache on disk, and release the GIL so that threads use every core."""
    return _cached(function)


def kernel(function: _Function) -> _Function:
    """As `jit`, for code that allocates nothing and so is spared reference counting."""
    return _cached(function, _nrt=False)


def for_types_of(function: _Function, *arguments: Any) -> _Function:
    """A kernel that skips Numba's slow look at nested tuples. Call it with these types only."""
    if not isinstance(function, Dispatcher):  # NUMBA_DISABLE_JIT is set, as for a debugger
        return function
    return cast(_Function, function.compile(tuple(map(numba.typeof, arguments))))


def part(function: _Function, **options: bool) -> _Function:
    """A function that kernels may call. Called from Python, it stays plain Python."""
    overload(function, jit_options=_PART | options, strict=False)(lambda *arguments: function)
    return _register(function, function.__module__)


def inlined(function: _Function) -> _Function:
    """A `part` that is small, or runs on every step."""
    return part(function, forceinline=True)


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
    """Numba's `overload_method` would also hide a field of that name in anyone else's tuple."""

    def find(owner: Any, *arguments: Any) -> Any:
        return getattr(owner.instance_class, name, None)

    vars(find)["__signature__"] = inspect.signature(example)
    overload(find, jit_options=_PART | {"forceinline": True}, strict=False)(find)
    template = make_overload_method_template(numba.types.BaseNamedTuple, name, find, "never")

    def resolve(self: Any, owner: Any, attribute: str) -> Any:
        ours = id(owner.instance_class) in _compiled and attribute not in owner.fields
        return template._resolve(self, owner, attribute) if ours else None

    infer_getattr(type(f"Method_{name}", (template,), {"_resolve": resolve}))


def records(cls: type[_Compiled], count: int) -> Sequence[_Compiled]:
    """Zeroed structs with the class's annotated fields, which kernels and Python can change."""
    fields = np.dtype(list(get_type_hints(cls).items()), align=True)
    return cast(Sequence[_Compiled], np.zeros(count, fields).view(np.recarray))


def record(cls: type[_Compiled], **values: float) -> _Compiled:
    """One such struct. Numba cannot return a tuple that holds one."""
    (made,) = records(cls, 1)
    for name, value in values.items():
        setattr(made, name, value)
    return made
