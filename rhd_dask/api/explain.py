"""``explain``."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rhd_dask.aliases import CurveKey, DataLike, ResultLike
from rhd_dask.api.curve_values import from_given_curve, from_raw_data
from rhd_dask.api.results import as_result
from rhd_dask.errors import AccessFault, InputError
from rhd_dask.results.accessors import flat_values, grid_of
from rhd_dask.results.examples import with_examples_found
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import flat_index, level_index, names_of, pick
from rhd_dask.view.peers import groups_of
from rhd_dask.view.reasons import Reasons

_UNITLESS = "direction", "extent", "fault"
_VARIABLES = (*_UNITLESS, "median_curve", "curve", "departure", "baseline", "group_spread")


def explain(
    result: ResultLike,
    which: CurveKey | None = None,
    *,
    curve: ArrayLike | None = None,
    data: DataLike | None = None,
    quantile_level: float | None = None,
) -> xr.Dataset:
    """Why a curve is unusual: where it departs, by how much and from what.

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
        ``direction`` (unit norm; the curve projects above the rest on it) and ``median_curve``,
        with the curve's own labels as coordinates. The attributes are ``label``, ``outlier``,
        ``outlyingness``, ``p_value``, ``kind``, ``test`` and ``departs``, which tells the departure
        in words, or why the curve's values are lacking. Where they are at hand, there are
        ``curve``; the ``baseline`` that it is compared with, which ``against`` names; the mask
        ``extent`` of the departure, which ``departs_at`` and ``variable`` name; its ``size``, the
        weighted mean of the curve less the baseline there; ``texture``, in words; and
        ``departure``, each point's part in the projection of the curve less the median. For a
        local fault, ``fault`` and ``where`` repeat the extent. Under ``by`` the curves are in the
        data's units, ``group`` names the curve's group, ``median_curve`` is that group's mean, and
        ``group_spread`` is its standard deviation.
    """
    result = with_examples_found(as_result(result))
    level, index = level_index(result, quantile_level), flat_index(result, which)
    picked = pick(result, np.array([index]))
    (label,) = names_of(result, picked)
    own = picked.isel({LEVEL: level, "picked": 0})
    if own["status"]:
        raise InputError(f"The curve at {label} was left out, for its missing values.")

    grid = grid_of(result)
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
                remedy = "" if "never saved" in lack else " Pass the data that was analysed."
                raise InputError(lack + remedy) from None

    (reason,) = reasons.of(np.array([index]), level, [values])
    if (direction := reason.direction) is None:
        raise InputError(
            f"{lack} It departs outside the components, which takes its values. Pass them as "
            "curve=, or the raw data as data=."
        )
    median = flat_values(result, "median_curve")[level]
    arrays = {"direction": direction, "median_curve": median}
    attrs = {
        "label": label,
        "outlier": int(own["outlier"]),
        "outlyingness": float(own["outlyingness"]),
        "kind": reason.kind.name.lower(),
        "test": reason.test,
        "where": "",
        "departs": lack,
    }
    (group,) = groups_of(result, np.array([index]))
    if group is not None:
        arrays |= {"median_curve": group.mean, "group_spread": group.spread}
        attrs["group"] = group.name
    if "p_value" in own:
        attrs["p_value"] = float(own["p_value"])
    if values is not None:
        (compared,) = reasons.compare(np.array([index]), [values], [reason], level)
        departure, shown, baseline, extent, variable, words, _ = compared
        projected = reasons.model.basis.weights * direction * (values - median)
        arrays |= {"curve": shown, "departure": projected, "baseline": baseline, "extent": extent}
        attrs |= {
            "departs": compared.text,
            "departs_at": departure.place,
            "size": departure.size,
            "against": departure.against,
            "variable": variable,
            "texture": reason.texture
            if group is None
            else words * (reason.test == "group_texture"),
        }
        if reason.where is not None:
            arrays["fault"], attrs["where"] = extent, departure.place
    units = {"units": grid.attrs["units"]} if "units" in grid.attrs else {}
    variables = {
        name: (grid.dims, flat.reshape(grid.shape), {} if name in _UNITLESS else units)
        for name, flat in arrays.items()
    }
    labels = {
        f"{name}_input" if name in _VARIABLES else name: own[name].variable.compute()
        for name in own["status"].coords
        if name != LEVEL and name not in grid.coords
    }
    return xr.Dataset(variables, {**grid.coords, **labels}, attrs)
