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

from rhd_dask.engine.kernels.numba_private import get_host_cpu_features, name_cache_files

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
        views = [read_only(arg) if isinstance(arg, np.ndarray) else arg for arg in args]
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
        name_cache_files(cached, _file_number)
    return call


def _file_number(key: Any) -> int:
    """The number of a cache file, from its key: the kernel's signature and the processor."""
    return int(_digest(key), 16)


@functools.cache
def _target() -> str:
    """A digest of the versions of numba and Python, and of the processor."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    processor = name or llvm.get_host_cpu_name(), features or get_host_cpu_features()
    return _digest((numba.__version__, sys.version, processor))


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


@functools.cache
def cache_stem() -> str | None:
    """A path prefix in numba's cache that is specific to the kernels' sources and to ``_target``.

    It is None where no cache can be written.
    """
    try:
        folder = numba.njit(cache=True)(read_only).stats.cache_path
    except RuntimeError:
        return None
    return f"{folder}/{_SOURCES}-{_target()}"


def read_only(array: np.ndarray) -> np.ndarray:
    """An array as kernels take it. Those inside a tuple are not converted unless by this."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
