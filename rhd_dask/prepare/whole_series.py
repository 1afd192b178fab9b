"""Labelled series, each whole in one chunk, and the application of a step along time to them."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.engine.chunking import run_chunks
from rhd_dask.engine.stripe import Stripes
from rhd_dask.engine.view import RowView

_CHUNK_BYTES = 2**24  # some steps make several float64 copies of a chunk


@dataclass(frozen=True, eq=False)
class WholeSeries:
    """Labelled series with time last. Where ``data`` is lazy, ``stripes`` may hold it too.

    The stages read the stripes, a series to a row, if those are the curves or their points, and
    else the Dask array.
    """

    data: xr.DataArray
    stripes: Stripes | None = None

    @classmethod
    def of(cls, data: xr.DataArray, view: RowView, dry_run: bool) -> "WholeSeries":
        """Regroup lazy data through a view with a series to a row. A dry run reads nothing."""
        if dry_run:
            rows = run_chunks(data.shape[:-1], max(_CHUNK_BYTES // (8 * view.width), 1))
            values = da.empty(data.shape, chunks=(*rows, -1), dtype=data.dtype)
            return cls(data.copy(deep=False, data=values))
        values = view.stripes.to_array(data.shape, data.ndim - 1, _CHUNK_BYTES)
        return cls(data.copy(deep=False, data=values), view.stripes)

    def then(
        self, function: Callable[..., np.ndarray], *args: Any, axis: xr.DataArray | None = None
    ) -> "WholeSeries":
        """Apply the step ``function(values, *args)``. ``axis``, if given, takes the place of time.

        A first argument that is a DataArray has the data's other dimensions and one of its own.
        """
        data, stripes = self.data, None
        shape = (*data.shape[:-1], data.shape[-1] if axis is None else axis.size)
        fields = []
        values: Any
        if args and isinstance(args[0], xr.DataArray):
            fields, args = [args[0].transpose(*data.dims[:-1], ...).data], args[1:]
        if data.chunks is None:
            values = function(data.values, *map(np.asarray, fields), *args)
        elif self.stripes is not None and not fields:
            stripes = self.stripes.with_step(_Step(function, args), shape[-1])
            values = stripes.to_array(shape, data.ndim - 1, _CHUNK_BYTES)
        else:
            cells = data.chunks[:-1]
            values = da.map_blocks(
                _Step(function, args),
                *(da.asarray(array).rechunk((*cells, -1)) for array in (data.data, *fields)),
                chunks=(*cells, shape[-1:]),
                meta=np.empty((0,) * data.ndim),
                name=f"{function.__name__}-{uuid.uuid4().hex}",
            )
        if axis is None:
            return WholeSeries(data.copy(deep=False, data=values), stripes)
        coords = {k: c.variable for k, c in data.coords.items() if data.dims[-1] not in c.dims}
        coords[axis.dims[0]] = axis.variable
        dims = (*data.dims[:-1], *axis.dims)
        return WholeSeries(xr.DataArray(values, coords, dims, data.name, data.attrs), stripes)


@dataclass(frozen=True, eq=False)
class _Step:
    function: Callable[..., np.ndarray]
    args: tuple[Any, ...]

    def __call__(self, *blocks: np.ndarray) -> np.ndarray:
        return self.function(*blocks, *self.args)
