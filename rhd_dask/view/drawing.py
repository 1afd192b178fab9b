"""A coordinate as the horizontal axis of a line chart.

A horizontal grid as an image.

The colours and captions of the pictures.
"""

import json
import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from rhd_dask.curves.areas import on_sphere
from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.curves.labels import label_texts
from rhd_dask.curves.weights import FOLDED
from rhd_dask.results.accessors import grid_of, preparation_of

_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


@dataclass(frozen=True, eq=False)
class Line:
    """An axis: a number for each point, and the ticks unless the numbers speak for themselves."""

    name: str
    positions: np.ndarray
    texts: list[str]
    ticks: list[tuple[float, str]] | None


def line_of(coordinate: xr.DataArray) -> Line:
    """Place the points of a coordinate on an axis, with ticks that suit dates, months or names."""
    name, texts = str(coordinate.name), label_texts(coordinate)
    places = np.arange(coordinate.size, dtype=float)
    if holds_dates(coordinate):
        dates = coordinate.dt
        years = (dates.year + (dates.dayofyear - 1 + dates.hour / 24) / dates.days_in_year).values
        if np.ptp(years) > 3:
            whole = range(math.ceil(years.min()), math.floor(years.max()) + 1)
            return Line(
                "year", years, texts, [(y, str(y)) for y in whole] if len(whole) < 12 else None
            )
        places = years if len(np.unique(years)) == len(years) else places
    elif coordinate.attrs.get(FOLDED) == "week":
        days = [text[:3] for text in texts]
        return Line("", places, texts, [(float(days.index(d)), d) for d in dict.fromkeys(days)])
    elif coordinate.attrs.get(FOLDED) == "year":
        months = [_MONTHS[int(text.partition("-")[0]) - 1] for text in texts]
        ticks = [(float(months.index(month)), month) for month in dict.fromkeys(months)]
        return Line("", places, months if name == "month" else texts, ticks)
    elif coordinate.dtype.kind in "fiu":
        units = coordinate.attrs.get("units")
        return Line(
            f"{name} ({units})" if units else name, coordinate.values.astype(float), texts, None
        )
    some = np.unique(np.linspace(0, len(places) - 1, 6).round().astype(int))
    words = [texts[k] for k in some]
    if holds_dates(coordinate):
        some = np.abs(places - np.linspace(places.min(), places.max(), 6)[:, None]).argmin(axis=1)
        some = np.unique(some)
        days = [texts[k].partition(" ")[0] for k in some]
        words = days if len({*days}) == len(days) else [texts[k][5:] for k in some]
    return Line(name, places, texts, [*zip(places[some].tolist(), words, strict=True)])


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


# From Okabe and Ito's palette, which stays distinct under colour blindness.
KIND_COLOURS = {"magnitude": "#D55E00", "shape": "#CC79A7", "residual": "#E69F00"}
EVENT_COLOURS = {"above": "#D55E00", "below": "#56B4E9"}
SUSPECT_COLOUR = "#009E73"
MEDIAN_COLOUR = "#0072B2"
LAND_COLOUR = "#c8c1b6"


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
