"""The steps that need latitude and longitude: a box of cells, and the mean over a region."""

import operator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from rhd_dask.curves.areas import areas_before_a_cut, cell_areas
from rhd_dask.curves.axes import CELL_AREA, Axes, holds_dates
from rhd_dask.curves.curves import Curves
from rhd_dask.curves.notes import note, warn_data
from rhd_dask.curves.weights import warn_unweighted_cells
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.slicing import select
from rhd_dask.engine.storing import Saved
from rhd_dask.engine.stripe import Stripe, Stripes
from rhd_dask.engine.tasks import Lazy, compute, literal, reduce_tree, task
from rhd_dask.engine.view import RowView, Storage
from rhd_dask.errors import InputError
from rhd_dask.fpca.fill_values import Extremes, value_range, warn_of_fill_values
from rhd_dask.prepare import series
from rhd_dask.prepare.step import Step
from rhd_dask.prepare.whole_series import time_dimension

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
        warn_data(f"{north.name} and {east.name} count 0, 1, 2 and on, and were taken as degrees.")
    return north.variable.astype(float).compute(), east.variable.astype(float).compute()


@dataclass(frozen=True)
class Box(Step):
    """Keep the cells within some latitudes and longitudes."""

    edges: tuple[float, ...]  # south, north, west, east
    keeps_areas: bool = True  # whether those of a curvilinear grid are taken before the cut

    def apply(self, curves: Curves) -> Curves:
        data, axes = curves.data, curves.axes
        if self.keeps_areas and (areas := areas_before_a_cut(data, axes)) is not None:
            data, axes = data.assign_coords({CELL_AREA: areas}), replace(axes, cell_area=CELL_AREA)
        return replace(curves.with_data(_select_box(data, axes, self.edges)), axes=axes)

    def save(self) -> Saved:
        return Saved({}, {"box_keeps_areas": int(self.keeps_areas)})

    def load(self, result: xr.Dataset) -> Self:
        return replace(self, keeps_areas=bool(result.attrs["box_keeps_areas"]))


def _select_box(data: xr.DataArray, axes: Axes, box: tuple[float, ...]) -> xr.DataArray:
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
    inside, cut = inside.isel(picks), data.isel(picks)
    if data.chunks is not None:
        by_axis = {data.dims.index(dim): pick for dim, pick in picks.items()}
        cut = cut.copy(deep=False, data=select(data.data, by_axis))
    return cut if inside.all() else cut.where(inside)


LEAST_OF_REGION = 0.8

_MEANS, _CELLS = "region_cell_mean", "region_cell_position"


@dataclass(frozen=True, eq=False)
class RegionalMean(Step):
    """The area-weighted mean of each map. It is computed at once, except in a dry run.

    It is missing where less than ``least_share`` of the region has values. Where fewer cells are
    missing, it is corrected by their means in the sample.
    """

    least_share: float = LEAST_OF_REGION
    cell_means: np.ndarray | None = None  # (cells, 12) in each calendar month
    cell_positions: np.ndarray | None = None  # (2, cells) latitudes and longitudes

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        maps = _Maps.of(sample)
        if maps.areas is None:
            warn_unweighted_cells(sample.data, sample.axes)
        if sample.dry_run:
            return self, maps.with_means(np.zeros(maps.series.shape))
        means, covered, survey = maps.means(self.least_share)
        survey.warn()
        if not (covered < 1).any():
            return self, maps.with_means(means)
        note("cells come and go, so the regional mean is corrected for those that are missing")
        cell_means, fitted = maps.cell_means(), self
        if maps.series.ndim == 1:
            fitted = replace(self, cell_means=cell_means[0], cell_positions=maps.positions)
        return fitted, maps.with_means(means + maps.corrections(cell_means))

    def apply(self, curves: Curves) -> Curves:
        maps = _Maps.of(curves)
        means, covered, _ = maps.means(self.least_share)
        if (cell_means := self._cell_means_for(maps)) is not None:
            means += maps.corrections(cell_means)
        elif (covered < 0.99).any():
            warn_data(
                "Cells come and go within the region, which moves its mean, and the sample holds "
                "nothing to correct that by. Fit it again, with these times in it."
            )
        return maps.with_means(means)

    def _cell_means_for(self, maps: "_Maps") -> np.ndarray | None:
        """The sample's means in the order of the new cells; None if it has none for these."""
        known, cells = self.cell_positions, maps.positions
        if self.cell_means is None or known is None:
            return None
        if known.shape != cells.shape:
            return None
        old, new = np.lexsort(known.round(2)), np.lexsort(cells.round(2))
        if not np.allclose(known[:, old], cells[:, new], rtol=0, atol=0.01, equal_nan=True):
            return None
        return self.cell_means[old[np.argsort(new)]][None]

    def save(self) -> Saved:
        attrs = {"least_share_of_region": self.least_share}
        if self.cell_means is None:
            return Saved({}, attrs)
        return Saved({_MEANS: self.cell_means, _CELLS: self.cell_positions}, attrs)

    def load(self, result: xr.Dataset) -> Self:
        means, cells = (
            result[name].values if name in result else None for name in (_MEANS, _CELLS)
        )
        share = result.attrs["least_share_of_region"]
        return replace(self, least_share=share, cell_means=means, cell_positions=cells)


@dataclass(frozen=True, eq=False)
class _Maps:
    """The passes of a regional mean over one input."""

    curves: Curves
    data: xr.DataArray  # (..., time, *cells)
    series: xr.DataArray  # (..., time): the labels of the means
    positions: np.ndarray  # (2, cells)
    areas: np.ndarray | None  # (cells,)

    @classmethod
    def of(cls, curves: Curves) -> "_Maps":
        data, axes, time = curves.data, curves.axes, time_dimension(curves)
        latitude, longitude = required_positions(data, axes, "A regional mean")
        dims = axes.horizontal_dims(data)
        if time in dims:
            raise InputError(
                f"A regional mean needs a time dimension, and {time!r} is a horizontal one. The "
                f"dimensions are: {', '.join(map(str, data.dims))}. Name time's with along "
                "(--along)."
            )

        def flat(variable: xr.Variable) -> np.ndarray:
            return variable.set_dims({dim: data.sizes[dim] for dim in dims}).values.ravel()

        areas = cell_areas(data, axes)
        maps = data.transpose(..., time, *dims)
        return cls(
            curves,
            maps,
            series=maps.isel(dict.fromkeys(dims, 0), drop=True),
            positions=np.array([flat(latitude), (flat(longitude) + 1e-3) % 360]),
            areas=None if areas is None else flat(areas.fillna(0)),
        )

    @property
    def _weights(self) -> np.ndarray:
        return np.ones(self.positions.shape[1]) if self.areas is None else self.areas

    @property
    def _months(self) -> np.ndarray:
        time = self.series[self.series.dims[-1]]
        return time.dt.month.values - 1 if holds_dates(time) else np.zeros(time.size, int)

    @cached_property
    def _stripes(self) -> Stripes:
        return self._stripes_of(self.data, self.series.ndim)

    def _stripes_of(self, data: xr.DataArray, n_row_axes: int) -> Stripes:
        stripe_bytes, storage = Resources.available().stripe_bytes, self.curves.storage
        return RowView(
            data.data, n_row_axes, stripe_bytes, storage=Storage(storage.packings)
        ).stripes

    def means(self, least_share: float) -> tuple[np.ndarray, np.ndarray, "_Survey"]:
        """Each map's mean; the share of the region that it covers; and what all the maps hold.

        The region is what the fullest map covers. Mean and share are NaN under ``least_share``.
        """
        parts = self._stripes.map(_totals, literal(self._weights))
        surveyed = reduce_tree(_Survey.joined, [task(operator.getitem, part, 1) for part in parts])
        wanted: list[Lazy[Any]] = [surveyed, *(task(operator.getitem, part, 0) for part in parts)]
        survey, *sums = compute(wanted)
        total, covered = np.hstack(sums)
        total, covered = total.reshape(self.series.shape), covered.reshape(self.series.shape)
        most = covered.max(axis=-1, keepdims=True)
        covered = np.where((covered > 0) & (covered >= least_share * most), covered, np.nan)
        return total / covered, covered / most, survey

    def cell_means(self) -> np.ndarray:
        """(series, cells, 12): the mean of each cell in each calendar month."""
        by_cell = self.data.transpose(..., self.series.dims[-1])
        stripes = self._stripes_of(by_cell, by_cell.ndim - 1)
        means = np.vstack(compute(stripes.map(_monthly_means, series.group_runs(self._months))))
        return means.reshape(-1, self.positions.shape[1], 12)

    def corrections(self, cell_means: np.ndarray) -> np.ndarray:
        """What to add to each map's mean for the cells that it lacks.

        There are ``cell_means`` for each series, or one set that they all share.
        """
        by_month = np.ascontiguousarray(cell_means.swapaxes(1, 2))
        shared = literal((self._weights, by_month, self._months))
        return np.hstack(compute(self._stripes.map(_corrections, shared))).reshape(
            self.series.shape
        )

    def with_means(self, means: np.ndarray) -> Curves:
        order = [dim for dim in self.curves.data.dims if dim in self.series.dims]
        return self.curves.with_data(self.series.copy(data=means).transpose(*order))


class _Survey(NamedTuple):
    """What some maps hold, as far as their mean would hide it."""

    extremes: Extremes
    is_zero: np.ndarray  # for each cell: whether it is 0 in some map
    is_other: np.ndarray  # whether it has another value in some map

    @classmethod
    def joined(cls, parts: list["_Survey"]) -> "_Survey":
        extremes, *masks = zip(*parts, strict=True)
        return cls(value_range(extremes), *map(np.logical_or.reduce, masks))

    def warn(self) -> None:
        """Rain and ice are 0 throughout in some cells too, but then at times in many others."""
        warn_of_fill_values(*self.extremes)
        always, at_times = (np.sum(self.is_zero & own) for own in (~self.is_other, self.is_other))
        if always and self.is_other.any() and at_times <= always / 10:
            warn_data(
                f"{always:,} cells are 0 at every time, and are part of the regional mean, even "
                "with drop_constant. If they are land, declare it: fill_values=[0] or "
                "--fill-values=0."
            )


def _totals(maps: Stripe, weights: np.ndarray) -> tuple[np.ndarray, _Survey]:
    """(2, maps): the weighted sum, and the weight that has values.

    Each map is summed whole and alone, so that it gives the same bits when it is scored later.
    """
    out, values = [], maps.rows(maps.start, maps.stop)
    for row in values:
        valid = np.isfinite(row)
        out.append([(row[valid] * weights[valid]).sum(), weights[valid].sum()])
    is_zero, is_other = (values == 0).any(axis=0), (np.abs(values) > 0).any(axis=0)
    return np.transpose(out), _Survey(value_range(values), is_zero, is_other)


def _monthly_means(cells: Stripe, runs: np.ndarray) -> np.ndarray:
    return series.group_means(cells.rows(cells.start, cells.stop), runs, np.ones(12))


def _corrections(maps: Stripe, shared: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
    """For each map, the usual mean of all the cells less that of the cells that it has."""
    weights, usual, months = shared
    out = np.zeros(maps.stop - maps.start)
    for k, row in enumerate(maps.rows(maps.start, maps.stop)):
        record, step = divmod(maps.start + k, len(months))
        field = usual[record % len(usual), months[step]]
        known = np.isfinite(field) & (weights > 0)
        if (valid := known & np.isfinite(row)).any():
            whole, part = (np.average(field[at], weights=weights[at]) for at in (known, valid))
            out[k] = whole - part
    return out
