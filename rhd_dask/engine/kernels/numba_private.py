"""Every use of a name that numba does not promise to keep. Check this file when numba changes."""

import functools
from collections.abc import Callable
from typing import Any

from numba.core.cgutils import (
    alloca_once_value,
    for_range,
    get_or_insert_function,
    unpack_tuple,
    voidptr_t,
)
from numba.core.codegen import get_host_cpu_features
from numba.core.registry import cpu_target

__all__ = [
    "alloca_once_value",
    "for_range",
    "get_host_cpu_features",
    "get_or_insert_function",
    "load_cpu_target",
    "name_cache_files",
    "target_features",
    "unpack_tuple",
    "voidptr_t",
]


def target_features(context: Any) -> str:
    """The processor features that a numba context compiles for, such as "+avx2,-avx512f"."""
    _triple, _processor, features = context.codegen().magic_tuple()
    return features


def load_cpu_target() -> None:
    """Load numba's implementations now, which it otherwise does before its first kernel."""
    cpu_target.target_context.refresh()


def name_cache_files(dispatcher: Any, number_of: Callable[[Any], int]) -> None:
    """Have a cached function number each file of machine code by ``number_of(its cache key)``.

    numba counts the files of a function up from 1, without a lock. Two processes that compile at
    the same time take the same number, and one of them later loads the code of the other.
    """
    files = dispatcher._cache._cache_file
    files.save = functools.partial(_save, files, number_of)


def _save(files: Any, number_of: Callable[[Any], int], key: Any, code: Any) -> None:
    name = files._data_name(number_of(key))
    files._save_data(name, code)
    files._save_index({**files._load_index(), key: name})
