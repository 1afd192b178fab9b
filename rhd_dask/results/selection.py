"""Selecting curves of a result, by rank, label or position, and naming them."""

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import CELL_AREA, Axes
from rhd_dask.curves.labels import COVARIATE, label_texts, with_positions
from rhd_dask.errors import InputError
from rhd_dask.results.schema import LEVEL, curve_dims
from rhd_dask.stages.fpca.score_blocks import Status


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
