"""Bringing each series into one chunk with time last, and applying a function along time.

Each pass over the data applies those functions anew, which costs less than storing what they give.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.axes import holds_dates
from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.curves.curves import Curves
from rhd_dask.engine.chunking import run_chunks
from rhd_dask.engine.plan import SMALL_ROWS
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.view import RowView, Storage
from rhd_dask.errors import InputError
from rhd_dask.fpca.fill_values import check_fill_values
from rhd_dask.prepare import series
from rhd_dask.prepare.step import Step

_CHUNK_BYTES = 2**24  # some steps make several float64 copies of a chunk


@dataclass(frozen=True)
class GatherSeries(Step):
    """Regroup the values into whole series. It comes before any other step along time."""

    seeks_fill_values: bool  # whether to warn of undeclared ones in a sample
    period_days: int | None = None  # the length of the periods that the series will be cut into

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        sample = self.apply(sample)
        if self.seeks_fill_values and not sample.dry_run:
            check_fill_values(sample.rows or sample.data.values)
        return self, sample

    def apply(self, curves: Curves) -> Curves:
        curves, time = curves.with_chunk_size_noted(), time_dimension(curves)
        data = sorted_by(curves.data, time).transpose(..., time)
        if data.chunks is None:
            whole = curves.with_data(data)
        elif data.ndim == 1:
            whole = curves.with_data(data.chunk(-1))
        else:
            whole = self._regrouped(curves, data)
        # The input is read by now, so only the size of its chunks still matters, to the plan.
        storage = Storage(chunk_bytes=curves.storage.chunk_bytes)
        whole = replace(whole, storage=storage, order=curves.data.dims, unadjusted=None)
        return replace(whole, unadjusted=whole)

    def _regrouped(self, curves: Curves, data: xr.DataArray) -> Curves:
        n_periods = 1
        if self.period_days:
            n_periods = int(np.ptp(days_since_1970(data[data.dims[-1]])) // self.period_days) + 1
        most_rows = max(SMALL_ROWS // n_periods, 1)  # a stripe's curves must fit a block of scores
        stripe_bytes = Resources.available().stripe_bytes
        view = RowView(data.data, data.ndim - 1, stripe_bytes, most_rows, curves.storage)
        chunk_bytes = min(_CHUNK_BYTES, stripe_bytes)
        if curves.dry_run:
            rows = run_chunks(data.shape[:-1], max(chunk_bytes // (8 * view.width), 1))
            stripes, values = None, da.empty(data.shape, chunks=(*rows, -1), dtype=data.dtype)
        else:
            stripes = view.stripes
            values = stripes.to_array(data.shape, data.ndim - 1, chunk_bytes)
        whole = replace(curves.with_data(data.copy(deep=False, data=values)), rows=stripes)
        return whole.with_provenance(views=[*curves.provenance.views, view])


@dataclass(frozen=True)
class Interpolate(Step):
    """Bridge short gaps with straight lines."""

    longest: int  # in time steps

    def apply(self, curves: Curves) -> Curves:
        days = days_since_1970(times_of(curves))
        return along_time(curves, series.interpolate, days, self.longest)


def time_dimension(curves: Curves) -> str:
    """The input's time; failing that, the one dimension that curves run along, or the last."""
    dims, axes, along = curves.data.dims, curves.axes, curves.along
    time = axes.time or (along[0] if along else str(dims[-1]))
    is_place = not along and time in axes.horizontal_dims(curves.data)
    if time not in dims or (axes.time is None and (is_place or len(along) > 1)):
        raise InputError(
            f"The preparation needs a time dimension; the data has {dims}. Name time's with along "
            "(--along)."
        )
    return time


def sorted_by(data: xr.DataArray, time: str) -> xr.DataArray:
    """Sort by dates or numbers. Names keep the order that they came in."""
    sortable = time in data.indexes and (holds_dates(data[time]) or data[time].dtype.kind in "fiu")
    if sortable and not data.indexes[time].is_monotonic_increasing:
        return data.sortby(time)
    return data


def times_of(whole: Curves) -> xr.DataArray:
    """The times of whole series."""
    return whole.data[whole.data.dims[-1]]


def along_time(
    whole: Curves, function: Callable[..., np.ndarray], *args: Any, axis: xr.DataArray | None = None
) -> Curves:
    """Apply ``function(values, *args)`` to whole series. ``axis``, if given, replaces time.

    A first argument that is a DataArray has some of the data's other dimensions, and one of its
    own. The function gets it with a length of 1 along the rest.
    """
    data, stripes = whole.data, None
    shape = (*data.shape[:-1], data.shape[-1] if axis is None else axis.size)
    fields = []
    values: Any
    if args and isinstance(args[0], xr.DataArray):
        field, args = args[0].variable, args[1:]
        fields = [field.set_dims((*data.dims[:-1], field.dims[-1])).data]
    if data.chunks is None:
        values = function(data.values, *map(np.asarray, fields), *args)
    elif whole.rows is not None and not fields:
        stripes = whole.rows.with_step(_BoundFunction(function, args), shape[-1])
        values = stripes.to_array(shape, data.ndim - 1, _CHUNK_BYTES)
    else:
        cells = data.chunks[:-1]
        values = da.map_blocks(
            _BoundFunction(function, args),
            *(_in_chunks(array, cells) for array in (data.data, *fields)),
            chunks=(*cells, shape[-1:]),
            meta=np.empty((0,) * data.ndim),
            name=f"{function.__name__}-{uuid.uuid4().hex}",
        )
    if axis is None:
        return replace(whole, data=data.copy(deep=False, data=values), rows=stripes)
    coords = {k: c.variable for k, c in data.coords.items() if data.dims[-1] not in c.dims}
    coords[axis.dims[0]] = axis.variable
    dims = (*data.dims[:-1], *axis.dims)
    return replace(
        whole, data=xr.DataArray(values, coords, dims, data.name, data.attrs), rows=stripes
    )


def _in_chunks(array: Any, cells: tuple[tuple[int, ...], ...]) -> da.Array:
    """Whole series in those chunks. An axis of length 1 stays, to be broadcast."""
    chunks = [own if size > 1 else 1 for own, size in zip(cells, array.shape, strict=False)]
    return da.asarray(array).rechunk((*chunks, -1))


@dataclass(frozen=True, eq=False)
class _BoundFunction:
    function: Callable[..., np.ndarray]
    args: tuple[Any, ...]

    def __call__(self, *blocks: np.ndarray) -> np.ndarray:
        return self.function(*blocks, *self.args)
