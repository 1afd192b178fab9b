"""``explain``."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rhd_dask.aliases import CurveKey, ResultLike
from rhd_dask.api.results import as_result
from rhd_dask.curves.axes import Axes
from rhd_dask.curves.conversion import as_data_array
from rhd_dask.curves.shaping import onto_grid
from rhd_dask.errors import InputError
from rhd_dask.results.model import flat_values
from rhd_dask.results.reasons import Reasons, place_text
from rhd_dask.results.schema import LEVEL, avoid_reserved_names
from rhd_dask.results.selection import flat_index, level_index, names_of, pick


def explain(
    result: ResultLike,
    which: CurveKey | None = None,
    *,
    curve: ArrayLike | None = None,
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
        which: The curve's labels, such as ``{"lat": -2.5, "lon": 270}`` (for decimal numbers,
            the nearest), or its flat position. By default the most outlying curve.
        curve: The curve's own values. They are needed only for a pattern outside the components,
            in a curve that the result does not keep as an example.
        quantile_level: One of the result's levels; by default the highest.

    Returns:
        ``direction`` (unit norm; the curve projects above the rest on it), ``median_curve`` and,
        where the values are at hand, ``curve`` and ``departure``: each point's part in the
        projection of the curve less the median, which shows where it departs. The attributes are
        ``label``, ``outlier``, ``outlyingness``, ``p_value``, ``kind`` and ``test``. For a local
        fault, ``where`` names its stretch or its cells, and the variable ``fault`` marks them.
    """
    result = as_result(result)
    level, index = level_index(result, quantile_level), flat_index(result, which)
    picked = pick(result, np.array([index]))
    (label,) = names_of(result, picked)
    own = picked.isel({LEVEL: level, "picked": 0})
    if own["status"]:
        raise InputError(f"The curve at {label} was left out, for its missing values.")

    grid = result["mean_curve"]
    reasons = Reasons(result)
    values = reasons.example(index)
    if curve is not None:
        array = avoid_reserved_names(as_data_array(curve))
        given = onto_grid(array, Axes.of(array), grid)
        if given.shape[0] != 1:
            raise InputError(f"curve holds {given.shape[0]} curves. Select the one at {label}.")
        values = given.data.values.astype(float).ravel()

    ((direction, test, kind, where),) = reasons.of(np.array([index]), level, [values])
    if direction is None:
        raise InputError(
            f"The curve at {label} departs outside the components, and the result does not keep "
            "its values. Pass them as curve=..."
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
