"""Whatever a user passes as data, opened lazily and described."""

import json
import os
from collections.abc import Callable, Sequence

import xarray as xr

from rhd_dask.aliases import DataLike
from rhd_dask.curves.axes import Axes
from rhd_dask.curves.calendars import with_real_time
from rhd_dask.curves.conversion import as_data_array
from rhd_dask.curves.grids.combining import Part, stack_variables, with_time_dimension
from rhd_dask.curves.grids.decoding import packings_of
from rhd_dask.curves.grids.opening import choose_variables, take_variable
from rhd_dask.curves.labels import label_texts
from rhd_dask.curves.reading import read
from rhd_dask.curves.shaping import VARIABLE, VARIABLE_UNITS, without_levels
from rhd_dask.curves.source import Source
from rhd_dask.errors import without_secrets
from rhd_dask.files.locations import absolute
from rhd_dask.options import InputOptions
from rhd_dask.results.schema import avoid_reserved_name, avoid_reserved_names
from rhd_dask.stripes.view import Storage


def open_source(
    data: DataLike,
    reading: InputOptions,
    sample: xr.Dataset | None = None,
    before_catalogue: Callable[[int], None] | None = None,
    *,
    as_series: bool = False,
) -> Source:
    """Open the data. New curves are by default the variables that ``sample`` was fitted to.

    ``before_catalogue`` is told the number of NetCDF files before tasks read their headers.
    ``as_series`` makes the scalar time of a single file a dimension, as that of several is.
    """
    usual = [] if sample is None else json.loads(sample.attrs["variables"])
    inputs, parts = _locations(data), list[Part]()
    if inputs:
        data, storage, parts = read(inputs, reading, usual, before_catalogue)
        if as_series:
            data = with_time_dimension(Part(data, Axes.of(data), inputs)).array
    elif isinstance(data, xr.Dataset):
        data, storage = _from_dataset(data, reading, usual)
    else:
        storage = Storage(tuple(packings_of(data)) if isinstance(data, xr.DataArray) else ())
    array, axes = with_real_time(avoid_reserved_names(as_data_array(data)), "the data")
    array = without_levels(array, axes, along_dims_asked(reading))
    attrs = {
        "inputs": json.dumps([*map(without_secrets, inputs)]),
        "variables": json.dumps(_variable_names(array)),
    }
    return Source(array, axes, storage, attrs, parts)


def along_dims_asked(reading: InputOptions) -> list[str]:
    """The dimensions of the option ``along``, under the names that an opened input gives them."""
    return [avoid_reserved_name(dim) for dim in reading.along or ()]


def _locations(data: object) -> list[str]:
    """The absolute locations that the argument names; none where it holds values."""
    if isinstance(data, str | os.PathLike):
        return [absolute(data)]
    if isinstance(data, list | tuple) and data and isinstance(data[0], str | os.PathLike):
        return [absolute(path) for path in data]
    return []


def _from_dataset(
    dataset: xr.Dataset, reading: InputOptions, usual: Sequence[str]
) -> tuple[xr.DataArray, Storage]:
    names = choose_variables(dataset, reading.var, usual, "The dataset")
    arrays, axes = zip(
        *(take_variable(dataset, name, "The dataset") for name in names), strict=True
    )
    storage = Storage(tuple(packing for array in arrays for packing in packings_of(array)))
    return stack_variables([*map(as_data_array, arrays)], axes[0]), storage


def _variable_names(array: xr.DataArray) -> list[str]:
    if VARIABLE_UNITS in array.coords:
        return label_texts(array[VARIABLE])
    return [str(array.name)] if array.name else []
