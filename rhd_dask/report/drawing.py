"""The numbers that the page draws, thinned and packed to a bounded size."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import label_texts
from rhd_dask.curves.shaping import VARIABLE, VARIABLE_UNITS
from rhd_dask.results import views

MOST_POINTS = 400
MOST_PANELS = 4


def packed(values: np.ndarray, fine: bool = False) -> dict[str, Any]:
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


def described_line(line: views.Line, keep: np.ndarray) -> dict[str, Any]:
    return {"name": line.name, "x": line.positions[keep].tolist(), "ticks": line.ticks}


def described_raster(raster: views.Raster) -> dict[str, Any]:
    return {"extent": [*map(float, raster.extent)], "shape": list(raster.cell.shape)}


@dataclass(frozen=True, eq=False)
class Panel:
    """One variable of a curve, as a line or a map."""

    title: str
    points: np.ndarray  # its flat indices in a curve
    line: views.Line
    raster: views.Raster | None

    @property
    def starts(self) -> np.ndarray:
        return buckets(len(self.points), MOST_POINTS)

    def describe(self) -> dict[str, Any]:
        if self.raster is not None:
            return {"title": self.title, "map": described_raster(self.raster)}
        return {"title": self.title, "line": described_line(self.line, self.starts)}

    def show(self, values: np.ndarray, about: np.ndarray | None = None) -> dict[str, Any]:
        """A curve, thinned by its distance from ``about``; a map as that difference."""
        centre = np.zeros(len(self.points)) if about is None else about[self.points]
        gap = values[self.points] - centre
        if self.raster is not None:
            return packed(self.raster.paint(gap))
        return packed(centre[self.starts] + farthest(gap, self.starts), fine=about is not None)


def panels_of(result: xr.Dataset, most_pixels: int) -> list[Panel]:
    grid = result["mean_curve"]
    index = grid.copy(data=np.arange(grid.size).reshape(grid.shape))
    parts = [(views.quantity(result), index)]
    if VARIABLE in grid.dims:
        names = label_texts(grid[VARIABLE])[:MOST_PANELS]
        units = (
            label_texts(grid[VARIABLE_UNITS])
            if VARIABLE_UNITS in grid.coords
            else [""] * len(names)
        )
        parts = [
            (views.quantity(result, n, units[k]), index.isel({VARIABLE: k}))
            for k, n in enumerate(names)
        ]
    panels = []
    for title, part in parts:
        raster = views.raster_of(part, most_pixels // len(parts)) if part.ndim == 2 else None
        if raster is not None and len(raster.dims) == 2:
            line = views.Line("", np.empty(0), [], None)
        elif part.ndim == 1:
            raster, line = None, views.line_of(part[part.dims[0]])
        else:
            raster, line = None, views.line_of(xr.DataArray(np.arange(part.size), name="point"))
        panels.append(Panel(title, part.values.ravel(), line, raster))
    return panels
