"""From the stages' arrays to a labelled result."""

import math
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask import __version__
from rhd_dask.curves.axes import time_dimension
from rhd_dask.curves.shaping import Curves
from rhd_dask.results.layout import (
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
from rhd_dask.results.model import model_arrays
from rhd_dask.stages.chunking import run_chunks, run_sizes
from rhd_dask.stages.fpca.scores import Status
from rhd_dask.stages.outliers.bulk import TESTS, BulkRule
from rhd_dask.stages.pipeline import Model, PerCurve
from rhd_dask.stages.portrait import CENTRAL_SHARES
from rhd_dask.stages.tasks import Lazy, active_client, as_array, fetch_into

IN_MEMORY_BYTES = 2**26
"""Per-curve results beyond this size stay on the cluster, as Dask arrays."""

_CHUNK_CURVES = 2**19
_POINTERS = (
    "bounds",
    "climatology",
    "coordinates",
    "grid_mapping",
    "cell_measures",
    "actual_range",
    "valid_min",
    "valid_max",
    "_FillValue",
    "missing_value",
)


def label(curves: Curves, model: Model, per_curve: PerCurve, attrs: dict[str, Any]) -> xr.Dataset:
    """The result as ``docs/results.md`` describes it."""
    basis, data = model.basis, curves.data
    sizes = {LEVEL: len(model.directions.regularization), COMPONENT: len(basis.eigenvalues)}
    values = {**_per_curve_arrays(curves, per_curve, sizes), **model_arrays(model)}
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
    if "test_limit" in variables:
        coords[TEST] = (TEST, np.array(TESTS, object))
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
        "runs_along_time": int(time_dimension(data) in curves.along),
        "along": ",".join(curves.along),
        "n_components": sizes[COMPONENT],
        "n_directions_drawn": len(model.directions.drawn),
        "rule": "bulk" if isinstance(model.rule, BulkRule) else "paper",
        "solver": basis.solver,
        "summed_points": basis.summed_points,
        "total_variance": basis.total_variance,
        "n_sample": basis.n_used,
        **{status.tally_name: int(per_curve.tallies[status]) for status in Status},
    }
    return result


def plain_coordinate(coordinate: xr.Variable) -> xr.Variable:
    """A coordinate without the input's packing, codecs, chunks or references to other variables."""
    values = coordinate.values
    if values.dtype == object and not all(
        isinstance(v, str) or hasattr(v, "calendar") for v in values.flat
    ):
        typed = np.array(values.tolist()) if all(np.isscalar(v) for v in values.flat) else values
        values = typed if typed.dtype != object else np.vectorize(str, [object])(values)
    return xr.Variable(coordinate.dims, values, plain_attrs(coordinate.attrs))


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in attrs.items()
        if key not in _POINTERS and isinstance(value, str | int | float | np.number)
    }


def _per_curve_arrays(curves: Curves, per_curve: PerCurve, sizes: dict[str, int]) -> dict[str, Any]:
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
    fetch_into(targets, [part for parts in per_curve.parts.values() for part in parts])
    return arrays


def _lazy(
    parts: list[Lazy], sizes: list[int], leading: list[int], shape: tuple[int, ...], dtype: type
) -> da.Array:
    chunks = run_chunks(shape, _CHUNK_CURVES)
    runs = tuple(run_sizes(chunks))
    flat = as_array(parts, (*((n,) for n in leading), tuple(sizes)), dtype).rechunk(
        {-1: runs}, method="tasks"
    )
    return flat.reshape(*leading, *shape).rechunk((*leading, *chunks), method="tasks")
