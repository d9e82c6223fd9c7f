"""How kernels are compiled: without the GIL, cached on disk, and with exact IEEE arithmetic.

No kernel uses fast-math. The two-float sums depend on that, and so do equal bits on all machines.
Numba is slow to import, so that waits for the first call of a kernel.

A kernel is first compiled with options and operations that are private to Numba. If that fails,
it is compiled plain, with Numba's documented parts alone. It is then slower, with the same bits.
"""

import functools
import inspect
import threading
import types
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from microagg_dist.compiled.cache import compile_cached

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Array = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_PRIVATE_OPTIONS = {"no_cfunc_wrapper", "no_cpython_wrapper", "_nrt"}
_lock = threading.Lock()


@functools.cache
def _source(path: str) -> bytes:
    """A file's text. Numba does not cache a function that has no file."""
    return Path(path).read_bytes() if Path(path).is_file() else b""


_OWN_SOURCE = _source(__file__)


class Unsupported(RuntimeError):
    """The kernel needs an operation that this Numba cannot compile, and that has no plain form."""


class Deferred:
    """A global name's stand-in. Compiled code that uses the name gets `make(plain)`."""

    def __init__(self, function: Callable[..., Any], make: Callable[[bool], Any]) -> None:
        self.function = function
        self.made = functools.cache(make)
        # Read on import, for by the first call an upgrade may have replaced the file.
        self.source = _source(function.__code__.co_filename)


def helper(function: _Function) -> _Function:
    """A function that only kernels call. It is compiled as a part of them."""
    return _deferred(function, no_cpython_wrapper=True)


def inline(function: _Function) -> _Function:
    """A helper for inner loops: always inlined, and free of reference counts.

    It can index and slice arrays, but not make or return one.
    """
    return _deferred(function, no_cpython_wrapper=True, forceinline=True, _nrt=False)


def unrolled(function: _Function) -> _Function:
    """A helper that is pasted into its caller before optimising, so that its loops unroll."""
    return _deferred(function, inline="always")


def kernel(function: _Function) -> _Function:
    """A function that Python calls, with positional arguments. It is compiled on first use."""
    whole = _deferred(function)
    variants: dict[tuple[Any, ...], Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        kinds = tuple(map(_kind, arguments))
        if kinds not in variants:
            with _lock:
                if kinds not in variants:
                    variants[kinds] = _compile(cast(Deferred, whole), arguments)
        return variants[kinds](*arguments)

    return cast(_Function, call)


def _deferred(function: _Function, **options: Any) -> _Function:
    return cast(_Function, Deferred(function, lambda plain: jit(function, plain, **options)))


def _kind(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype.str, value.ndim, flags.c_contiguous, flags.fnc, flags.writeable
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), *map(_kind, value)
    return {"int64": "int", "float64": "float"}.get(type(value).__name__, type(value).__name__)


def _compile(whole: Deferred, arguments: tuple[Any, ...]) -> Any:
    function = whole.function
    key = b"\0".join([repr(_kind(arguments)).encode(), _OWN_SOURCE, *_inputs(whole, set())])
    title = title_of(function)
    try:
        return compile_cached(functools.partial(jit, function, False), title, key, arguments)
    except Exception as error:  # a changed private part can fail in any way
        try:
            plain = functools.partial(jit, function, True)
            made = compile_cached(plain, title, key + b"+", arguments)
        except Unsupported:
            made = _refuse
        warnings.warn(
            f"With this version of Numba, {function.__name__} is compiled in a slower way "
            f"({type(error).__name__}). The results are the same.",
            RuntimeWarning,
            stacklevel=3,
        )
        return made


def title_of(function: Callable[..., Any]) -> str:
    """How the cache's files name a kernel, such as `solver.sort._sort_runs`."""
    return f"{function.__module__.removeprefix('microagg_dist.')}.{function.__name__}"


def _refuse(*arguments: Any) -> NoReturn:
    raise Unsupported


def jit(function: Callable[..., Any], plain: bool, suffix: str = "", **options: Any) -> Any:
    """Numba's dispatcher for a copy of the function, in which the stand-ins are resolved."""
    import numba

    used = _globals_of(function).items()
    made = {name: value.made(plain) for name, value in used if isinstance(value, Deferred)}
    scope = function.__globals__ | made
    copy = types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__)
    copy.__qualname__ = function.__name__ + suffix
    options |= _OPTIONS | {"no_cfunc_wrapper": True}
    if plain:
        documented = {name: options[name] for name in options.keys() - _PRIVATE_OPTIONS}
        return numba.njit(**documented)(copy)
    return numba.njit(**options, pipeline_class=_quicker_pipeline())(copy)


@functools.cache
def _quicker_pipeline() -> Any:
    """Numba's passes, without the search for expressions on whole arrays: kernels have loops."""
    from numba.core.compiler import CompilerBase, DefaultPassBuilder
    from numba.core.typed_passes import NopythonRewrites

    class Pipeline(CompilerBase):  # type: ignore[misc]
        def define_pipelines(self) -> list[Any]:
            manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
            manager.passes = [step for step in manager.passes if step[0] is not NopythonRewrites]
            manager.finalize()
            return [manager]

    return Pipeline


def _inputs(part: Deferred, seen: set[Deferred]) -> Iterator[bytes]:
    """What a kernel's machine code depends on: its file, its helpers' files, and constants.

    Numba looks at the kernel's own file alone, and would miss an edit to any of the others.
    """
    seen.add(part)
    yield part.source + repr(part.function.__defaults__).encode()
    for value in _globals_of(part.function).values():
        if isinstance(value, Deferred):
            yield from () if value in seen else _inputs(value, seen)
        elif isinstance(value, np.ndarray):
            yield repr((value.dtype, value.shape)).encode() + value.tobytes()
        elif isinstance(value, int | float | str | tuple | np.generic):
            yield repr(value).encode()
        elif hasattr(value, "_field_defaults"):  # a NamedTuple class
            yield repr((value._fields, value._field_defaults)).encode()


def _globals_of(function: Callable[..., Any]) -> dict[str, Any]:
    """The globals that a function uses, with those that it takes from a module as `module.NAME`."""
    names: list[str] = []
    codes = [function.__code__]
    for code in codes:  # this grows by the inner functions and comprehensions
        names += code.co_names
        codes += filter(inspect.iscode, code.co_consts)
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for prefix, module in list(found.items()):
        if inspect.ismodule(module):
            found |= {f"{prefix}.{name}": vars(module).get(name) for name in names}
    return found
