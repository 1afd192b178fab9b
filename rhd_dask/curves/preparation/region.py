"""Selecting a box on the globe, and the mean over it."""

import numpy as np
import xarray as xr

from rhd_dask.curves.areas import cell_areas
from rhd_dask.curves.axes import Axes
from rhd_dask.errors import InputError
from rhd_dask.graphs.resources import Resources
from rhd_dask.graphs.tasks import compute, literal
from rhd_dask.stripes.stripe import Stripe
from rhd_dask.stripes.view import RowView, Storage

REGIONS = {  # south, north, west, east
    "nino12": (-10, 0, 270, 280),
    "nino3": (-5, 5, 210, 270),
    "nino34": (-5, 5, 190, 240),
    "nino4": (-5, 5, 160, 210),
}
COVERAGE = 0.8
"""A mean over a region or a month is missing where less than this share of it has values."""

_EDGE = 1e-4  # degrees; a centre on the edge counts, however it was rounded


def _positions(data: xr.DataArray, axes: Axes, purpose: str) -> tuple[xr.Variable, xr.Variable]:
    """Latitude and longitude as floats in memory, or an error that names the ``purpose``."""
    positions = axes.positions(data)
    if positions is None:
        raise InputError(
            f"{purpose} needs latitude and longitude, and the data has the coordinates: "
            f"{', '.join(map(str, data.coords))}. Give them CF units, or name them lat and lon."
        )
    north, east = positions
    return north.variable.astype(float).compute(), east.variable.astype(float).compute()


def select_box(data: xr.DataArray, axes: Axes, box: tuple[float, ...]) -> xr.DataArray:
    """The cells whose centres lie in the box, which runs eastwards from its west edge."""
    south, north, west, east = box
    latitude, longitude = _positions(data, axes, "A box")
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


def regional_mean(
    data: xr.DataArray, axes: Axes, time: str, storage: Storage, dry_run: bool
) -> xr.DataArray:
    """The area-weighted mean of each map. It is computed at once, except in a dry run."""
    latitude, _ = _positions(data, axes, "A regional mean")
    dims = axes.horizontal_dims(data)
    if time in dims:
        raise InputError(
            f"A regional mean needs a time dimension, and {time!r} is a horizontal one. The "
            f"dimensions are: {', '.join(map(str, data.dims))}. Name time's with along (--along)."
        )
    area = cell_areas(data, axes)
    area = xr.ones_like(latitude) if area is None else area.fillna(0)  # stations count alike
    weights = area.set_dims({dim: data.sizes[dim] for dim in dims}).values.ravel()
    data = data.transpose(..., *dims)
    out = data.isel(dict.fromkeys(dims, 0), drop=True)
    if dry_run:
        return out.copy(data=np.zeros(out.shape))
    maps = RowView(data.data, out.ndim, Resources.available().stripe_bytes, storage=storage).stripes
    total, covered = np.hstack(compute(maps.map(_totals, literal(weights))))
    total, covered = total.reshape(out.shape), covered.reshape(out.shape)
    enough = (covered > 0) & (
        covered >= COVERAGE * covered.max(out.dims.index(time), keepdims=True)
    )
    return out.copy(data=total / np.where(enough, covered, np.nan))


def _totals(maps: Stripe, weights: np.ndarray) -> np.ndarray:
    """(2, maps): the weighted sum, and the weight that has values. Each map is summed whole and
    alone, so that it gives the same bits when it is scored later."""
    out = []
    for row in maps.rows(maps.start, maps.stop):
        valid = np.isfinite(row)
        out.append([(row[valid] * weights[valid]).sum(), weights[valid].sum()])
    return np.transpose(out)
