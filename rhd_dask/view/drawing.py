"""A horizontal grid as an image; and the colours and captions of the pictures."""

import json
import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from rhd_dask.curves.areas import on_sphere
from rhd_dask.curves.axes import Axes
from rhd_dask.results.accessors import grid_of, preparation_of


@dataclass(frozen=True, eq=False)
class Raster:
    """A picture of a horizontal grid, south row first. Each pixel shows its nearest cell."""

    dims: list[str]
    extent: tuple[float, float, float, float]  # west, east, south, north
    cell: np.ndarray  # (rows, columns) flat index; -1 where no cell is near
    latitude: np.ndarray  # of each cell, flat
    longitude: np.ndarray  # the same, within the extent
    given: np.ndarray  # the longitudes as the data has them

    @property
    def is_coarse(self) -> bool:
        """Whether many of the cells have no pixel."""
        return bool(self.cell.size < 0.99 * len(self.latitude))

    def showing(self, cells: np.ndarray) -> "Raster":
        """With these cells in the pixels that they lie in. A later one covers an earlier one."""
        (west, east, south, north), (rows, columns) = self.extent, self.cell.shape
        cells = cells[np.isfinite(self.latitude[cells] + self.longitude[cells])]
        cells = cells[~np.isin(cells, self.cell)] if not self.is_coarse else cells
        row = ((self.latitude[cells] - south) / (north - south) * rows).astype(int)
        column = ((self.longitude[cells] - west) / (east - west) * columns).astype(int)
        shown = self.cell.copy()
        shown[row.clip(0, rows - 1), column.clip(0, columns - 1)] = cells
        return replace(self, cell=shown)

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
    known, given = np.flatnonzero(np.isfinite(latitude + longitude)), longitude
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
    extent = low[1], high[1], low[0], high[0]
    return Raster(list(sizes), extent, cell, latitude, longitude, given)


def per_cell(array: xr.DataArray, raster: Raster, how: str) -> np.ndarray:
    """One value for each cell, flat: the "min" or "max" over other dimensions, such as years."""
    return (np.fmin if how == "min" else np.fmax).reduce(_by_cell(array, raster), axis=0)


def strangeness(outlyingness: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """A key that is highest for flagged curves, then goes by outlyingness; -inf without one."""
    return np.where(np.isnan(outlyingness), -np.inf, outlyingness.clip(max=1e6)) + 2e6 * flagged


def worst_per_cell(result: xr.Dataset, raster: Raster) -> tuple[np.ndarray, np.ndarray]:
    """At one level: the outlyingness and kind of each cell's most outlying curve, flagged first."""
    outlyingness, kinds = (_by_cell(result[k], raster) for k in ("outlyingness", "outlier_kind"))
    keys = strangeness(outlyingness, kinds > 0)
    worst = keys.argmax(axis=0), np.arange(keys.shape[1])
    return outlyingness[worst], kinds[worst].astype(int)


def _by_cell(array: xr.DataArray, raster: Raster) -> np.ndarray:
    return array.transpose(..., *raster.dims).values.reshape(-1, len(raster.latitude))


# From Okabe and Ito's palette, which stays distinct under colour blindness.
KIND_COLOURS = {"magnitude": "#D55E00", "shape": "#CC79A7", "residual": "#E69F00"}
EVENT_COLOURS = {"above": "#D55E00", "below": "#56B4E9"}
SUSPECT_COLOUR = "#009E73"
MEDIAN_COLOUR = "#0072B2"
LAND_COLOUR = "#c8c1b6"
COLOURS = {"median": MEDIAN_COLOUR, "land": LAND_COLOUR, "suspect": SUSPECT_COLOUR}
COLOURS |= KIND_COLOURS | EVENT_COLOURS


def quantity_name(result: xr.Dataset, name: str | None = None, units: str | None = None) -> str:
    """What the curves' values are, with their units; of one variable, if it is named."""
    name = name or ", ".join(json.loads(result.attrs["variables"])) or "value"
    steps = preparation_of(result)
    name += " anomaly" if steps.anomalies else ""
    for transform in steps.transform or ():
        name = {"standardize": "standardized", "derivative": "slope of"}.get(
            transform, "log"
        ) + f" {name}"
    units = units or grid_of(result).attrs.get("units")
    return f"{name} ({units})" if units else name


def analysed_name(result: xr.Dataset, quantity: str) -> str:
    """What the values are that the depth sees, given the ``quantity_name`` of the curves."""
    return "departure from its group, in spreads" if "peer_group" in result else quantity
