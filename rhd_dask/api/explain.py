"""``explain``."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rhd_dask.aliases import CurveKey, DataLike, ResultLike
from rhd_dask.api.curve_values import from_given_curve, from_raw_data
from rhd_dask.api.results import as_result
from rhd_dask.errors import AccessFault, InputError
from rhd_dask.results.examples import with_examples_found
from rhd_dask.results.schema import LEVEL, flat_values
from rhd_dask.results.selection import flat_index, level_index, names_of, pick
from rhd_dask.view.reasons import Reasons, departure_text, place_text


def explain(
    result: ResultLike,
    which: CurveKey | None = None,
    *,
    curve: ArrayLike | None = None,
    data: DataLike | None = None,
    quantile_level: float | None = None,
) -> xr.Dataset:
    """Why a curve is unusual: the direction that exposed it, as a function along the curve.

    >>> import rhd_dask
    >>> data = rhd_dask.simulate(2000, outlier_fraction=0.001, outliers="linear")
    >>> why = rhd_dask.explain(rhd_dask.analyze(data.curves))
    >>> why.attrs["kind"], why.direction.dims
    ('shape', ('time',))

    Args:
        result: A result, or its path.
        which: The curve's labels, such as ``{"lat": -2.5, "lon": -90}``, or its flat position. By
            default the most outlying curve. Of decimal labels the nearest is taken; longitudes
            wrap, and a place off the grid is refused.
        curve: The curve's values as they were analysed, after any preparation. Others get a
            warning.
        data: Raw data that holds the curve, which is prepared as the result's was. By default a
            curve that is no example is read from the result's input, if that is unchanged.
        quantile_level: One of the result's levels; by default the highest.

    Returns:
        ``direction`` (unit norm; the curve projects above the rest on it), ``median_curve`` and,
        where the values are at hand, ``curve`` and ``departure``: each point's part in the
        projection of the curve less the median, which shows where it departs. The attributes are
        ``label``, ``outlier``, ``outlyingness``, ``p_value``, ``kind``, ``test`` and ``departs``,
        which says in words where it departs most, or why its values are lacking. For a local
        fault, ``where`` names its stretch or its cells, and the variable ``fault`` marks them.
    """
    result = with_examples_found(as_result(result))
    level, index = level_index(result, quantile_level), flat_index(result, which)
    picked = pick(result, np.array([index]))
    (label,) = names_of(result, picked)
    own = picked.isel({LEVEL: level, "picked": 0})
    if own["status"]:
        raise InputError(f"The curve at {label} was left out, for its missing values.")

    grid = result["mean_curve"]
    reasons = Reasons(result)
    values, lack = reasons.example(index), ""
    if curve is not None and data is not None:
        raise InputError("Give curve or data, not both.")
    if curve is not None:
        values = from_given_curve(result, index, curve, label)
    elif data is not None or values is None:
        try:
            values = from_raw_data(result, index, data)
        except (InputError, AccessFault, OSError) as error:
            lack = f"The curve at {label} cannot be had from the input. {error}"
            if data is not None and isinstance(error, AccessFault):
                raise
            if data is not None:
                raise InputError(f"{lack} Pass the data that was analysed.") from None

    (reason,) = reasons.of(np.array([index]), level, [values])
    direction, test, kind, where = reason
    if direction is None:
        raise InputError(
            f"{lack} It departs outside the components, which takes its values. Pass them as "
            "curve=, or the raw data as data=."
        )
    median = flat_values(result, "median_curve")[level]
    arrays = {"direction": direction, "median_curve": median}
    if values is not None:
        arrays |= {
            "curve": values,
            "departure": reasons.model.basis.weights * direction * (values - median),
        }
    attrs = {
        "label": label,
        "outlier": int(own["outlier"]),
        "outlyingness": float(own["outlyingness"]),
        "kind": kind.name.lower(),
        "test": test,
        "where": "" if where is None else place_text(grid, where),
        "departs": lack
        if values is None
        else departure_text(reasons.departure(values, reason, level)),
    }
    if "p_value" in own:
        attrs["p_value"] = float(own["p_value"])
    units = {"units": grid.attrs["units"]} if "units" in grid.attrs else {}
    variables = {
        name: (grid.dims, flat.reshape(grid.shape), {} if name == "direction" else units)
        for name, flat in arrays.items()
    }
    if where is not None:
        variables["fault"] = (grid.dims, where.reshape(grid.shape), {})
    return xr.Dataset(variables, grid.coords, attrs)
