"""Arrays that the user opened from Zarr, made to fail where a worker cannot see their store."""

import copy
from typing import Any

import dask.array as da
import xarray as xr
import zarr
from dask.highlevelgraph import HighLevelGraph
from zarr.storage import FsspecStore, LocalStore

from rhd_dask.files.faults import reading
from rhd_dask.files.zarr_stores import checked_array


def with_checked_stores(array: xr.DataArray) -> xr.DataArray:
    """The same array, whose reads from Zarr are checked as those of a path are."""
    if array.chunks is None or not isinstance(getattr(array.data, "dask", None), HighLevelGraph):
        return array
    data = array.data
    layers: dict[str, Any] = dict(data.dask.layers)
    for name, layer in layers.items():  # ``from_array`` keeps what it reads in a layer of its own
        if str(name).startswith("original-") and name in layer:
            layers[name] = {name: _checked(layer[name])}
    graph = HighLevelGraph(layers, data.dask.dependencies)
    return array.copy(deep=False, data=da.Array(graph, data.name, data.chunks, meta=data._meta))


def _checked(source: Any) -> Any:
    """A Zarr array, or a copy of xarray's wrappers around one, on a checked store."""
    if isinstance(source, zarr.Array):
        store = source.store
        if isinstance(store, LocalStore):
            location = str(store.root)
        elif isinstance(store, FsspecStore):
            location = store.fs.unstrip_protocol(store.path)
        else:
            return source
        with reading(location):
            return checked_array(source, location)
    if type(source).__module__.startswith("xarray."):
        for name in ("array", "_array"):
            inner = getattr(source, name, None)
            if inner is not None and (checked := _checked(inner)) is not inner:
                source = copy.copy(source)
                setattr(source, name, checked)
                break
    return source
