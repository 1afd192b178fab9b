"""Selecting a box on the globe.

The mean over a region, whose cells may come and go.

A cold cell that drops out would warm a plain mean. So a map that lacks cells is moved by what their
absence does to the mean of the cells' own averages for that calendar month.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.areas import cell_areas
from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.curves.notes import doubt, note
from rhd_dask.curves.weights import doubt_cells_count_alike
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.stripe import Stripe
from rhd_dask.engine.tasks import compute, literal
from rhd_dask.engine.view import RowView, Storage
from rhd_dask.errors import InputError
from rhd_dask.fpca.fill_values import value_range, warn_of_fill_values
from rhd_dask.prepare import series

REGIONS = {  # south, north, west, east
    "nino12": (-10, 0, 270, 280),
    "nino3": (-5, 5, 210, 270),
    "nino34": (-5, 5, 190, 240),
    "nino4": (-5, 5, 160, 210),
}
_EDGE = 1e-4  # degrees; a centre on the edge counts, however it was rounded


def required_positions(
    data: xr.DataArray, axes: Axes, purpose: str
) -> tuple[xr.Variable, xr.Variable]:
    """Latitude and longitude as floats in memory, or an error that names the ``purpose``."""
    positions = axes.positions(data)
    if positions is None:
        raise InputError(
            f"{purpose} needs latitude and longitude, and the data has the coordinates: "
            f"{', '.join(map(str, data.coords))}. Give them CF units, or name them lat and lon."
        )
    north, east = positions
    if all(not c.attrs and np.array_equal(c, range(c.size)) and c.size > 2 for c in positions):
        doubt(f"{north.name} and {east.name} count 0, 1, 2 and on, and were taken as degrees.")
    return north.variable.astype(float).compute(), east.variable.astype(float).compute()


def select_box(data: xr.DataArray, axes: Axes, box: tuple[float, ...]) -> xr.DataArray:
    """The cells whose centres lie in the box, which runs eastwards from its west edge."""
    south, north, west, east = box
    latitude, longitude = required_positions(data, axes, "A box")
    eastward = (longitude - west + _EDGE) % 360
    width = 360 if east - west >= 360 else (east - west) % 360
    inside = (
        (latitude >= south - _EDGE) & (latitude <= north + _EDGE) & (eastward <= width + 2 * _EDGE)
    )
    if not inside.any():
        raise InputError(
            f"No cell lies in the box from {south:g} to {north:g} north and {west:g} to {east:g} "
            f"east. The data covers {float(latitude.min()):g} to {float(latitude.max()):g} north "
            f"and {float(longitude.min()):g} to {float(longitude.max()):g} east."
        )
    picks = {}
    for dim in inside.dims:
        found = np.flatnonzero(inside.any([other for other in inside.dims if other != dim]))
        if longitude.dims == (dim,) != latitude.dims:
            found = found[np.argsort(eastward.values[found], kind="stable")]
        picks[dim] = slice(found[0], found[-1] + 1) if (np.diff(found) == 1).all() else found
    inside = inside.isel(picks)
    return data.isel(picks) if inside.all() else data.isel(picks).where(inside)


COVERAGE = 0.8
"""A mean over a region or a month is missing where less than this share of it has values."""

_MEANS, _CELLS = "region_cell_mean", "region_cell_position"


class RegionalMean(NamedTuple):
    """The mean of each map, and the result's variables that correct those of new maps."""

    series: xr.DataArray
    stored: Mapping[str, np.ndarray]


def regional_mean(
    data: xr.DataArray,
    axes: Axes,
    time: str,
    storage: Storage,
    sample: xr.Dataset | None,
    dry_run: bool,
) -> RegionalMean:
    """The area-weighted mean of each map. It is computed at once, except in a dry run."""
    latitude, longitude = required_positions(data, axes, "A regional mean")
    dims = axes.horizontal_dims(data)
    if time in dims:
        raise InputError(
            f"A regional mean needs a time dimension, and {time!r} is a horizontal one. The "
            f"dimensions are: {', '.join(map(str, data.dims))}. Name time's with along (--along)."
        )

    def flat(variable: xr.Variable) -> np.ndarray:
        return variable.set_dims({dim: data.sizes[dim] for dim in dims}).values.ravel()

    area = cell_areas(data, axes)
    if area is None and sample is None:
        doubt_cells_count_alike(data, axes)
    weights = flat(xr.ones_like(latitude) if area is None else area.fillna(0))
    order = [dim for dim in data.dims if dim not in dims]
    data = data.transpose(..., time, *dims)
    out = data.isel(dict.fromkeys(dims, 0), drop=True)
    if dry_run:
        return RegionalMean(out.copy(data=np.zeros(out.shape)).transpose(*order), {})
    stripe_bytes = Resources.available().stripe_bytes
    maps = RowView(data.data, out.ndim, stripe_bytes, storage=storage).stripes
    total, covered, *extremes = np.hstack(compute(maps.map(_totals, literal(weights))))
    if sample is None:
        warn_of_fill_values(*value_range(np.array(extremes)))
    total, covered = total.reshape(out.shape), covered.reshape(out.shape)
    most = covered.max(axis=-1, keepdims=True)
    covered = np.where((covered > 0) & (covered >= COVERAGE * most), covered, np.nan)
    means, stored = total / covered, {}

    months = (
        out[time].dt.month.values - 1 if holds_dates(out[time]) else np.zeros(out.shape[-1], int)
    )
    cells = np.array([flat(latitude), (flat(longitude) + 1e-3) % 360])
    usual = None if sample is None else _stored_means(sample, cells, out.ndim)
    if sample is None and (covered < most).any():
        note("cells come and go, so the regional mean is corrected for those that are missing")
        usual = _cell_means(data.transpose(..., *dims, time), months, storage).reshape(
            -1, len(weights), 12
        )
        stored = {_MEANS: usual[0], _CELLS: cells} if out.ndim == 1 else {}
    if usual is not None:
        shared = literal((weights, np.ascontiguousarray(usual.swapaxes(1, 2)), months))
        means += np.hstack(compute(maps.map(_corrections, shared))).reshape(out.shape)
    elif (covered < 0.99 * most).any():
        doubt(
            "Cells come and go within the region, which moves its mean, and the sample holds "
            "nothing to correct that by. Fit it again, with these times in it."
        )
    return RegionalMean(out.copy(data=means).transpose(*order), stored)


def _totals(maps: Stripe, weights: np.ndarray) -> np.ndarray:
    """(4, maps): the weighted sum, the weight that has values, the least value and the greatest.

    Each map is summed whole and alone, so that it gives the same bits when it is scored later.
    """
    out = []
    for row in maps.rows(maps.start, maps.stop):
        valid = np.isfinite(row)
        out.append([(row[valid] * weights[valid]).sum(), weights[valid].sum(), *value_range(row)])
    return np.transpose(out)


def _cell_means(data: xr.DataArray, months: np.ndarray, storage: Storage) -> np.ndarray:
    """(series, 12): the mean of each series in each calendar month."""
    view = RowView(data.data, data.ndim - 1, Resources.available().stripe_bytes, storage=storage)
    return np.vstack(compute(view.stripes.map(_monthly_means, series.group_runs(months))))


def _monthly_means(cells: Stripe, runs: np.ndarray) -> np.ndarray:
    return series.group_means(cells.rows(cells.start, cells.stop), runs, np.ones(12))


def _stored_means(sample: xr.Dataset, cells: np.ndarray, ndim: int) -> np.ndarray | None:
    """The sample's means in the order of the new cells; None if it has none for these."""
    if _MEANS not in sample or ndim > 1 or sample[_CELLS].shape != cells.shape:
        return None
    known = sample[_CELLS].values
    old, new = np.lexsort(known.round(2)), np.lexsort(cells.round(2))
    if not np.allclose(known[:, old], cells[:, new], rtol=0, atol=0.01, equal_nan=True):
        return None
    return sample[_MEANS].values[old[np.argsort(new)]][None]


def _corrections(maps: Stripe, shared: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
    """For each map, the usual mean of all the cells less that of the cells that it has."""
    weights, usual, months = shared
    out = np.zeros(maps.stop - maps.start)
    for k, row in enumerate(maps.rows(maps.start, maps.stop)):
        record, step = divmod(maps.start + k, len(months))
        field = usual[record, months[step]]
        known = np.isfinite(field) & (weights > 0)
        if (valid := known & np.isfinite(row)).any():
            whole, part = (np.average(field[at], weights=weights[at]) for at in (known, valid))
            out[k] = whole - part
    return out
