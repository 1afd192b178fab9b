"""From the stages' arrays to a labelled result, and back."""

import itertools
import math
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from rhd_dask import __version__
from rhd_dask.curves.shaping import Curves
from rhd_dask.errors import InputError
from rhd_dask.results.layout import (
    ALONG,
    COMPONENT,
    CURVES,
    FORMAT_VERSION,
    LEVEL,
    SOFTWARE,
    VARIABLES,
)
from rhd_dask.stages.depth.directions import Directions
from rhd_dask.stages.fpca.basis import Basis
from rhd_dask.stages.fpca.scores import Status
from rhd_dask.stages.outliers.paper import PaperRule
from rhd_dask.stages.pipeline import Model, PerCurve
from rhd_dask.stages.stripes import run_chunks
from rhd_dask.stages.tasks import Lazy, active_client, fetch, graph_of

IN_MEMORY_BYTES = 2**27
"""Per-curve results beyond this size stay on the cluster, as Dask arrays."""

_CHUNK_CURVES = 2**19
_POINTERS = ("bounds", "climatology", "coordinates", "grid_mapping", "actual_range")


def label(curves: Curves, model: Model, per_curve: PerCurve, attrs: dict[str, Any]) -> xr.Dataset:
    """The result as ``docs/results.md`` describes it."""
    basis, data = model.basis, curves.data
    sizes = {LEVEL: len(model.median), COMPONENT: len(basis.eigenvalues)}
    values = {**_per_curve_arrays(curves, per_curve, sizes), **_model_arrays(model)}
    own = {CURVES: curves.dims, ALONG: curves.along}
    variables = {}
    for name, spec in VARIABLES.items():
        if name in values:
            array, dims = values[name], (*spec.dims[:-1], *own.get(spec.dims[-1], spec.dims[-1:]))
            if spec.dims[-1] == ALONG:
                array = array.reshape(*array.shape[:-1], *data.shape[len(curves.dims) :])
            described = {"long_name": spec.long_name, **spec.attrs}
            if spec.in_data_units and "units" in data.attrs:
                described["units"] = str(data.attrs["units"])
            variables[name] = xr.Variable(dims, array, described)
    coords = {
        **{name: _plain(coordinate.variable) for name, coordinate in data.coords.items()},
        LEVEL: (LEVEL, model.directions.quantile_levels, {"long_name": "quantile level u"}),
        COMPONENT: (COMPONENT, np.arange(1, sizes[COMPONENT] + 1), {"long_name": "component"}),
    }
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
        "along": ",".join(curves.along),
        "n_components": sizes[COMPONENT],
        "n_directions_drawn": len(model.directions.drawn),
        "solver": basis.solver,
        "total_variance": basis.total_variance,
        "n_sample": basis.n_used,
        **{f"n_{status.name.lower()}": int(per_curve.tallies[status]) for status in Status},
    }
    return result


def _plain(coordinate: xr.Variable) -> xr.Variable:
    """A coordinate without the input's packing, codecs, chunks or references to other variables."""
    values = coordinate.values
    if values.dtype == object and not all(
        isinstance(v, str) or hasattr(v, "calendar") for v in values.flat
    ):
        typed = np.array(values.tolist()) if all(np.isscalar(v) for v in values.flat) else values
        values = typed if typed.dtype != object else np.vectorize(str, [object])(values)
    attrs = {
        key: value
        for key, value in coordinate.attrs.items()
        if key not in _POINTERS and isinstance(value, str | int | float | np.number)
    }
    return xr.Variable(coordinate.dims, values, attrs)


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
    fetched = iter(fetch([part for parts in per_curve.parts.values() for part in parts]))
    return {
        name: np.concatenate([next(fetched) for _ in parts], -1).reshape(*leading[name], *shape)
        for name, parts in per_curve.parts.items()
    }


def _lazy(
    parts: list[Lazy], sizes: list[int], leading: list[int], shape: tuple[int, ...], dtype: type
) -> da.Array:
    delayed = [Delayed(part.key, graph_of([part])) for part in parts]
    blocks = [da.from_delayed(d, (*leading, n), dtype) for d, n in zip(delayed, sizes, strict=True)]
    chunks = run_chunks(shape, _CHUNK_CURVES)
    runs = tuple(math.prod(block) for block in itertools.product(*chunks))
    flat = da.concatenate(blocks, axis=-1).rechunk({-1: runs}, method="tasks")
    return flat.reshape(*leading, *shape).rechunk((*leading, *chunks), method="tasks")


def _model_arrays(model: Model) -> dict[str, np.ndarray]:
    basis, directions, rule = model.basis, model.directions, model.rule
    nested = directions.nested

    def per_draw(values: np.ndarray, fill: float) -> np.ndarray:
        out = np.full((*values.shape[:-1], len(directions.drawn)), fill, values.dtype)
        out[..., nested.drawn_as] = values
        return out

    return {
        "eigenvalue": basis.eigenvalues,
        "explained_variance_ratio": basis.eigenvalues / basis.total_variance,
        "eigenfunction": basis.eigenfunctions,
        "mean_curve": basis.mean,
        "weights": basis.weights,
        "median_curve": model.median,
        "directions": directions.drawn,
        "regularization": directions.regularization,
        "factor": rule.factor[nested.position],
        "lower_quartile": per_draw(rule.quartiles[0], np.nan),
        "upper_quartile": per_draw(rule.quartiles[1], np.nan),
        "fence_direction": per_draw(rule.attained[nested.position], False),
        "least_depth": rule.least_count[nested.position] / basis.n_used,
    }


def stored_model(result: xr.Dataset) -> Model:
    """What the fit learned, from a result."""
    along = result["mean_curve"].dims

    def read(name: str) -> np.ndarray:
        dims = VARIABLES[name].dims
        order = (*dims[:-1], *along) if dims[-1] == ALONG else dims
        values = result[name].variable.transpose(*order).values
        return values.reshape(*values.shape[: len(dims) - 1], -1)

    attrs = result.attrs
    if read("directions").shape != (attrs["n_directions_drawn"], attrs["n_components"]):
        raise InputError(
            "The result has been cut along its directions or components. Pass it whole."
        )
    basis = Basis(
        read("weights"),
        read("mean_curve"),
        read("eigenvalue"),
        read("eigenfunction"),
        attrs["total_variance"],
        int(attrs["n_sample"]),
        attrs["solver"],
    )
    directions = Directions(
        read("directions"), basis.eigenvalues, read("regularization"), result[LEVEL].values
    )
    nested = directions.nested
    rising = nested.rising
    rule = PaperRule(
        np.array([read("lower_quartile"), read("upper_quartile")])[:, nested.drawn_as],
        read("fence_direction")[rising][:, nested.drawn_as],
        np.rint(read("least_depth")[rising] * basis.n_used),
        read("factor")[rising],
    )
    return Model(basis, directions, rule, read("median_curve"))
