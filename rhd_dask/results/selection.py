"""Selecting curves of a result, by rank, label or position, and naming them.

From the labels that a user gives to one curve of a result.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.aliases import CurveKey
from rhd_dask.curves.areas import on_sphere
from rhd_dask.curves.axes import CELL_AREA, Axes, Positions
from rhd_dask.curves.labels import COVARIATE, label_texts, with_positions
from rhd_dask.errors import InputError
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.results.accessors import curve_dims
from rhd_dask.results.schema import LEVEL, avoid_reserved_name


def top_level(result: xr.Dataset) -> int:
    """The index of the level that accepts the most directions."""
    return int(np.argmax(result["regularization"].values))


def strangest(result: xr.Dataset) -> np.ndarray:
    """Flat indices of the most outlying curves: the flagged ones first."""
    return result["example_index"].values[~result["example_is_random"].values]


def level_index(result: xr.Dataset, quantile_level: float | None) -> int:
    """The index of a quantile level; by default that of the highest."""
    if quantile_level is None:
        return top_level(result)
    levels = result[LEVEL].values
    if not np.isclose(levels, quantile_level).any():
        raise InputError(f"The result has the levels {levels.tolist()}, not {quantile_level}.")
    return int(np.abs(levels - quantile_level).argmin())


def require_whole(result: xr.Dataset) -> xr.Dataset:
    """Refuse a selection of a result's curves: the counts in its attributes are of them all."""
    if result["status"].size != sum(result.attrs[reason.count_attr] for reason in Status):
        raise InputError("This is a selection of a result's curves. Pass the whole result.")
    return result


def pick(result: xr.Dataset, flat: np.ndarray) -> xr.Dataset:
    """Some curves, by flat index, along a new dimension ``picked``."""
    dims = curve_dims(result)
    where = np.unravel_index(flat, result["status"].shape)
    at = {dim: xr.Variable("picked", k) for dim, k in zip(dims, where, strict=True)}
    return with_positions(result, dims).isel(at)


def label_names(result: xr.Dataset) -> list[str]:
    """The coordinates that name a curve: its dimensions' own, and a grid's positions."""
    dims, axes = curve_dims(result), Axes.of(result)
    extra = [
        str(name)
        for name, c in result.coords.items()
        if name not in (*dims, CELL_AREA)
        and c.ndim
        and set(c.dims) <= set(dims)
        and (
            axes.is_position(name)
            or c.attrs.get("standard_name") == "time"
            or not set(c.dims) & set(result.coords)
        )
    ]
    # An auxiliary coordinate that merely repeats its dimension's own says nothing new.
    return [
        *dims,
        *(n for n in extra if not any(result[n].variable.equals(result[d].variable) for d in dims)),
    ]


def names_of(result: xr.Dataset, picked: xr.Dataset) -> list[str]:
    """One line of text for each curve picked."""
    names = [name for name in label_names(result) if COVARIATE not in picked[name].attrs]
    columns = [[f"{n}={text}" for text in label_texts(picked[n])] for n in names]
    return [", ".join(parts) for parts in zip(*columns, strict=True)]


def timeline_dim(result: xr.Dataset) -> str | None:
    """The dimension of the curves, if they are enumerated by time or by year alone."""
    dim, *others = curve_dims(result)
    return dim if not others and dim in ("year", Axes.of(result["status"]).time) else None


_BREAK = 2.5  # steps between two longitudes, beyond which the grid does not cover the gap


def flat_index(result: xr.Dataset, which: CurveKey | None) -> int:
    """One curve's position, from its labels or its position; by default the most outlying."""
    status = result["status"]
    if which is None:
        return _most_outlying(result)
    if not isinstance(which, Mapping):
        if not (isinstance(which, int | np.integer) and 0 <= which < status.size):
            raise InputError(f"Give a curve's labels as a dict, or a position under {status.size}.")
        return int(which)
    labels, axes = {avoid_reserved_name(k): value for k, value in which.items()}, Axes.of(status)
    where, positions = {}, axes.positions(status)
    if positions and all(c.name in labels and c.name not in status.dims for c in positions):
        where = _nearest_cell(positions, *(labels.pop(str(c.name)) for c in positions))
    if {*labels} != {*status.dims} - {*where}:
        raise InputError(f"Give one label for each of: {', '.join(curve_dims(result))}.")
    where |= {dim: _place(status[dim], labels[dim], dim in axes.longitudes) for dim in labels}
    return int(np.ravel_multi_index([where[dim] for dim in curve_dims(result)], status.shape))


def _most_outlying(result: xr.Dataset) -> int:
    outlyingness = result["outlyingness"].values.max(axis=0).ravel()
    flagged = result["outlier"].values.any(axis=0).ravel()
    if np.isnan(outlyingness).all():
        raise InputError("The result has no curve that was judged.")
    return int(
        np.nanargmax(np.where(flagged, outlyingness, np.nan) if flagged.any() else outlyingness)
    )


def _place(coordinate: xr.DataArray, label: Any, is_longitude: bool) -> int:
    dim = str(coordinate.name)
    try:
        if coordinate.dtype.kind == "f" or is_longitude:
            return _nearest(coordinate.values.astype(float), float(label), dim, is_longitude)
        places = xr.DataArray(np.arange(coordinate.size), {dim: coordinate}, dim)
        return int(places.sel({dim: label}).item())
    except InputError:
        raise
    except (KeyError, ValueError, TypeError):
        raise InputError(f"No single curve has {dim}={label!r}.") from None


def _nearest(values: np.ndarray, label: float, dim: str, is_longitude: bool) -> int:
    """The nearest value, if the label lies among the values or within half a step of them."""
    offsets = (values - label + 180) % 360 - 180 if is_longitude else values - label
    k, ordered = int(np.nanargmin(np.abs(offsets))), np.unique(offsets[~np.isnan(offsets)])
    place = int(ordered.searchsorted(offsets[k]))
    steps = np.diff(ordered[max(place - 1, 0) : place + 2])
    reach = 0.51 * steps.min() if len(steps) else 0.01 * max(abs(label), 1)
    if ordered[0] < 0 < ordered[-1]:
        gap = ordered[ordered > 0][0] - ordered[ordered <= 0][-1]
        if not is_longitude or gap < min(_BREAK * 2 * reach, 180):
            return k
    if not abs(offsets[k]) <= reach:
        raise InputError(
            f"{dim}={label:g} is off the grid: the nearest is {values[k]:g}. Name a place within "
            "the result."
        )
    return k


def _nearest_cell(positions: Positions, latitude: Any, longitude: Any) -> dict[str, int]:
    """The nearest cell or station, if it is no farther away than its own neighbours are."""
    north, east = xr.broadcast(*positions)
    cells = np.nan_to_num(on_sphere(north.values.ravel(), east.values.ravel()))
    try:
        nearness = cells @ on_sphere(np.array(float(latitude)), np.array(float(longitude)))
    except (ValueError, TypeError):
        raise InputError(f"Give {north.name} and {east.name} as numbers, in degrees.") from None
    k = int(nearness.argmax())
    around = np.sort(cells @ cells[k])[-(5 if north.ndim > 1 else 2) :]
    if not (abs(float(latitude)) <= 90 and nearness[k] >= around[0] - 1e-9):
        raise InputError(
            f"{north.name}={latitude}, {east.name}={longitude} is off the grid: the nearest is "
            f"{north.values.flat[k]:g}, {east.values.flat[k]:g}. Name a place within the result."
        )
    return dict(zip(map(str, north.dims), map(int, np.unravel_index(k, north.shape)), strict=True))
