"""What a result is, and its variables as the rest of the package reads them."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.engine.storing import Stored
from rhd_dask.errors import InputError
from rhd_dask.options import PreparationOptions
from rhd_dask.results.schema import (
    ALONG,
    COMPARISON,
    HISTORY,
    LEVEL,
    NOT_RANKED,
    SOFTWARE,
    VARIABLES,
)


def curve_dims(result: xr.Dataset) -> tuple[str, ...]:
    """The dimensions that enumerate a result's curves."""
    return tuple(map(str, result["status"].dims))


def along_dims(result: xr.Dataset) -> tuple[str, ...]:
    """The dimensions that a result's curves run along."""
    return tuple(map(str, result["mean_curve"].dims))


def grid_of(result: xr.Dataset) -> xr.DataArray:
    """An array on a result's points, with the units of the curves that people see."""
    grid = result["mean_curve"]
    if "peer_mean" in result and "units" in result["peer_mean"].attrs:
        return grid.assign_attrs(units=result["peer_mean"].attrs["units"])
    return grid


def is_result(data: Any) -> bool:
    """Whether something is a result. Stores of curves that we wrote carry our name too, and are
    not.
    """
    attrs = data.attrs if isinstance(data, xr.Dataset) else {}
    return attrs.get("software") == SOFTWARE and attrs.get("kind") != "curves"


def is_history(data: Any) -> bool:
    """Whether something is the history of a monitoring job."""
    return is_result(data) and data.attrs.get("kind") == HISTORY


def is_comparison(data: Any) -> bool:
    """Whether something says how two inputs differ, and ranks nothing."""
    return is_result(data) and data.attrs.get("kind") == COMPARISON


def with_level_dimension(result: xr.Dataset) -> xr.Dataset:
    """Undo the dropping of the dimension by ``result.sel(quantile_level=u)``.

    All that needs a ranking comes through here, so a mere comparison is refused here.
    """
    if is_comparison(result):
        raise InputError(
            f"The result ranks no curves: {result.attrs[NOT_RANKED]}. Its summary and its "
            "variables say how the two inputs compare."
        )
    if LEVEL in result.dims:
        return result
    names = [name for name, spec in VARIABLES.items() if name in result and LEVEL in spec.dims]
    return result.drop_vars([*names, LEVEL]).merge(
        result[names].expand_dims(LEVEL), compat="override"
    )


def flat_values(result: xr.Dataset, name: str) -> np.ndarray:
    """A variable that is not per curve, in the declared order, with the points flat."""
    if name == LEVEL:
        return result[LEVEL].values
    dims = VARIABLES[name].dims
    if ALONG not in dims:
        return result[name].variable.transpose(*dims).values
    values = result[name].variable.transpose(*dims[:-1], *along_dims(result)).values
    return values.reshape(*values.shape[: len(dims) - 1], math.prod(result["weights"].shape))


def as_stored(result: xr.Dataset) -> Stored:
    """A result as the unlabelled parts of a model read it."""
    return Stored(lambda name: flat_values(result, name), result.attrs)


def preparation_of(result: xr.Dataset) -> PreparationOptions:
    """The options that a result's curves were prepared with."""
    return PreparationOptions.parse(json.loads(result.attrs["preparation"]))


def needs_sample(steps: PreparationOptions) -> bool:
    """Whether a preparation may use parts in ``SAMPLE_ONLY``."""
    return bool(steps.anomalies or steps.detrend or steps.regional_mean)
