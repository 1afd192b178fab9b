"""How a result's curves are drawn: as lines or as maps, in a panel for each variable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.curves import VARIABLE, VARIABLE_UNITS
from rhd_dask.curves.labels import label_texts
from rhd_dask.results.accessors import grid_of
from rhd_dask.view.drawing import Raster, quantity_name, raster_of
from rhd_dask.view.lines import line_of
from rhd_dask.view.report.packing import Axis, exact, greatest_in_runs, quantized

MOST_PANELS = 8
"""A curve comes with the variable that departs, and with so many of the first ones."""


@dataclass(frozen=True, eq=False)
class Charts:
    """The variables share one axis, or one raster."""

    names: list[str]
    titles: list[str]
    units: list[str]
    points: np.ndarray  # (variables, points of each): their flat indices in a curve
    axis: Axis | None
    raster: Raster | None
    most_marks: int  # of one example's line

    @classmethod
    def of(cls, result: xr.Dataset, n_examples: int, room: float) -> "Charts":
        """``room`` scales the bytes that are spent, which are about 2 MB at 1."""
        grid = grid_of(result)
        index = grid.copy(data=np.arange(grid.size).reshape(grid.shape))
        names, units, titles = [""], [str(grid.attrs.get("units", ""))], [quantity_name(result)]
        if VARIABLE in grid.dims:
            index, names = index.transpose(VARIABLE, ...), label_texts(grid[VARIABLE])
            has_units = VARIABLE_UNITS in grid.coords
            units = label_texts(grid[VARIABLE_UNITS]) if has_units else [""] * len(names)
            titles = [quantity_name(result, *pair) for pair in zip(names, units, strict=True)]
        one = index[0] if VARIABLE in grid.dims else index
        share = int(1.3e6 * room / max(n_examples, 1) / min(len(names), MOST_PANELS + 1))
        pixels = min(max(share // 5, 100), 40_000)
        raster = raster_of(one, Axes.of(result), pixels) if one.ndim == 2 else None
        axis = None
        if raster is None or len(raster.dims) != 2:
            along = (
                one[one.dims[0]] if one.ndim == 1 else xr.DataArray(range(one.size), name="point")
            )
            most = max(int(20_000 * room / min(len(names), 2 * MOST_PANELS)), 400)
            raster, axis = None, Axis(line_of(along), most)
        points = index.values.reshape(len(names), -1)
        return cls(names, titles, units, points, axis, raster, max(share // 7, 60))

    def variable_of(self, mask: np.ndarray) -> int:
        """The variable that holds a flat mask of a curve's points."""
        return int(mask[self.points].any(axis=1).argmax())

    def extent_of(self, mask: np.ndarray) -> list[float] | None:
        """The least and greatest x, and on a map y, of such a mask."""
        own = mask[self.points].any(axis=0)
        axes = [self.axis.line.positions] if self.axis else []
        axes += [self.raster.longitude, self.raster.latitude] if self.raster else []
        if not (own := own & np.isfinite(sum(axes))).any():
            return None
        return [float(end(values[own])) for values in axes for end in (np.min, np.max)]

    def field(self, variable: int, values: np.ndarray, fine: bool = True) -> dict[str, Any]:
        """A map of values about 0. Fewer pixels than cells still show its two extremes."""
        assert self.raster is not None
        own = values[self.points[variable]]
        known = np.nan_to_num(own)
        raster = self.raster.showing(np.array([known.argmin(), known.argmax()]))
        return quantized(raster.paint(own), fine)

    def lines(
        self, variable: int, gap: np.ndarray, most: int | None = None, **series: np.ndarray
    ) -> dict[str, Any]:
        """Some series at the same points: all, or those where ``gap`` is least and greatest.

        ``at`` has the marks of the axis that are kept, unless all are.
        """
        assert self.axis is not None
        points = self.points[variable]
        points, packed = points[self.axis.shown(np.abs(gap[points]))], {}
        if most is not None and len(points) > 1.4 * most:
            length = -(-2 * len(points) // most)
            at = np.union1d(*(greatest_in_runs(sign * gap[points], length) for sign in (1, -1)))
            points, packed = points[at], {"at": exact(at, "u2")}
        return packed | {k: quantized(own[points], k != "direction") for k, own in series.items()}


def described_raster(raster: Raster) -> dict[str, Any]:
    """A raster's extent and shape; and the positions of its rows and columns, if it has cells."""
    described: dict[str, Any] = {"extent": [*map(float, raster.extent)], "shape": raster.cell.shape}
    north, east = raster.latitude[raster.cell], raster.longitude[raster.cell]
    if not raster.is_coarse and not (np.ptp(north, axis=1).any() or np.ptp(east, axis=0).any()):
        described |= {"north": north[:, 0].tolist(), "east": raster.given[raster.cell[0]].tolist()}
    return described | {"isCoarse": raster.is_coarse}
