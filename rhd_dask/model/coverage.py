"""Which cells of new maps have values, and judging a map on those that it has."""

import json
from dataclasses import replace
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.labels import curve_keys
from rhd_dask.curves.shaping import VARIABLE, Curves
from rhd_dask.curves.source import PreparedCurves
from rhd_dask.engine.tasks import as_array, chunks_of, literal, persist, task
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.model.stored import stored_basis
from rhd_dask.options import PreparationOptions
from rhd_dask.prepare.new_maps import MOST_MISSING, GapFiller
from rhd_dask.results.schema import along_dims, curve_dims

_TASK_VALUES = 2**20


class Coverage(NamedTuple):
    """For each new curve, how its points with values differ from the sample's."""

    missing: np.ndarray  # the number that it lacks
    on_land: np.ndarray  # the number that it has, and no curve of the sample had


def holds_maps(sample: xr.Dataset) -> bool:
    """Whether the curves of a result are fields in space."""
    grid = sample["mean_curve"]
    if sample.attrs["runs_along_time"] or "fold" in json.loads(sample.attrs["preparation"]):
        return False
    return Axes.of(grid).positions(grid) is not None or len({*grid.dims} - {VARIABLE}) > 1


def judges_gaps(sample: xr.Dataset, given: PreparationOptions) -> bool:
    """Whether new curves with gaps are judged: maps are, unless the option gaps forbids it."""
    stored = json.loads(sample.attrs["preparation"]).get("gaps")
    omit = "gaps" in given.model_fields_set and given.gaps == "omit"
    return holds_maps(sample) and stored not in ("fail", "estimate") and not omit


def coverage_of(sample: xr.Dataset, prepared: PreparedCurves) -> Coverage:
    """Read new maps once, and count."""
    curves = prepared.curves
    used = sample["weights"].variable.transpose(*curves.along).values > 0
    points = tuple(range(len(curves.dims), curves.data.ndim))
    # Anomalies are missing on land whatever the input holds; and a given weight of 0 is no land.
    raw = (prepared.unadjusted or curves).data.data
    land = ~used & (sample.attrs["weights"] == "default")
    counts = (~np.isfinite(curves.data.data) & used, np.isfinite(raw) & land)
    return Coverage(*dask.compute(*(found.sum(points, dtype=np.int32) for found in counts)))


def with_gaps_filled(
    sample: xr.Dataset, prepared: PreparedCurves, missing: np.ndarray
) -> PreparedCurves:
    """The same maps, with the gaps filled in those that lack few enough points."""
    basis, curves = stored_basis(sample), prepared.curves
    few = (missing > 0) & (missing <= MOST_MISSING * (basis.weights > 0).sum())
    rows = np.flatnonzero(few & ~_left_out_of(sample, curves))
    if not len(rows):
        return prepared
    shape = curves.data.shape[len(curves.dims) :]
    axes = [k for k, dim in enumerate(along_dims(sample)) if dim != VARIABLE]
    filler = GapFiller(basis, shape, axes)
    maps = curves.data.data.astype(float).reshape(-1, *shape)
    if isinstance(maps, da.Array):
        gappy = maps[rows].rechunk(
            (max(_TASK_VALUES // len(basis.mean), 1), *shape), method="tasks"
        )
        shared = literal(filler)
        parts = persist([task(GapFiller.fill, shared, chunk) for chunk in chunks_of(gappy)])
        filled = as_array(parts, gappy.chunks, float)
        maps[rows] = filled.rechunk((filled.chunks[0], *maps.chunks[1:]), method="tasks")
    else:
        maps[rows] = filler.fill(maps[rows])
    data = curves.data.copy(deep=False, data=maps.reshape(curves.data.shape))
    return replace(
        prepared, curves=curves.with_data(data), attrs={**prepared.attrs, "n_filled": len(rows)}
    )


def _left_out_of(sample: xr.Dataset, curves: Curves) -> np.ndarray:
    """Which maps the sample has left out for their gaps. Scored again, they keep that verdict."""
    dims = curve_dims(sample)
    labelled = {*dims} == {*curves.dims} and all(dim in sample.coords for dim in dims)
    if not (labelled and sample.attrs["n_has_gaps"]):
        return np.array(False)
    left_out = curve_keys(sample, dims)[sample["status"].values == Status.HAS_GAPS]
    return np.isin(curve_keys(curves.data, curves.dims), left_out)
