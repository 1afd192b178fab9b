"""The values of a curve that ``explain`` is given, or reads again."""

import json
import warnings
from contextlib import suppress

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
from rhd_dask.results.accessors import flat_values, grid_of, needs_sample, preparation_of
from rhd_dask.results.examples import is_curve_at
from rhd_dask.results.schema import SAMPLE_IN_MEMORY, avoid_reserved_names
from rhd_dask.view.peers import groups_of


def from_raw_data(result: xr.Dataset, row: int, data: DataLike | None = None) -> np.ndarray:
    """The prepared values, from ``data`` or else from the files that the result names.

    Where the sample that would prepare them is lost, an example still has its stored values.
    """
    if data is None and not (data := json.loads(result.attrs["inputs"])):
        raise InputError("The input was in memory.")
    sample = _sample_of(result)
    if sample is not None:
        return _prepared(result, sample, row, data)
    (kept,) = np.nonzero(result["example_index"].values == row)
    if not len(kept):
        raise InputError(
            "The sample that would prepare it was never saved. Save it, and score against its path."
        )
    return flat_values(result, "example_curve")[kept[0]]


def _sample_of(result: xr.Dataset) -> xr.Dataset | None:
    """The result that holds all the preparation; None if it is no longer at hand."""
    if result.attrs["kind"] != "scored" or not needs_sample(preparation_of(result)):
        return result
    if "sample_location" in result.attrs:
        return as_sample(result.attrs["sample_location"])
    return result.encoding.get(SAMPLE_IN_MEMORY)


def _prepared(result: xr.Dataset, sample: xr.Dataset, row: int, data: DataLike) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the run has given them
        return prepared_again(result, sample, row, data)


def from_given_curve(result: xr.Dataset, row: int, curve: ArrayLike, label: str) -> np.ndarray:
    """The values as they are given; but prepared, with a warning, if they prove to be raw."""
    try:
        array = avoid_reserved_names(as_data_array(curve))
        given = onto_grid(array, Axes.of(array), grid_of(result))
        if given.shape[0] != 1:
            raise InputError(f"curve holds {given.shape[0]} curves. Select the one at {label}.")
    except InputError as error:
        raise InputError(f"{error} Raw data goes in data=, and is prepared first.") from None
    values = given.data.values.astype(float).ravel()
    (group,) = groups_of(result, np.array([row]))
    if group is not None and not is_curve_at(result, row, values):
        values = group.standardized(values)
    if is_curve_at(result, row, values):
        return values
    text = f"curve does not give the scores of {label}: it is another curve, or not prepared."
    with suppress(InputError):
        if (sample := _sample_of(result)) is not None:
            values = _prepared(result, sample, row, _with_labels(result, row, given.data))
            text = (
                "curve holds raw values, and the result is of prepared ones. It was prepared too."
            )
    warnings.warn(f"{text} Pass raw data as data=.", DataWarning, stacklevel=3)
    return values


def _with_labels(result: xr.Dataset, row: int, curve: xr.DataArray) -> xr.DataArray:
    """One curve on the result's grid, with the labels that the preparation goes by."""
    status, grid = result["status"], result["mean_curve"]
    own = status[tuple(slice(k, k + 1) for k in np.unravel_index(row, status.shape))]
    values = curve.values.reshape(own.shape + grid.shape)
    return xr.DataArray(values, {**own.coords, **grid.coords}, own.dims + grid.dims)
