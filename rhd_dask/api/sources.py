"""Whatever a user passes as data: opened lazily, prepared, and shaped into curves."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import label_texts
from rhd_dask.curves.calendars import with_real_time
from rhd_dask.curves.grids.combining import stack_variables
from rhd_dask.curves.grids.decoding import packings_of
from rhd_dask.curves.grids.opening import choose_variables, take_variable
from rhd_dask.curves.locations import absolute, without_secrets
from rhd_dask.curves.preparation.steps import prepare
from rhd_dask.curves.preparation.whole_series import WholeSeries
from rhd_dask.curves.reading import read
from rhd_dask.curves.shaping import Curves, as_curves, as_data_array, onto_grid, without_levels
from rhd_dask.errors import InputError
from rhd_dask.options import InputOptions, PreparationOptions
from rhd_dask.results.extremes import names_of, pick
from rhd_dask.results.labelling import IN_MEMORY_BYTES, plain_coordinate
from rhd_dask.results.layout import free_name, with_free_names
from rhd_dask.stages.fpca.scores import Status
from rhd_dask.stages.matrix import RowView, Storage

_OWN_TO_NEW_DATA = {"time_range", "fill_values"}


@dataclass(frozen=True, eq=False)
class Source:
    array: xr.DataArray
    attrs: dict[str, Any]  # what a result records of it
    storage: Storage


@dataclass(frozen=True, eq=False)
class Shaped:
    curves: Curves
    attrs: dict[str, Any]
    learned: dict[str, xr.DataArray]
    masked: dict[Status, np.ndarray]  # the curves that were made missing, by reason
    view: RowView | None  # of the input, where the preparation cut it into whole series


def open_source(
    data: Any,
    reading: InputOptions,
    sample: xr.Dataset | None = None,
    before_catalogue: Callable[[int], None] | None = None,
) -> Source:
    """Open the data. New curves are by default the variables that ``sample`` was fitted to.

    ``before_catalogue`` is told the number of NetCDF files before tasks read their headers.
    """
    if isinstance(data, Source):
        return data
    usual = [] if sample is None else json.loads(sample.attrs["variables"])
    several = isinstance(data, list | tuple) and data and isinstance(data[0], str | os.PathLike)
    inputs = [*map(absolute, data if several else [data] * isinstance(data, str | os.PathLike))]
    if inputs:
        data, storage = read(inputs, reading, usual, before_catalogue)
    elif isinstance(data, xr.Dataset):
        names = choose_variables(data, reading.var, usual, "The dataset")
        arrays = [take_variable(data, name, "The dataset") for name in names]
        storage = Storage(tuple(packing for array in arrays for packing in packings_of(array)))
        data = stack_variables([*map(as_data_array, arrays)])
    else:
        storage = Storage(tuple(packings_of(data)) if isinstance(data, xr.DataArray) else ())
    array = with_free_names(with_real_time(as_data_array(data), "the data"))
    array = without_levels(array, [free_name(dim) for dim in reading.along or ()])
    several = "variable_units" in array.coords
    names = label_texts(array["variable"]) if several else [str(array.name)] * bool(array.name)
    attrs = {"inputs": json.dumps([*map(without_secrets, inputs)]), "variables": json.dumps(names)}
    return Source(array, attrs, storage)


def shape_sample(
    source: Source, reading: InputOptions, preparation: PreparationOptions, rehearse: bool = False
) -> Shaped:
    along = [free_name(dim) for dim in reading.along or ()]
    return _shape(source, along, preparation, None, rehearse)


def shape_new_data(source: Source, given: PreparationOptions, sample: xr.Dataset) -> Shaped:
    """Apply the sample's preparation, with its climatology and trend."""
    stored = PreparationOptions.parse(json.loads(sample.attrs["preparation"]))
    for name in given.model_fields_set - _OWN_TO_NEW_DATA:
        if getattr(given, name) != getattr(stored, name):
            raise InputError(
                f"{name}={getattr(given, name)} differs from the sample's {getattr(stored, name)}. "
                "New curves are prepared as the sample was; leave the option out."
            )
    along = [str(dim) for dim in sample["weights"].dims]
    # A time range chose the sample's years or maps, and is no limit on new ones.
    of_points = not stored.fold and sample.attrs["runs_along_time"]
    changes = {"time_range": stored.time_range if of_points else None}
    changes |= given.model_dump(include=given.model_fields_set & _OWN_TO_NEW_DATA)
    along = [] if of_points and len(along) == 1 else along
    return _shape(source, along, stored.model_copy(update=changes), sample, False)


def _shape(
    source: Source,
    along: list[str],
    preparation: PreparationOptions,
    sample: xr.Dataset | None,
    rehearse: bool,
) -> Shaped:
    prepared = prepare(source.array, source.storage, along, preparation, sample, rehearse)

    def as_they_run(data: xr.DataArray) -> Curves:
        return (
            as_curves(data, prepared.along)
            if sample is None
            else onto_grid(data, sample["mean_curve"])
        )

    curves, masked = replace(as_they_run(prepared.data), storage=prepared.storage), {}
    if sample is None:  # new curves may have been put in the stored order of points
        curves = _with_stripes(curves, prepared.series)
    if preparation.drop_constant and not rehearse:
        plain = curves if prepared.unadjusted is None else as_they_run(prepared.unadjusted.data)
        masked[Status.CONSTANT] = plain.constant()
        curves = curves.without(masked[Status.CONSTANT])
    attrs = {
        **source.attrs,
        "preparation": json.dumps(preparation.model_dump(exclude_defaults=True)),
        "partial_years": ", ".join(map(str, prepared.partial_years)),
    }
    return Shaped(curves, attrs, prepared.learned, masked, prepared.view)


def _with_stripes(curves: Curves, series: WholeSeries) -> Curves:
    """With the series' stripes, if each of their rows is one curve or one point of the curves."""
    cells, time = series.data.dims[:-1], series.data.dims[-1:]
    if (curves.dims, curves.along) == (cells, time):
        return replace(curves, rows=series.stripes)
    if (curves.dims, curves.along) == (time, cells):
        return replace(curves, columns=series.stripes)
    return curves


def with_preparation(result: xr.Dataset, shaped: Shaped) -> xr.Dataset:
    """Add what the preparation learned and left out, and apply its policy on gaps."""
    if result.attrs["n_has_gaps"] and json.loads(result.attrs["preparation"]).get("gaps") == "fail":
        first = np.argmax(result["status"].values.reshape(1, -1) == Status.HAS_GAPS, axis=1)
        raise InputError(
            f"{result.attrs['n_has_gaps']:,} curves have gaps, the first at "
            f"{names_of(result, pick(result, first))[0]}. Pass gaps omit or interpolate."
        )
    for reason, mask in shaped.masked.items():
        status = result["status"].variable
        result["status"] = status.copy(data=np.where(mask, np.int8(reason), status.data))
        result.attrs[reason.tally_name] = int(mask.sum())
        result.attrs["n_all_missing"] -= int(mask.sum())
    for name, array in shaped.learned.items():
        own = array.dims[-1]
        values = (
            array.data
            if result["status"].chunks or array.nbytes > IN_MEMORY_BYTES
            else array.values
        )
        attrs = {"long_name": f"{name} that was subtracted"}
        result[name] = xr.Variable(array.dims, values, attrs, {"write_empty_chunks": True})
        result.coords[own] = plain_coordinate(array[own].variable)
    return result
