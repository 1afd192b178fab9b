"""Whatever a user passes as data, opened lazily."""

import os
from dataclasses import dataclass
from typing import Any

import xarray as xr

from rhd_dask.curves.locations import absolute, without_secrets
from rhd_dask.curves.reading import choose_variable, read
from rhd_dask.curves.shaping import as_data_array
from rhd_dask.options import InputOptions
from rhd_dask.results.layout import with_free_names


@dataclass(frozen=True, eq=False)
class Source:
    array: xr.DataArray
    attrs: dict[str, Any]  # what a result records of it


def open_source(data: Any, reading: InputOptions, sample: xr.Dataset | None = None) -> Source:
    """Open the data. New curves are by default the variable that ``sample`` was fitted to."""
    if isinstance(data, Source):
        return data
    inputs = []
    usual = sample.attrs["variable"] if sample is not None else None
    names = reading.var or ([usual] if usual else None)
    if isinstance(data, list) and data and isinstance(data[0], str):
        data = data[0]
    if isinstance(data, str | os.PathLike):
        inputs = [absolute(data)]
        data = read(inputs[0], names)
    elif isinstance(data, xr.Dataset):
        data = choose_variable(data, names)
    array = with_free_names(as_data_array(data))
    attrs = {"inputs": [*map(without_secrets, inputs)], "variable": str(array.name or "")}
    return Source(array, attrs)
