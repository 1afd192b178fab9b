"""Labelled maps as series in time: their sketches, and which of them are suspect.

Where the maps have further dimensions, such as members, each series is judged on its own.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from rhd_dask.curves.alignment import same_values
from rhd_dask.curves.axes import Axes, is_time_name
from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.curves.curves import VARIABLE, Curves
from rhd_dask.fpca.basis import Basis
from rhd_dask.prepare.anomalies import Anomalies
from rhd_dask.prepare.new_maps import is_map
from rhd_dask.prepare.steps import Preparation
from rhd_dask.results.schema import SKETCH
from rhd_dask.sequence.breaks import FEWEST_MAPS, BasePeriod, BreakLimits
from rhd_dask.sequence.order import MapOrder
from rhd_dask.sequence.sketch import Sketcher, Tiling
from rhd_dask.sequence.suspects import Blame

_MOST_MAPS = 2**20  # the client holds their sketches
_GREGORIAN = {"standard", "gregorian", "proleptic_gregorian"}
_ADDITIVE = None, (), ("log",)  # the transforms under which an anomaly is a value less its mean


@dataclass(frozen=True, eq=False)
class MapsInTime:
    """Prepared maps, one of whose dimensions is time."""

    curves: Curves
    preparation: Preparation
    known: xr.DataArray | None = None  # the sample's sketches, for new maps

    @classmethod
    def of(
        cls, curves: Curves, preparation: Preparation, known: xr.DataArray | None = None
    ) -> "MapsInTime | None":
        """None for other curves, and for times that give no order."""
        labels = curves.labels
        if preparation.options.fold or not is_map(curves.grid) or labels.size > _MOST_MAPS:
            return None
        times = _times(labels)
        if times is None or len(np.unique(times[np.isfinite(times)])) < len(times):
            return None
        return cls(curves, preparation, known)

    def sketcher(self, basis: Basis) -> Sketcher | None:
        """How to sketch a sample with this basis; None if it is too short to learn limits from."""
        grid, used = self.curves.grid, basis.weights > 0
        if self.curves.data.sizes[_axes(self.curves.labels).time] < FEWEST_MAPS:
            return None
        sides = [size for dim, size in grid.sizes.items() if dim != VARIABLE and size > 1]
        height, width = [1, 1, *sides][-2:]
        variance = basis.weights * (
            basis.eigenvalues @ np.where(used, basis.eigenfunctions, 0) ** 2
        )
        shape = grid.size // (height * width), height, width
        tiling = Tiling.of(shape, variance, self.curves.shape[0], basis.summed_points or 2**12)
        return Sketcher(tiling, np.arange(grid.size, dtype=np.int32), used)

    def labelled(self, sketcher: Sketcher, sketches: np.ndarray) -> xr.DataArray:
        """(features, maps) sketches of the prepared values, with what the steps hid put back."""
        provenance, features = self.curves.provenance, sketcher.tiling.split(sketches)
        if (observed := provenance.per_curve.get("share_observed")) is not None:
            features.missing[:] = np.rint((1 - observed.ravel()) * sketcher.used.sum())
        # A map that is sent again has another day's climatology taken from it.
        options = self.preparation.options
        for step in self.preparation.steps:
            if isinstance(step, Anomalies) and not options.by and options.transform in _ADDITIVE:
                features.probes[:] += step.subtracted(self.curves, sketcher.probe_points)
        for mask in provenance.masked.values():
            sketches[:, mask.ravel()] = np.nan
        labels = self.curves.labels
        values = sketches.reshape(len(sketches), *labels.shape)
        return xr.DataArray(values, labels.coords, (SKETCH, *labels.dims))

    def fit_order(self, sketcher: Sketcher, sketches: xr.DataArray) -> MapOrder | None:
        """Learn the limits from the sample's sketches. None if too few of its maps differ."""
        values, times = _as_series(sketches)
        rising, n_cells = np.argsort(times), int(sketcher.used.sum())
        limits = BreakLimits.fit(
            sketcher.tiling, self._base_period(), values[..., rising], times[rising], n_cells
        )
        return MapOrder(sketcher, limits, Blame()) if limits else None

    def _base_period(self) -> BasePeriod:
        for step in self.preparation.steps:
            if isinstance(step, Anomalies) and step.base is not None:
                days = np.unique(days_since_1970(step.base.times))
                n_years = max(float(len(days) * np.median(np.diff(days))) / 365, 2)
                return BasePeriod(float(days[0]), float(days[-1]), n_years)
        return BasePeriod()


def suspect_variables(
    order: MapOrder, sketches: xr.DataArray, known: xr.DataArray | None = None
) -> dict[str, np.ndarray]:
    """The result's variables for some maps. ``known`` is the ``map_sketch`` of maps around them."""
    values, times = _as_series(sketches)
    n_maps = len(times)
    if known is not None and (around := _around(order, sketches, known)) is not None:
        values, times = map(_joined, (values, times), _as_series(around))
    by_series = [order.reasons(each, times)[:n_maps] for each in values.swapaxes(0, 1)]
    labels = sketches.isel({SKETCH: 0})
    time_last = labels.transpose(..., _axes(labels).time)
    reasons = time_last.copy(data=np.reshape(by_series, time_last.shape)).transpose(*labels.dims)
    return {
        "suspect": reasons.values > 0,
        "suspect_reason": reasons.values,
        "map_sketch": sketches.values,
    }


def _joined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.concatenate([one, other], axis=-1)


def _around(order: MapOrder, new: xr.DataArray, known: xr.DataArray) -> xr.DataArray | None:
    """Those known maps that bear on the new ones, and are not replaced by them.

    None if they are of other series, or their times cannot be compared.
    """
    axes, known_axes = _axes(new), _axes(known)
    if axes.times(new) is None or known_axes.times(known) is None:
        return None
    calendars = {axes.calendar, known_axes.calendar}
    if len(calendars) > 1 and not calendars <= _GREGORIAN:
        return None
    series = [dim for dim in new.dims if dim != axes.time]
    if {*series} != {*known.dims} - {known_axes.time}:
        return None
    if not all(same_values(new[dim].values, known[dim].values) for dim in series):
        return None
    new_times, times = np.sort(_as_series(new)[1]), _times(known)
    assert times is not None
    after = new_times.searchsorted(times)
    apart = np.abs(new_times.take([after - 1, after], mode="clip") - times).min(axis=0)
    # A day may be stamped at its start in one archive, and at noon in another.
    apart[apart < order.limits.lags[0] / 2] = np.inf
    is_near = apart <= max(2 * order.reach, apart.min() + order.reach)
    near = known.isel({str(known_axes.time): np.flatnonzero(is_near & np.isfinite(apart))})
    return near.transpose(*series, ...) if near.size else None


def _as_series(sketches: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """(features, series, times) values, and the times."""
    values, times = sketches.transpose(SKETCH, ..., _axes(sketches).time).values, _times(sketches)
    assert times is not None
    return values.reshape(len(values), math.prod(values.shape[1:-1]), len(times)), times


def _axes(labels: xr.DataArray) -> Axes:
    """These are labels of maps, so any usual name of time will do."""
    axes = Axes.of(labels)
    return replace(axes, time=axes.time or next(filter(is_time_name, map(str, labels.dims)), None))


def _times(labels: xr.DataArray) -> np.ndarray | None:
    """Days since 1970, or else the numbers that stand for time, or else positions."""
    axes = _axes(labels)
    if axes.time is None:
        return None
    time = axes.times(labels)
    return days_since_1970(labels[axes.time] if time is None else time)
