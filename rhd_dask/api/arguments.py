"""Arguments that are no plain options: results, directions and weights."""

import os
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.shaping import Curves
from rhd_dask.curves.weights import default_weights, given_weights, variable_scales
from rhd_dask.errors import InputError
from rhd_dask.options import MethodOptions
from rhd_dask.results.layout import (
    COMPONENT,
    check_result,
    with_free_names,
    with_level_dimension,
)
from rhd_dask.results.store import open_result
from rhd_dask.stages.fpca.basis import Weigh


def as_result(result: Any) -> xr.Dataset:
    """A checked result, from one or from its path."""
    if isinstance(result, str | os.PathLike):
        return open_result(result)
    check_result(result)
    return with_level_dimension(result)


def as_sample(result: Any) -> xr.Dataset:
    """A result that holds the sample which it was fitted to."""
    result = as_result(result)
    if result.attrs["kind"] != "sample":
        raise InputError(
            "This result holds scored curves, not the sample that they were scored against. "
            "Pass the result of analyze or `rhd run`."
        )
    return result


def given_directions(directions: Any, method: MethodOptions) -> np.ndarray | None:
    if directions is None:
        return None
    if isinstance(directions, xr.DataArray) and COMPONENT in directions.dims:
        directions = directions.transpose(..., COMPONENT)
    try:
        given = np.array(directions, float, order="C")
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.ndim != 2 or not given.size:
        raise InputError(
            "directions must be an (M, J) array of coefficients. For the number of random "
            "directions, use n_directions."
        )
    lengths = np.linalg.norm(given, axis=1, keepdims=True)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError("Every row of directions must be finite and not zero.")
    implied = {"n_directions": len(given), "n_components": given.shape[1]}
    for name in method.model_fields_set & {*implied, "variance_fraction"}:
        if getattr(method, name) != implied.get(name):
            raise InputError(
                f"{name}={getattr(method, name)} contradicts directions, of shape {given.shape}. "
                f"Leave {name} out."
            )
    # Unit vectors keep their bits, so that a result's own directions reproduce it.
    return np.where(np.abs(lengths - 1) < 1e-12, given, given / lengths)


def weighing(curves: Curves, weights: Any) -> tuple[Curves, Weigh]:
    grid, values = curves.grid, None
    if weights is not None:
        named = with_free_names(weights) if isinstance(weights, xr.DataArray) else weights
        values = given_weights(named, grid)
        if not values.all():
            curves = curves.with_data(curves.data.where(xr.Variable(curves.along, values > 0)))

    def weigh(present: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plain = default_weights(grid, present) if values is None else values.ravel()
        scales = variable_scales(grid, plain, variances)
        return plain * scales**2, scales

    return curves, weigh
