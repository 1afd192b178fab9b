"""The numbers that the page draws, thinned and packed to a bounded size."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.curves import VARIABLE, VARIABLE_UNITS
from rhd_dask.curves.labels import label_texts
from rhd_dask.view.drawing import Line, Raster, line_of, quantity_name, raster_of

MOST_POINTS = 400
MOST_CHARTS = 4
LONGEST_LABEL = 200


def quantized(values: np.ndarray, fine: bool = False) -> dict[str, Any]:
    """Numbers in 8 or 16 bits each, between their least and greatest; 0 stands for missing."""
    flat = np.ravel(values).astype(float)
    known = np.isfinite(flat)
    low, high = (flat[known].min(), flat[known].max()) if known.any() else (0.0, 0.0)
    top = 2**16 - 2 if fine else 2**8 - 2
    codes = np.zeros(len(flat), "<u2" if fine else "u1")
    codes[known] = 1 + np.rint((flat[known] - low) / (high - low or 1) * top)
    return {
        "low": float(low),
        "high": float(high),
        "top": top,
        "codes": base64.b64encode(codes.tobytes()).decode(),
    }


def buckets(size: int, most: int) -> np.ndarray:
    """Where each of at most ``most`` even runs begins."""
    return np.arange(0, size, -(-size // most))


def farthest(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Of each run the value that is farthest from zero, so that thinning loses no spike."""
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    return np.where(high >= -low, high, low)


def described_line(line: Line, keep: np.ndarray) -> dict[str, Any]:
    """An axis for the page, with only the points to ``keep``."""
    texts = [line.texts[k][:40] for k in keep]
    return {
        "name": line.name,
        "x": line.positions[keep].tolist(),
        "texts": texts,
        "ticks": line.ticks,
    }


def described_raster(raster: Raster) -> dict[str, Any]:
    """The extent and shape of a raster, for the page."""
    return {"extent": [*map(float, raster.extent)], "shape": list(raster.cell.shape)}


@dataclass(frozen=True, eq=False)
class Chart:
    """One variable of a curve, as a line or a map."""

    title: str
    points: np.ndarray  # its flat indices in a curve
    line: Line
    raster: Raster | None

    @property
    def starts(self) -> np.ndarray:
        return buckets(len(self.points), MOST_POINTS)

    def describe(self) -> dict[str, Any]:
        """The chart's title and axes, for the page."""
        if self.raster is not None:
            return {"title": self.title, "map": described_raster(self.raster)}
        return {"title": self.title, "line": described_line(self.line, self.starts)}

    def extent_of(self, mask: np.ndarray) -> list[float] | None:
        """The least and greatest x, and on a map y, of a mask of a curve's points."""
        own, raster = mask[self.points], self.raster
        axes = [self.line.positions] if raster is None else [raster.longitude, raster.latitude]
        if not (own := own & np.isfinite(sum(axes))).any():
            return None
        return [float(end(values[own])) for values in axes for end in (np.min, np.max)]

    def show(self, values: np.ndarray, about: np.ndarray | None = None) -> dict[str, Any]:
        """A curve, thinned by its distance from ``about``; a map as that difference."""
        centre = np.zeros(len(self.points)) if about is None else about[self.points]
        gap = values[self.points] - centre
        if self.raster is not None:
            return quantized(self.raster.paint(gap))
        return quantized(centre[self.starts] + farthest(gap, self.starts), fine=about is not None)


def charts_of(result: xr.Dataset, axes: Axes, most_pixels: int) -> list[Chart]:
    """A chart for each of the first variables of a curve. Their maps share ``most_pixels``."""
    grid = result["mean_curve"]
    index = grid.copy(data=np.arange(grid.size).reshape(grid.shape))
    parts = [(quantity_name(result), index)]
    if VARIABLE in grid.dims:
        names = label_texts(grid[VARIABLE])[:MOST_CHARTS]
        units = (
            label_texts(grid[VARIABLE_UNITS])
            if VARIABLE_UNITS in grid.coords
            else [""] * len(names)
        )
        parts = [
            (quantity_name(result, n, units[k]), index.isel({VARIABLE: k}))
            for k, n in enumerate(names)
        ]
    variable_charts = []
    for title, part in parts:
        raster = raster_of(part, axes, most_pixels // len(parts)) if part.ndim == 2 else None
        if raster is not None and len(raster.dims) == 2:
            line = Line("", np.empty(0), [], None)
        elif part.ndim == 1:
            raster, line = None, line_of(part[part.dims[0]])
        else:
            raster, line = None, line_of(xr.DataArray(np.arange(part.size), name="point"))
        variable_charts.append(Chart(title, part.values.ravel(), line, raster))
    return variable_charts
