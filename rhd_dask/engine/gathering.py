"""Values for each curve, from their parts: in memory or, where large, left on the cluster."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from rhd_dask.engine.chunking import run_chunks, run_sizes
from rhd_dask.engine.tasks import Lazy, active_client, as_array, compute_into

IN_MEMORY_BYTES = 2**26
"""Values for each curve beyond this size stay on the cluster, as Dask arrays."""

_CHUNK_CURVES = 2**19


class Parts(NamedTuple):
    """One variable. Each part is (*leading, some curves)."""

    parts: Sequence[Lazy[np.ndarray]]
    leading: Sequence[int]
    dtype: type


def gathered(
    variables: Sequence[Parts], sizes: Sequence[int], shape: tuple[int, ...], may_stay: bool
) -> list[Any]:
    """A (*leading, *shape) array for each variable, whose parts hold ``sizes`` curves."""
    row_bytes = sum(math.prod(own.leading) * np.dtype(own.dtype).itemsize for own in variables)
    if may_stay and active_client() is not None and row_bytes * sum(sizes) > IN_MEMORY_BYTES:
        return [_lazy(own, sizes, shape) for own in variables]
    arrays: list[np.ndarray] = [np.empty((*own.leading, *shape), own.dtype) for own in variables]
    targets = []
    for array, own in zip(arrays, variables, strict=True):
        targets += np.split(array.reshape(*own.leading, -1), np.cumsum(sizes)[:-1], axis=-1)
    compute_into(targets, [part for own in variables for part in own.parts])
    return arrays


def _lazy(variable: Parts, sizes: Sequence[int], shape: tuple[int, ...]) -> da.Array:
    parts, leading, dtype = variable
    chunks = run_chunks(shape, _CHUNK_CURVES)
    runs = tuple(run_sizes(chunks))
    flat = as_array(parts, (*((n,) for n in leading), tuple(sizes)), dtype).rechunk(
        {-1: runs}, method="tasks"
    )
    return flat.reshape(*leading, *shape).rechunk((*leading, *chunks), method="tasks")
