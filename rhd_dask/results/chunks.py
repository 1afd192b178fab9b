"""Writing the Dask arrays of a dataset into the Zarr arrays that xarray has made for them.

xarray would make two tasks for every chunk of every variable. Here one task writes the chunks of
all the variables that cover the same curves.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store

from rhd_dask.engine.chunking import Region
from rhd_dask.engine.tasks import Lazy, chunks_of, compute, inlined, task


def write_chunks(variables: Mapping[Hashable, xr.Variable], store: Store) -> None:
    """Write numbers and truth values, which are stored as they are. Every chunk gets its file."""
    together: dict[Any, list[tuple[Any, Region, Lazy[np.ndarray]]]] = {}
    for name, variable in variables.items():
        array: da.Array = variable.data
        with zarr.config.set({"array.write_empty_chunks": True}):
            target = zarr.open_array(store, path=str(name), mode="r+", zarr_format=2)
        regions = da.core.slices_from_chunks(array.chunks)
        for chunk, region in zip(chunks_of(array), regions, strict=True):
            axes = zip(variable.dims, region, array.numblocks, strict=True)
            place = tuple((dim, cut.start, cut.stop) for dim, cut, n_chunks in axes if n_chunks > 1)
            together.setdefault(place or name, []).append((target, region, inlined(chunk)))
    by_task = (zip(*each, strict=True) for each in together.values())
    compute([task(_write, targets, regions, list(chunks)) for targets, regions, chunks in by_task])


def _write(targets: tuple[Any, ...], regions: tuple[Region, ...], chunks: list[np.ndarray]) -> None:
    for target, region, chunk in zip(targets, regions, chunks, strict=True):
        target[region] = chunk
