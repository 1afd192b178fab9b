"""Where a departure lies that is known by its scores."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.curves import VARIABLE, VARIABLE_UNITS
from rhd_dask.curves.labels import label_texts
from rhd_dask.results.accessors import flat_values, grid_of
from rhd_dask.sequence.patterns import Patterns, patterns_of
from rhd_dask.view.reasons import place_text
from rhd_dask.view.regions import PLACE, place_of


class Footprint(NamedTuple):
    """The points at which a departure has at least half its greatest size."""

    variable: int  # its place among the result's
    sign: int
    points: np.ndarray  # flat positions
    shares: np.ndarray  # of the footprint's area, for each of them
    area_share: float  # of all the points of its variable


@dataclass(frozen=True, eq=False)
class Grid:
    """The points of a result's curves, flat."""

    result: xr.Dataset

    @cached_property
    def _grid(self) -> xr.DataArray:
        return grid_of(self.result)

    @cached_property
    def _axes(self) -> Axes:
        return Axes.of(self._grid)

    @cached_property
    def functions(self) -> np.ndarray:
        """The (J, p) eigenfunctions, in the data's units; NaN at points that were dropped."""
        return flat_values(self.result, "eigenfunction")

    @cached_property
    def _scales(self) -> np.ndarray:
        is_used = flat_values(self.result, "weights") > 0
        return np.where(is_used, flat_values(self.result, "point_scale"), 1)

    @cached_property
    def areas(self) -> np.ndarray:
        """The relative area of each point."""
        return flat_values(self.result, "weights") / self._scales**2

    @cached_property
    def variables(self) -> np.ndarray:
        """The place of each point's variable."""
        if VARIABLE not in self._grid.dims:
            return np.zeros(self._grid.size, int)
        return self._at_points(xr.Variable(VARIABLE, np.arange(self._grid.sizes[VARIABLE])))

    def _at_points(self, variable: xr.Variable) -> np.ndarray:
        return variable.set_dims(dict(self._grid.sizes)).values.ravel()

    def patterns(self) -> Patterns:
        eigenvalues = self.result["eigenvalue"].values
        return patterns_of(self.functions, eigenvalues, self._scales, self.areas, self.variables)

    def footprint(self, field: np.ndarray) -> Footprint:
        """It lies in the variable, and has the sign, that hold most of the departure."""
        squares = self.areas * (field * self._scales) ** 2
        part = int(np.bincount(2 * self.variables + (field > 0), squares).argmax())
        variable, sign = part // 2, 1 if part % 2 else -1
        own = self.whole(variable).points
        points = own[sign * field[own] >= (sign * field[own]).max() / 2]
        area = self.areas[points].sum()
        share = float(area / self.areas[own].sum())
        return Footprint(variable, sign, points, self.areas[points] / area, share)

    def whole(self, variable: int) -> Footprint:
        """All the points of one variable."""
        own = np.flatnonzero((self.variables == variable) & (self.areas > 0))
        return Footprint(variable, 1, own, self.areas[own] / self.areas[own].sum(), 1.0)

    @cached_property
    def _positions(self) -> list[np.ndarray]:
        positions = self._axes.positions(self._grid) or ()
        return [self._at_points(c.variable).astype(float) for c in positions]

    @property
    def columns(self) -> list[str]:
        """The names of what ``described`` gives."""
        named = ["variable"] if VARIABLE in self._grid.dims else []
        return [*named, "footprint", "area_share", *(PLACE if self._positions else [])]

    def described(self, footprint: Footprint) -> list[Any]:
        mask = np.zeros(self._grid.size, bool)
        mask[footprint.points] = True
        found: list[Any] = [place_text(self._grid, mask), footprint.area_share]
        if VARIABLE in self._grid.dims:
            found.insert(0, label_texts(self._grid[VARIABLE])[footprint.variable])
        if self._positions:
            latitude, longitude = (values[footprint.points] for values in self._positions)
            has_western = bool(np.nanmin(self._positions[1]) < 0)
            found += place_of(latitude, longitude, footprint.shares, has_western)
        return found

    def units(self, variable: int) -> str:
        """Of one variable; empty if they are not known."""
        if VARIABLE_UNITS in self._grid.coords:
            return label_texts(self._grid[VARIABLE_UNITS])[variable]
        return str(self._grid.attrs.get("units", ""))
