"""One curve of a result, prepared again from raw data."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from rhd_dask.aliases import DataLike
from rhd_dask.curves.axes import holds_dates
from rhd_dask.curves.curves import Curves
from rhd_dask.engine.tasks import run_context
from rhd_dask.errors import InputError
from rhd_dask.io.opening import open_curves
from rhd_dask.model.model import Model
from rhd_dask.options import InputOptions, PreparationOptions
from rhd_dask.results.accessors import curve_dims, preparation_of
from rhd_dask.results.examples import is_curve_at
from rhd_dask.results.schema import MINUS


def prepared_again(result: xr.Dataset, sample: xr.Dataset, row: int, data: DataLike) -> np.ndarray:
    """The flat values of the curve in that row, from data that holds it or is it.

    ``sample`` has the climatology and the trend. Values that do not give the stored scores are
    refused.
    """
    stored = json.loads(result.attrs.get("input_options", "{}"))
    if isinstance(data, xr.DataArray | np.ndarray):  # read and selected already
        stored = {}
    is_in_files = isinstance(data, str | os.PathLike | list | tuple)
    if is_in_files and (minus := json.loads(result.attrs.get(MINUS, "[]"))):
        stored["minus"] = minus
    elif MINUS in result.attrs:  # the data must be the differences themselves
        sample = sample.copy()
        del sample.attrs[MINUS]
    steps = preparation_of(result)
    places = np.unravel_index(row, result["status"].shape)
    labels = {d: result[d][k] for d, k in zip(curve_dims(result), places, strict=True)}
    if isinstance(data, xr.DataArray):  # one cell or one map has its labels as scalars
        data = data.expand_dims([d for d in labels if d in data.coords and d not in data.dims])
    opened = open_curves(data, InputOptions.parse(stored), sample, preparation=steps)
    opened, period = _narrowed(opened, result, labels, steps)
    own = PreparationOptions.parse({"time_range": period, "fill_values": steps.fill_values})
    with run_context(opened.data.size):
        preparation = Model.of(sample, own).preparation
        curves = preparation.apply(opened, seeks_map_gaps=bool(result.attrs.get("n_filled")))
        where = {dim: _place(curves.data, dim, labels) for dim in curves.dims}
        values = curves.data.isel(where).transpose(*result["mean_curve"].dims).values
    values = np.where(result["weights"].values > 0, values, np.nan).astype(float).ravel()
    if not is_curve_at(result, row, values):
        is_unsubtracted = MINUS in result.attrs and opened.minus is None
        hint = " Nothing was subtracted: the data should be the differences." * is_unsubtracted
        raise InputError(f"Its values there are not those that were analysed.{hint}")
    return values


def _narrowed(
    opened: Curves,
    result: xr.Dataset,
    labels: Mapping[str, xr.DataArray],
    steps: PreparationOptions,
) -> tuple[Curves, tuple[str, ...] | None]:
    """The part of the input that the curve is made from, and the time range to take of that."""
    array, period, where = opened.data, steps.time_range, {}
    joins_times = steps.monthly or steps.fold or steps.gaps == "interpolate"
    needs_all_cells = steps.box or steps.region or {"climatology", "trend"} & {*result}
    for dim, label in labels.items():
        is_period = dim == "year" or holds_dates(label)
        if is_period and joins_times:
            year = int(label.dt.year if holds_dates(label) else label)
            period = period or (str(max(year - 1, 1)), str(year + 1))
        elif (dim in array.indexes and dim in result.indexes) or (
            dim in array.dims and not (period or needs_all_cells)
        ):
            where[dim] = [_place(array, dim, labels)]
    if (second := opened.minus) is not None:  # times that have labels are matched later
        cells = {d: k for d, k in where.items() if d != opened.axes.time or d not in array.indexes}
        opened = replace(opened, minus=second.with_data(second.data.isel(cells)))
    return opened.with_data(array.isel(where)), period


def _place(data: xr.DataArray, dim: str, labels: Mapping[str, xr.DataArray]) -> int:
    """Where the curve lies along a dimension: by its label, which may be its position."""
    if data.sizes[dim] == 1:
        return 0
    if dim not in labels or not (matches := data[dim].values == labels[dim].values).any():
        raise InputError(f"It has no curve with that {dim}.")
    return int(matches.argmax())
