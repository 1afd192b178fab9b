"""The values of a curve that ``explain`` is given, or reads again."""

import json
import warnings

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rhd_dask.aliases import DataLike
from rhd_dask.api.results import as_sample
from rhd_dask.curves.axes import Axes
from rhd_dask.curves.shaping import onto_grid
from rhd_dask.errors import DataWarning, InputError
from rhd_dask.io.conversion import as_data_array
from rhd_dask.model.rereading import prepared_again
from rhd_dask.results.examples import is_curve_at
from rhd_dask.results.schema import avoid_reserved_names, preparation_of


def from_raw_data(result: xr.Dataset, row: int, data: DataLike | None = None) -> np.ndarray:
    """The prepared values, from ``data`` or else from the files that the result names."""
    if data is None and not (data := json.loads(result.attrs["inputs"])):
        raise InputError("The input was in memory.")
    steps = preparation_of(result)
    needs_sample = steps.anomalies or steps.detrend or steps.regional_mean
    sample = result
    if result.attrs["kind"] == "scored" and needs_sample:
        if "sample_location" not in result.attrs:
            raise InputError("The sample that would prepare it was in memory.")
        sample = as_sample(result.attrs["sample_location"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the run has given them
        return prepared_again(result, sample, row, data)


def from_given_curve(result: xr.Dataset, row: int, curve: ArrayLike, label: str) -> np.ndarray:
    """The values as they are given; but prepared, with a warning, if they prove to be raw."""
    try:
        array = avoid_reserved_names(as_data_array(curve))
        given = onto_grid(array, Axes.of(array), result["mean_curve"])
        if given.shape[0] != 1:
            raise InputError(f"curve holds {given.shape[0]} curves. Select the one at {label}.")
    except InputError as error:
        raise InputError(f"{error} Raw data goes in data=, and is prepared first.") from None
    values = given.data.values.astype(float).ravel()
    if is_curve_at(result, row, values):
        return values
    try:
        values = from_raw_data(result, row, _with_labels(result, row, given.data))
        text = "curve holds raw values, and the result is of prepared ones. It was prepared too."
    except InputError:
        text = f"curve does not give the scores of {label}: it is another curve, or not prepared."
    warnings.warn(f"{text} Pass raw data as data=.", DataWarning, stacklevel=3)
    return values


def _with_labels(result: xr.Dataset, row: int, curve: xr.DataArray) -> xr.DataArray:
    """One curve on the result's grid, with the labels that the preparation goes by."""
    status, grid = result["status"], result["mean_curve"]
    own = status[tuple(slice(k, k + 1) for k in np.unravel_index(row, status.shape))]
    values = curve.values.reshape(own.shape + grid.shape)
    return xr.DataArray(values, {**own.coords, **grid.coords}, own.dims + grid.dims)
