"""Values for each curve, from their parts: in memory or, where large, left on the cluster."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from rhd_dask.engine.chunking import resliced, run_chunks, run_sizes
from rhd_dask.engine.tasks import Lazy, active_client, as_array, compute_into, task, within_reader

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
    chunks = (*((n,) for n in leading), *run_chunks(shape, _CHUNK_CURVES))
    flat = map(within_reader, resliced(parts, sizes, run_sizes(chunks[len(leading) :])))
    pairs = zip(flat, itertools.product(*chunks), strict=True)
    return as_array([task(_shaped, *pair, dtype) for pair in pairs], chunks, dtype)


def _shaped(values: np.ndarray, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    return values.reshape(shape).astype(dtype, copy=False)
