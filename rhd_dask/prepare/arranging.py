"""The steps that put the dimensions in order: those that enumerate curves, then those along one."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from rhd_dask.curves.curves import VARIABLE, VARIABLE_UNITS, Curves
from rhd_dask.curves.shaping import as_curves, onto_grid
from rhd_dask.prepare.new_maps import holds_maps
from rhd_dask.prepare.step import Step
from rhd_dask.results.accessors import grid_of

UNITS_AS_READ = "units_as_read"  # the attribute of a result whose curves were given other units


@dataclass(frozen=True, eq=False)
class Arrange(Step):
    """Make curves of the data. New curves are put on the points of the sample."""

    keeps_unadjusted: bool = False  # whether a later step reads the unadjusted copy
    grid: xr.DataArray | None = None

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        curves = self._arranged(sample, lambda data: as_curves(data, sample.axes, sample.along))
        return replace(self, grid=curves.grid), _with_stripes(curves, sample)

    def apply(self, curves: Curves) -> Curves:
        """Stripes of the series are of no use here: the points may change their order."""
        grid = self.grid
        assert grid is not None
        return self._arranged(curves, lambda data: onto_grid(data, curves.axes, grid))

    def load(self, result: xr.Dataset) -> Self:
        keeps = self.keeps_unadjusted or holds_maps(result)  # ``FillMaps`` seeks values on land
        return replace(self, keeps_unadjusted=keeps, grid=_grid_as_read(result))

    def _arranged(self, curves: Curves, arrange: Callable[[xr.DataArray], Curves]) -> Curves:
        if not curves.storage.chunk_bytes:
            curves = curves.with_chunk_size_noted()
        arranged, unadjusted = arrange(curves.data), curves.unadjusted
        return replace(
            curves.with_data(arranged.data),
            axes=arranged.axes,
            along=arranged.along,
            unadjusted=arrange(unadjusted.data) if unadjusted and self.keeps_unadjusted else None,
        )


def _grid_as_read(result: xr.Dataset) -> xr.DataArray:
    """A result's points, with the units that new data must have."""
    grid = grid_of(result)
    if UNITS_AS_READ not in result.attrs:
        return grid
    units = json.loads(result.attrs[UNITS_AS_READ])
    if VARIABLE_UNITS in grid.coords:
        return grid.assign_coords({VARIABLE_UNITS: (VARIABLE, np.array(units, object))})
    return grid.assign_attrs(units=units[0])


@dataclass(frozen=True)
class RestoreOrder(Step):
    """Undo what ``GatherSeries`` did to the dimensions of curves that were arranged already."""

    def apply(self, curves: Curves) -> Curves:
        return _with_stripes(curves.with_data(curves.data.transpose(*curves.order)), curves)


def _with_stripes(curves: Curves, series: Curves) -> Curves:
    """Attach the series' stripes, if each of their rows is one curve or one point of the curves."""
    cells, time = series.data.dims[:-1], series.data.dims[-1:]
    if (curves.dims, curves.along) == (cells, time):
        return replace(curves, rows=series.rows)
    if (curves.dims, curves.along) == (time, cells):
        return replace(curves, columns=series.rows)
    return curves
