"""How kernels are compiled: the numba settings, in one place.

There is no ``parallel``, so a task uses one thread. Sums are taken in the order written, so equal
rows give equal bits wherever they sit; the two helpers that use ``fastmath`` say why they may.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features

T = TypeVar("T")
_SETTINGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

# numba renews a cached function when its own file changes, but not when a helper from another
# file does. Naming the cache entries after all the kernels' sources closes that gap.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[2].glob("*/kernels/*.py")))
).hexdigest()[:8]


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    settings: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, **_SETTINGS}
    return numba.njit(**settings)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """As ``helper``, for a function that is too long to be copied into each of its callers."""
    settings: dict[str, Any] = {"no_cpython_wrapper": True, **_SETTINGS}
    return numba.njit(**settings)(function)


def kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Compile a function on its first call, and keep the machine code on disk where possible.

    Arrays are passed as contiguous read-only views. Dask hands over writable and read-only
    buffers alike, and numba would compile each mixture of them anew.
    """

    @functools.wraps(function)
    def call(*args: Any) -> T:
        views = [_read_only(arg) if isinstance(arg, np.ndarray) else arg for arg in args]
        try:
            return cached(*views)
        except (OSError, EOFError, UnpicklingError):  # the cache is full, torn, or went away
            return uncached(*views)

    function.__qualname__ += f"_{_SOURCES}_{_target()}"
    uncached = numba.njit(**_SETTINGS)(function)
    try:
        cached = numba.njit(cache=True, **_SETTINGS)(function)
    except RuntimeError:  # no cache folder is writable
        cached = uncached
    else:
        files = cached._cache._cache_file  # type: ignore[attr-defined]
        files.save = functools.partial(_save_under_own_name, files)
    return call


def _save_under_own_name(files: Any, key: Any, code: Any) -> None:
    """Save machine code under a name made from its signature and its processor.

    numba counts the files of a kernel up from 1, without a lock. Two processes that compile at one
    moment take the same number, and one of them later loads the code of the other.
    """
    name = files._data_name(int(_digest(key), 16))
    files._save_data(name, code)
    files._save_index({**files._load_index(), key: name})


@functools.cache
def _target() -> str:
    """What machine code is made by and for."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    processor = name or llvm.get_host_cpu_name(), features or get_host_cpu_features()
    return _digest((numba.__version__, sys.version, processor))


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


@functools.cache
def cache_stem() -> str | None:
    """The start of a file name in numba's cache, which is another for other sources, another numba
    and another processor. None where no cache can be written."""
    try:
        folder = numba.njit(cache=True)(_read_only).stats.cache_path
    except RuntimeError:
        return None
    return f"{folder}/{_SOURCES}-{_target()}"


def _read_only(array: np.ndarray) -> np.ndarray:
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
