"""From the stages' arrays to a labelled result."""

import json
import math
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask import __version__
from rhd_dask.curves.shaping import Curves
from rhd_dask.curves.source import PreparedCurves
from rhd_dask.detect.bulk import TESTS
from rhd_dask.engine.chunking import run_chunks, run_sizes
from rhd_dask.engine.tasks import Lazy, active_client, as_array, compute_into
from rhd_dask.errors import InputError
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.model.pipeline import Model, PerCurve
from rhd_dask.model.rules import rule_attrs
from rhd_dask.model.stored import model_arrays
from rhd_dask.model.summary_curves import CENTRAL_SHARES
from rhd_dask.results.schema import (
    ALONG,
    COMPONENT,
    CURVES,
    FORMAT_VERSION,
    LEVEL,
    SHARE,
    SOFTWARE,
    TEST,
    VARIABLES,
)
from rhd_dask.results.selection import names_of, pick
from rhd_dask.results.store import plain_coordinate

IN_MEMORY_BYTES = 2**26
"""Per-curve results beyond this size stay on the cluster, as Dask arrays."""

_CHUNK_CURVES = 2**19


def label(
    prepared: PreparedCurves, model: Model, per_curve: PerCurve, attrs: dict[str, Any]
) -> xr.Dataset:
    """The result as ``docs/results.md`` describes it."""
    basis, curves, data = model.basis, prepared.curves, prepared.curves.data
    sizes = {LEVEL: len(model.directions.regularization), COMPONENT: len(basis.eigenvalues)}
    values = {
        **_per_curve_arrays(curves, per_curve, sizes),
        **model_arrays(model),
        **prepared.stored,
    }
    examples = per_curve.examples
    values["example_curve"] = np.where(basis.weights > 0, examples.curves, np.nan)
    values["example_index"] = examples.index
    values["example_is_random"] = np.arange(len(examples.index)) >= examples.n_strangest
    own = {CURVES: curves.dims, ALONG: curves.along}
    variables = {}
    for name, spec in VARIABLES.items():
        if name in values:
            array, dims = values[name], [d for dim in spec.dims for d in own.get(dim, [dim])]
            if ALONG in spec.dims:
                array = array.reshape(*array.shape[:-1], *data.shape[len(curves.dims) :])
            described = {"long_name": spec.long_name, **spec.attrs}
            if spec.in_data_units and "units" in data.attrs:
                described["units"] = str(data.attrs["units"])
            variables[name] = xr.Variable(dims, array, described)
    coords = {
        **{name: plain_coordinate(coordinate.variable) for name, coordinate in data.coords.items()},
        LEVEL: (LEVEL, model.directions.quantile_levels, {"long_name": "quantile level u"}),
        COMPONENT: (COMPONENT, np.arange(1, sizes[COMPONENT] + 1), {"long_name": "component"}),
    }
    coords[SHARE] = (SHARE, list(CENTRAL_SHARES), {"long_name": "share of the curves"})
    if "test_limit" in variables:  # format version 1 lacks the last test
        coords[TEST] = (TEST, np.array(TESTS[: len(values["test_limit"].T)], object))
    result = xr.Dataset(variables, coords)
    for variable in result.variables.values():
        # With every chunk written, a missing one proves a store incomplete.
        variable.encoding["write_empty_chunks"] = True
    result.attrs = {
        "Conventions": "CF-1.11",
        "software": SOFTWARE,
        "software_version": __version__,
        "format_version": FORMAT_VERSION,
        **attrs,
        "runs_along_time": int(curves.axes.time in curves.along),
        "along": ",".join(curves.along),
        "n_components": sizes[COMPONENT],
        "n_directions_drawn": len(model.directions.drawn),
        **rule_attrs(model.rule),
        "solver": basis.solver,
        "summed_points": basis.summed_points,
        "total_variance": basis.total_variance,
        "n_sample": basis.n_used,
        **{status.count_attr: int(per_curve.tallies[status]) for status in Status},
    }
    _require_gaps_allowed(result)
    _add_preparation(result, prepared)
    return result


def _require_gaps_allowed(result: xr.Dataset) -> None:
    if result.attrs["n_has_gaps"] and json.loads(result.attrs["preparation"]).get("gaps") == "fail":
        first = np.argmax(result["status"].values.reshape(1, -1) == Status.HAS_GAPS, axis=1)
        raise InputError(
            f"{result.attrs['n_has_gaps']:,} curves have gaps, the first at "
            f"{names_of(result, pick(result, first))[0]}. Pass gaps omit, interpolate or estimate."
        )


def _add_preparation(result: xr.Dataset, prepared: PreparedCurves) -> None:
    """Give the masked curves their reason, and add the climatology and the trend, in place."""
    for reason, mask in prepared.masked.items():
        status = result["status"].variable
        result["status"] = status.copy(data=np.where(mask, np.int8(reason), status.data))
        result.attrs[reason.count_attr] = int(mask.sum())
        result.attrs["n_all_missing"] -= int(mask.sum())
    for name, array in prepared.subtracted.items():
        stays_lazy = result["status"].chunks or array.nbytes > IN_MEMORY_BYTES
        values = array.data if stays_lazy else array.values
        attrs = {"long_name": f"{name} that was subtracted"}
        result[name] = xr.Variable(array.dims, values, attrs, {"write_empty_chunks": True})
        result.coords[array.dims[-1]] = plain_coordinate(array[array.dims[-1]].variable)


def _per_curve_arrays(curves: Curves, per_curve: PerCurve, sizes: dict[str, int]) -> dict[str, Any]:
    """The variables per curve: in memory or, where large, as Dask arrays on the cluster."""
    shape = curves.data.shape[: len(curves.dims)]
    leading = {name: [sizes[dim] for dim in VARIABLES[name].dims[:-1]] for name in per_curve.parts}
    row_bytes = sum(math.prod(n) * VARIABLES[name].dtype().nbytes for name, n in leading.items())
    on_cluster = active_client() is not None and curves.data.chunks is not None
    if on_cluster and row_bytes * math.prod(shape) > IN_MEMORY_BYTES:
        return {
            name: _lazy(parts, per_curve.sizes, leading[name], shape, VARIABLES[name].dtype)
            for name, parts in per_curve.parts.items()
        }
    arrays: dict[str, np.ndarray] = {}
    targets = []
    for name in per_curve.parts:
        arrays[name] = np.empty((*leading[name], *shape), VARIABLES[name].dtype)
        flat = arrays[name].reshape(*leading[name], -1)
        targets += np.split(flat, np.cumsum(per_curve.sizes)[:-1], axis=-1)
    compute_into(targets, [part for parts in per_curve.parts.values() for part in parts])
    return arrays


def _lazy(
    parts: list[Lazy[np.ndarray]],
    sizes: list[int],
    leading: list[int],
    shape: tuple[int, ...],
    dtype: type,
) -> da.Array:
    chunks = run_chunks(shape, _CHUNK_CURVES)
    runs = tuple(run_sizes(chunks))
    flat = as_array(parts, (*((n,) for n in leading), tuple(sizes)), dtype).rechunk(
        {-1: runs}, method="tasks"
    )
    return flat.reshape(*leading, *shape).rechunk((*leading, *chunks), method="tasks")
