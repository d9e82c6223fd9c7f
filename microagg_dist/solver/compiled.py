"""How kernels are compiled: without the GIL, cached on disk, and with exact IEEE arithmetic.

No kernel uses fast-math. The two-float sums depend on that, and so do equal bits on all machines.
"""

import functools
import hashlib
import pickle
import threading
import types
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Array = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_lock = threading.Lock()


def helper(function: _Function) -> _Function:
    """A function that only kernels call. It is compiled as a part of them."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: _Function) -> _Function:
    """A helper for inner loops: always inlined, and free of reference counts.

    It can index and slice arrays, but not make or return one.
    """
    compile_ = numba.njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)
    return cast(_Function, compile_(function))


def unrolled(function: _Function) -> _Function:
    """A helper that is pasted into its caller before optimising, so that its loops unroll."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def kernel(function: _Function) -> _Function:
    """A function that Python calls, with positional arguments. It is compiled on first use.

    Each set of argument types gets a cache file of its own, named after the whole solver's
    source. Numba's shared index would miss an edit to a helper in another file, and can mix up
    two signatures that two workers compile at the same moment.
    """
    variants: dict[tuple[Any, ...], Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        kinds = tuple(map(_kind, arguments))
        if kinds not in variants:
            with _lock:
                if kinds not in variants:
                    variants[kinds] = _compile(cast(types.FunctionType, function), kinds)
        return variants[kinds](*arguments)

    return cast(_Function, call)


def _kind(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype.str, value.ndim, flags.c_contiguous, flags.writeable
    if isinstance(value, tuple):
        return tuple(map(_kind, value))
    return {"int64": "int", "float64": "float"}.get(type(value).__name__, type(value).__name__)


def _compile(function: types.FunctionType, kinds: tuple[Any, ...]) -> Any:
    variant = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    digest = hashlib.sha256(repr(kinds).encode() + _source_digest()).hexdigest()[:12]
    variant.__qualname__ = f"{function.__name__}_{digest}"
    try:
        return _cached(numba.njit(cache=True, **_OPTIONS)(variant))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(**_OPTIONS)(variant)


def _cached(dispatcher: Any) -> Any:
    """Adjust Numba's cache, for as long as it has the parts that are known here."""
    cache: Any = getattr(dispatcher, "_cache", None)
    if not hasattr(cache, "_load_overload") or not hasattr(cache, "save_overload"):
        return dispatcher
    load, save = cache._load_overload, cache.save_overload

    def load_quickly(signature: Any, context: Any) -> Any:
        # Numba would first import all that it can compile, which takes longer than a small job.
        rtsys.initialize(context)
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return load(signature, context)

    def save_if_possible(*arguments: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):  # a full disk, a damaged index
            save(*arguments)

    cache.load_overload, cache.save_overload = load_quickly, save_if_possible
    return dispatcher


@functools.cache
def _source_digest() -> bytes:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()
