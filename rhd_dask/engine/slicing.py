"""Selecting part of a Dask array so that its tasks read only that part of their files.

Dask merges slices into the read only where nothing lies between them. Joining files puts an alias
there, so each task would read its whole chunk, and then throw most of it away.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.optimization import cull
from dask.task_spec import Alias, DataNode, Task, TaskRef

from rhd_dask.dask_private import is_read, is_slicing, plain_graph

_MOST_RUNS = 2  # as in a box across the seam of the longitudes


def select(array: da.Array, picks: Mapping[int, slice | np.ndarray]) -> da.Array:
    """Take a slice, or some indices, along each of some axes."""
    slices = [picks.get(axis, slice(None)) for axis in range(array.ndim)]
    for axis, pick in picks.items():
        if isinstance(pick, np.ndarray):
            rising = np.sort(pick)
            runs = np.split(rising, np.flatnonzero(np.diff(rising) != 1) + 1)
            if len(runs) > _MOST_RUNS:
                rising = np.arange(rising[0], rising[-1] + 1)
                runs = [rising]
            parts = [select(array, {**picks, axis: slice(run[0], run[-1] + 1)}) for run in runs]
            return da.take(da.concatenate(parts, axis), rising.searchsorted(pick), axis)
    cut = array[tuple(slices)]
    graph, keys = plain_graph(cut), list(flatten(cut.__dask_keys__()))
    merged = {key: read for key in keys if (read := _as_one_read(graph, key))}
    if not merged:
        return cut
    return da.Array(cull(graph | merged, keys)[0], cut.name, cut.chunks, meta=cut)


def _as_one_read(graph: dict[Any, Any], key: Any) -> Task | None:
    """The task of a chunk that is only sliced from a source; None for any other chunk."""
    entry, indices = graph[key], list[Any]()
    while isinstance(entry, Alias) or is_slicing(entry):
        if not isinstance(entry, Alias):
            indices.insert(0, _plain(entry.args[1]))
        (source,) = entry.dependencies
        entry = graph[source]
    if not is_read(entry):
        return None
    source, indices = _plain(entry.args[0]), [_plain(entry.args[1]), *indices]
    is_basic = all(
        isinstance(index, tuple) and all(i is None or isinstance(i, int | slice) for i in index)
        for index in indices
    )
    if not is_basic or isinstance(source, np.ndarray | Alias | TaskRef):
        return None
    return Task(key, _Read(entry.func, source, indices))


def _plain(argument: Any) -> Any:
    is_constant = isinstance(argument, DataNode | Task) and not argument.dependencies
    return argument() if is_constant else argument


class _Read:
    """Reads what some indices, of integers, slices and new axes, leave of a source in turn."""

    def __init__(self, getter: Any, source: Any, indices: list[tuple[Any, ...]]) -> None:
        self._getter, self._source = getter, source
        kept = [range(size) for size in source.shape]
        axes: list[int | None] = [*range(len(kept))]  # of the source, for each axis of the result
        for index in indices:
            earlier, axes = iter(axes), []
            for pick in itertools.chain(index, itertools.repeat(slice(None))):
                axis = None if pick is None else next(earlier, -1)
                if axis == -1:
                    break
                if axis is not None:
                    as_slice = slice(pick, pick + 1 or None) if isinstance(pick, int) else pick
                    kept[axis] = kept[axis][as_slice]
                if not isinstance(pick, int):
                    axes.append(axis)
        # Not every source can be read backwards.
        self._flips = tuple(slice(None, None, 1 if own.step > 0 else -1) for own in kept)
        rising = (own[flip] for own, flip in zip(kept, self._flips, strict=True))
        self._region = tuple(slice(own.start, own.stop, own.step) for own in rising)
        self._shape = [1 if axis is None else len(kept[axis]) for axis in axes]

    def __call__(self) -> np.ndarray:
        return self._getter(self._source, self._region)[self._flips].reshape(self._shape)
