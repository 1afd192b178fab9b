"""What the stages take from the labels: how the points lie, and when and where curves are."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.curves.calendars import as_years, season_keys
from rhd_dask.curves.curves import VARIABLE, Curves
from rhd_dask.curves.neighbours import find_regions, joining_dims
from rhd_dask.detect.coarse import PointLayout
from rhd_dask.detect.folds import Climatology, Timeline
from rhd_dask.detect.held_out import Structure
from rhd_dask.detect.traits import Traits
from rhd_dask.model.summary_curves import RegionPeaks
from rhd_dask.prepare.anomalies import Anomalies
from rhd_dask.prepare.common_points import CommonPoints
from rhd_dask.prepare.peers.step import CompareWithPeers
from rhd_dask.prepare.steps import Preparation


def point_layout(grid: xr.DataArray) -> PointLayout:
    """The layout of an array that has the dimensions along a curve."""
    axes = [axis for axis, dim in enumerate(grid.dims) if dim != VARIABLE and grid.sizes[dim] > 1]
    return PointLayout(grid.shape, axes, np.arange(grid.size, dtype=np.int32))


def timeline(data: xr.DataArray, dims: Sequence[str], axes: Axes) -> Timeline | None:
    """The times of the curves that ``dims`` enumerate, if one of those holds dates or years."""
    time = axes.times(data)
    if time is not None and time.ndim == 1 and axes.time in dims and holds_dates(time):
        dim, times = axes.time, as_years(time)
    elif "year" in dims and "year" in data.coords and data["year"].dtype.kind in "iu":
        dim, times = "year", data["year"].values.astype(float)
    else:
        return None
    return Timeline(times, math.prod(data.sizes[later] for later in dims[dims.index(dim) + 1 :]))


def structure_of(curves: Curves, preparation: Preparation) -> Structure:
    """How the points of some curves lie, and when the curves were observed."""
    found, traits = timeline(curves.data, curves.dims, curves.axes), _traits(curves, preparation)
    return Structure(point_layout(curves.grid), found, is_ordered=curves.is_ordered, traits=traits)


def _traits(curves: Curves, preparation: Preparation) -> Traits:
    """What the preparation has measured. Under ``by``, a length is relative to its group's."""
    flat = {name: values.ravel() for name, values in curves.provenance.per_curve.items()}
    length, reading = flat.get("recorded_length"), None
    for step in preparation.steps if length is not None else ():
        if isinstance(step, CommonPoints) and step.clock is not None:
            reading = step.clock.step / flat["recorded_length"]
        if isinstance(step, CompareWithPeers) and step.lengths is not None:
            group = np.asarray(flat["peer_group"])
            length = np.where(group, length / step.lengths[group], 1)
    of_peers = "peer_group", "peer_gain", "peer_distance", "peer_texture_distance"
    return Traits(length, reading, *map(flat.get, of_peers))


def sample_structure(curves: Curves, preparation: Preparation) -> Structure:
    """The same for a sample, with what its climatology has seen."""
    structure, options = structure_of(curves, preparation), preparation.options
    base = next((step.base for step in preparation.steps if isinstance(step, Anomalies)), None)
    if (found := structure.timeline) is None:
        return structure
    if options.detrend and not options.fold:
        structure = structure._replace(timeline=(found := replace(found, is_detrended=True)))
    if base is None:
        return structure
    seen = as_years(base.times)
    n_years = len(seen) / len(np.unique(season_keys(*base)))
    if options.fold or curves.axes.time not in curves.dims:
        middles = found.times + (options.first_month + 5) / 12 * (options.fold != "week")
        inside = (middles >= seen.min()) & (middles <= seen.max())
        return structure._replace(climatology=Climatology(found.times[inside], n_years))
    keys = season_keys(curves.data[curves.axes.time], base.season_days)
    climatology = Climatology(seen, n_years, (options.climatology_window or 1) > 1)
    return structure._replace(timeline=replace(found, seasons=keys), climatology=climatology)


def region_peaks(curves: Curves) -> RegionPeaks | None:
    """The function that finds the regions' most outlying curves, if curves have neighbours."""
    each = curves.labels
    if not joining_dims(each, curves.axes):
        return None
    return lambda rows, outlyingness: find_regions(each, curves.axes, rows, outlyingness).peak
