"""A horizontal grid as an image."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from rhd_dask.curves.areas import on_sphere
from rhd_dask.curves.axes import Axes


@dataclass(frozen=True, eq=False)
class Raster:
    """A picture of a horizontal grid, south row first. Each pixel shows its nearest cell."""

    dims: list[str]
    extent: tuple[float, float, float, float]  # west, east, south, north
    cell: np.ndarray  # (rows, columns) flat index; -1 where no cell is near
    latitude: np.ndarray  # of each cell, flat
    longitude: np.ndarray  # the same, within the extent

    def paint(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.cell >= 0, np.ravel(values)[self.cell], np.nan)


def raster_of(data: xr.DataArray, axes: Axes, most_pixels: int) -> Raster | None:
    """The raster of a regular or curvilinear grid, or of stations; None without positions."""
    positions = axes.positions(data)
    if positions is None:
        return None
    north, east = positions
    sizes = {dim: data.sizes[dim] for dim in axes.horizontal_dims(data)}
    latitude, longitude = (
        c.variable.set_dims(sizes).values.astype(float).ravel() for c in (north, east)
    )
    known = np.flatnonzero(np.isfinite(latitude + longitude))
    # The picture's seam goes in the widest gap between longitudes, if one stands out.
    around = np.unique(longitude[known] % 360)
    gaps = np.diff(around, append=around[0] + 360)
    if gaps.max() > max(2 * np.median(gaps), 5) and np.ptp(longitude[known]) > 360.001 - gaps.max():
        west = around[(gaps.argmax() + 1) % len(around)]
        longitude = (longitude - west + 1e-9) % 360 + west - 360 * (west > 180)

    spans = np.array([np.ptp(latitude[known]), np.ptp(longitude[known])]).clip(1e-3)
    regular = north.ndim == east.ndim == 1 and len(sizes) == 2
    density = math.sqrt(max(len(known), 400) / spans.prod())
    counts = np.array([north.size, east.size]) if regular else (spans * density).clip(2, 2000)
    counts = np.ceil(counts * min(1, math.sqrt(most_pixels / counts.prod()))).astype(int)
    steps = spans / np.maximum(counts - 1, 1)
    corner = np.array([latitude[known].min(), longitude[known].min()])
    pixels = np.meshgrid(
        *(corner[k] + steps[k] * np.arange(counts[k]) for k in (0, 1)), indexing="ij"
    )
    if regular:
        grid = np.arange(len(latitude)).reshape(*sizes.values())
        grid = grid if next(iter(sizes)) == north.dims[0] else grid.T
        rows = np.abs(latitude[grid[:, 0]] - pixels[0][:, :1]).argmin(axis=1)
        columns = np.abs(longitude[grid[0]] - pixels[1][0][:, None]).argmin(axis=1)
        cell = grid[np.ix_(rows, columns)]
    else:
        known = known[:: len(known) // (8 * most_pixels) + 1]
        tree = KDTree(on_sphere(latitude[known], longitude[known]))
        near = tree.query(on_sphere(*pixels), distance_upper_bound=1.2 * np.radians(steps.max()))[1]
        cell = np.append(known, -1)[near]
    low, high = corner - steps / 2, corner + spans + steps / 2
    return Raster(list(sizes), (low[1], high[1], low[0], high[0]), cell, latitude, longitude)


def per_cell(array: xr.DataArray, raster: Raster, how: str) -> np.ndarray:
    """One value for each cell, flat: the "min" or "max" over other dimensions, such as years."""
    others = [dim for dim in array.dims if dim not in raster.dims]
    ufunc = np.fmin if how == "min" else np.fmax
    values = array.transpose(*others, *raster.dims).values
    return ufunc.reduce(values.reshape(-1, len(raster.latitude)), axis=0)
