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
from rhd_dask.sequence.base_period import BasePeriod
from rhd_dask.sequence.breaks import FEWEST_MAPS, BreakLimits
from rhd_dask.sequence.echoes import find_echoes
from rhd_dask.sequence.order import MapOrder
from rhd_dask.sequence.sketch import Sketcher, Tiling
from rhd_dask.sequence.suspects import Blame

_MOST_MAPS = 2**20  # the client holds their sketches
_GREGORIAN = {"standard", "gregorian", "proleptic_gregorian"}
_YEARS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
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
        axes = with_any_time(curves.axes, labels)
        if preparation.options.fold or axes.time not in labels.dims or labels.size > _MOST_MAPS:
            return None
        times = _times(labels, axes)
        if not is_map(curves.grid, axes) or len(np.unique(times[np.isfinite(times)])) < len(times):
            return None
        return cls(curves, preparation, known)

    def sketcher(self, basis: Basis) -> Sketcher | None:
        """How to sketch a sample with this basis; None if it is too short to learn limits from."""
        grid, used = self.curves.grid, basis.weights > 0
        if self.curves.data.sizes[self._axes.time] < FEWEST_MAPS:
            return None
        sides = [size for dim, size in grid.sizes.items() if dim != VARIABLE and size > 1]
        height, width = [1, 1, *sides][-2:]
        pairs = zip(basis.eigenvalues, basis.eigenfunctions, strict=True)  # no copy of the basis
        variance = np.where(used, basis.weights * sum(value * own**2 for value, own in pairs), 0)
        shape = grid.size // (height * width), height, width
        tiling = Tiling.of(shape, variance, self.curves.shape[0], basis.summed_points or 2**12)
        return Sketcher(tiling, np.arange(grid.size, dtype=np.int32), used)

    def fit(
        self, sketcher: Sketcher, sketches: np.ndarray
    ) -> tuple[MapOrder | None, dict[str, np.ndarray]]:
        """Learn from the sample's (features, maps) sketches, and judge them.

        There is neither a model nor a verdict if too few of its maps differ.
        """
        labelled = self._labelled(sketcher, sketches)
        if not (order := self._fit_order(sketcher, labelled)):
            return None, {}
        variables = suspect_variables(order, labelled, self._axes)
        if (seasons := self._seasons()) is None:
            return order, variables
        values, times = _as_series(labelled, self._axes)
        values, rising = values[:, 0], np.argsort(times)
        series = values[:, rising], times[rising], seasons[rising], variables["suspect"][rising]
        if not (found := find_echoes(order.limits, *series)):
            return order, variables
        echoes, causes = found[0], rising[found[1]]
        labelled = labelled.copy(data=echoes.removed(values, seasons))
        labelled[:, causes] = values[:, causes]
        order = replace(self._fit_order(sketcher, labelled) or order, echoes=echoes)
        return order, suspect_variables(order, labelled, self._axes)

    def judge(self, order: MapOrder, sketches: np.ndarray) -> dict[str, np.ndarray]:
        """The result's variables, from the (features, maps) sketches of new maps."""
        labelled = self._labelled(order.sketcher, sketches)
        if order.echoes and (seasons := self._seasons()) is not None:
            labelled = labelled.copy(data=order.echoes.removed(labelled.values, seasons))
        return suspect_variables(order, labelled, self._axes, self.known)

    @property
    def _axes(self) -> Axes:
        return with_any_time(self.curves.axes, self.curves.labels)

    @property
    def _anomalies(self) -> Anomalies | None:
        return next((s for s in self.preparation.steps if isinstance(s, Anomalies)), None)

    @property
    def _subtraction(self) -> Anomalies | None:
        """That step, if the prepared values are those that it left."""
        options = self.preparation.options
        return self._anomalies if not options.by and options.transform in _ADDITIVE else None

    def _seasons(self) -> np.ndarray | None:
        """Each map's place in the climatology. None unless they are one series of anomalies."""
        step = self._subtraction
        return step.seasons(self.curves) if step and self.curves.labels.ndim == 1 else None

    def _labelled(self, sketcher: Sketcher, sketches: np.ndarray) -> xr.DataArray:
        """The sketches of the prepared values, with what the steps hid put back."""
        provenance, features = self.curves.provenance, sketcher.tiling.split(sketches)
        if (observed := provenance.per_curve.get("share_observed")) is not None:
            features.missing[:] = np.rint((1 - observed.ravel()) * sketcher.used.sum())
        # A map that is sent again has another day's climatology taken from it.
        if step := self._subtraction:
            features.probes[:] += step.subtracted(self.curves, sketcher.probe_points)
        for mask in provenance.masked.values():
            sketches[:, mask.ravel()] = np.nan
        labels = self.curves.labels
        values = sketches.reshape(len(sketches), *labels.shape)
        return xr.DataArray(values, labels.coords, (SKETCH, *labels.dims))

    def _fit_order(self, sketcher: Sketcher, sketches: xr.DataArray) -> MapOrder | None:
        values, times = _as_series(sketches, self._axes)
        rising, n_cells = np.argsort(times), int(sketcher.used.sum())
        limits = BreakLimits.fit(
            sketcher.tiling, self._base_period(), values[..., rising], times[rising], n_cells
        )
        return MapOrder(sketcher, limits, Blame()) if limits else None

    def _base_period(self) -> BasePeriod:
        if not (step := self._anomalies) or step.base is None:
            return BasePeriod()
        days = np.unique(days_since_1970(step.base.times))
        year = _YEARS.get(self._axes.calendar or "", 365.25)
        return BasePeriod.of(days, year, step.window_days or 0)


def suspect_variables(
    order: MapOrder, sketches: xr.DataArray, axes: Axes, known: xr.DataArray | None = None
) -> dict[str, np.ndarray]:
    """The result's variables for some maps. ``known`` is the ``map_sketch`` of maps around them."""
    values, times = _as_series(sketches, axes)
    n_maps = len(times)
    if known is not None and (around := _around(order, sketches, axes, known)) is not None:
        values, times = map(_joined, (values, times), around)
    by_series = [order.reasons(each, times)[:n_maps] for each in values.swapaxes(0, 1)]
    labels = sketches.isel({SKETCH: 0})
    time_last = labels.transpose(..., axes.time)
    reasons = time_last.copy(data=np.reshape(by_series, time_last.shape)).transpose(*labels.dims)
    return {
        "suspect": reasons.values > 0,
        "suspect_reason": reasons.values,
        "map_sketch": sketches.values,
    }


def _joined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.concatenate([one, other], axis=-1)


def _around(
    order: MapOrder, new: xr.DataArray, axes: Axes, known: xr.DataArray
) -> tuple[np.ndarray, np.ndarray] | None:
    """As series, those known maps that bear on the new ones, and are not replaced by them.

    None if they are of other series, or their times cannot be compared.
    """
    known_axes = with_any_time(Axes.of(known), known)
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
    new_times, times = np.sort(_times(new, axes)), _times(known, known_axes)
    after = new_times.searchsorted(times)
    apart = np.abs(new_times.take([after - 1, after], mode="clip") - times).min(axis=0)
    # A day may be stamped at its start in one archive, and at noon in another.
    apart[apart < order.limits.lags[0] / 2] = np.inf
    is_near = apart <= max(2 * order.reach, apart.min() + order.reach)
    near = known.isel({str(known_axes.time): np.flatnonzero(is_near & np.isfinite(apart))})
    return _as_series(near.transpose(*series, ...), known_axes) if near.size else None


def _as_series(sketches: xr.DataArray, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
    """(features, series, times) values, and the times."""
    values, times = sketches.transpose(SKETCH, ..., axes.time).values, _times(sketches, axes)
    return values.reshape(len(values), math.prod(values.shape[1:-1]), len(times)), times


def with_any_time(axes: Axes, labels: xr.DataArray) -> Axes:
    """The axes of the labels of maps, for which any usual name of time will do."""
    return replace(axes, time=axes.time or next(filter(is_time_name, map(str, labels.dims)), None))


def _times(labels: xr.DataArray, axes: Axes) -> np.ndarray:
    """Days since 1970, or else the numbers that stand for time, or else positions."""
    time = axes.times(labels)
    return days_since_1970(labels[axes.time] if time is None else time)
