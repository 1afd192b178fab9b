"""The check of directions that a user passes in place of the random draw."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rhd_dask.errors import InputError
from rhd_dask.options import MethodOptions
from rhd_dask.results.schema import (
    COMPONENT,
)


def given_directions(directions: ArrayLike | None, method: MethodOptions) -> np.ndarray | None:
    """Return them as (M, J) unit vectors, or refuse them and the options that contradict them."""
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
