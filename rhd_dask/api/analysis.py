"""``analyze`` and ``score``."""

import json
import math
import os
from contextlib import nullcontext
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from rhd_dask.api.signatures import with_options
from rhd_dask.api.sources import Shaped, Source, open_source, shape_new_data, shape_sample
from rhd_dask.curves.shaping import Curves
from rhd_dask.curves.weights import default_weights, given_weights, variable_scales
from rhd_dask.errors import InputError
from rhd_dask.log import stage
from rhd_dask.options import InputOptions, MethodOptions, PreparationOptions, split_options
from rhd_dask.results.extremes import names_of, pick
from rhd_dask.results.labelling import IN_MEMORY_BYTES, label, plain_coordinate
from rhd_dask.results.layout import (
    COMPONENT,
    LEVEL,
    check_result,
    curve_dims,
    free_name,
    with_free_names,
    with_level_dimension,
)
from rhd_dask.results.model import stored_model
from rhd_dask.results.store import open_result
from rhd_dask.stages import pipeline
from rhd_dask.stages.fpca.basis import Weigh
from rhd_dask.stages.fpca.scores import Status
from rhd_dask.stages.memory import Memory
from rhd_dask.stages.plan import Resources, make_plan
from rhd_dask.stages.stripes import Matrix, Stripes
from rhd_dask.stages.tasks import running

_GROUPS = MethodOptions, InputOptions, PreparationOptions


@with_options(*_GROUPS)
def analyze(
    data: Any, *, directions: Any = None, weights: Any = None, **options: Any
) -> xr.Dataset:
    """Rank curves by regularized halfspace depth, and flag the outliers.

    The depth of a curve x is the least, over the accepted directions a, of the share of curves
    whose projection on a is at least that of x (Yeon, Dai and Lopez-Pintado 2025, Algorithm 1).
    The active Dask client is used, or else this process's threads. No task holds all the curves.

    >>> import numpy as np, rhd_dask
    >>> curves = np.random.default_rng(0).normal(size=(200, 30)).cumsum(axis=1)
    >>> curves[7] += 60
    >>> result = rhd_dask.analyze(curves, factor=3)
    >>> np.flatnonzero(result.outlier).tolist()
    [7]

    Returns:
        A Dataset with ``depth``, ``depth_rank`` and ``outlier`` on the input's own dimensions, and
        the fitted model. Large results of Dask-backed data stay on the active cluster.

    Raises:
        InputError: The data or an option cannot be used.

    Args:
        data: A DataArray or Dataset (NumPy- or Dask-backed), an (n, p) array or DataFrame; or
            one or more paths, globs, folders or URLs.
        directions: (M, J) coefficients to use in place of the random draw.
        weights: One weight per point of a curve, for the inner product; 0 leaves a point out.
    """
    return analyze_remembering(data, options, Memory(), directions, weights)


def analyze_remembering(
    data: Any, options: dict[str, Any], memory: Memory, directions: Any = None, weights: Any = None
) -> xr.Dataset:
    method, reading, preparation = split_options(options, *_GROUPS)
    given = _given_directions(directions, method)
    source = open_source(data, reading)
    with running(source.array.size):
        rehearsed = (
            shape_sample(source, reading, preparation, True) if source.array.chunks else None
        )
        if rehearsed:  # refuse what cannot fit before any data is read
            _matrix(
                rehearsed.curves, *_limits(rehearsed.curves, method, given), Resources.available()
            )
        with stage("Preparation") if preparation.model_fields_set else nullcontext():
            shaped = shape_sample(source, reading, preparation)
        curves, weigh = _weighing(shaped.curves, weights)
        matrix = _matrix(curves, *_limits(curves, method, given), Resources.available())
        model, per_curve = pipeline.fit(matrix, weigh, method, given, memory)
        settings = _settings(method, model, given is not None, weights is not None)
        result = label(curves, model, per_curve, {"kind": "sample", **shaped.attrs, **settings})
        return _with_preparation(result, shaped)


def describe_plan(source: Source, resources: Resources, **options: Any) -> str:
    """What ``analyze`` would do with these resources. Refuses what it would refuse at once."""
    method, reading, preparation = split_options(options, *_GROUPS)
    curves = shape_sample(source, reading, preparation, rehearse=True).curves
    n_components, n_directions = _limits(curves, method, None)
    plan = _matrix(curves, n_components, n_directions, resources).plan
    n, p = curves.shape
    n_blocks, n_spans = math.ceil(n / plan.block_rows), len(plan.spans(n_directions))
    side = "points" if plan.transposed else "curves"
    return (
        f"Curves      {n:,} ({', '.join(curves.dims)}) of {p:,} points ({', '.join(curves.along)})"
        f", {curves.data.dtype}, {format_bytes(curves.data.nbytes)}\n"
        f"Solver      {plan.solver} SVD over stripes of {side}, about "
        f"{format_bytes(plan.stripe_bytes)} each; up to {n_components} components\n"
        f"Tiles       {n_spans} x {n_blocks}, each up to {math.ceil(n_directions / n_spans):,} "
        f"directions x {math.ceil(n / n_blocks):,} curves\n"
        f"Memory      up to {format_bytes(plan.task_bytes)} per task, of "
        f"{format_bytes(resources.memory_per_thread)} for each of {resources.threads} threads"
    )


@with_options(InputOptions, PreparationOptions)
def score(result: Any, new_data: Any, **options: Any) -> xr.Dataset:
    """Depth, rank and flags of new curves against the sample in a result. Nothing is refitted.

    A new curve does not count itself, so its depth can be 0. Its rank is the one that its depth
    has in the sample. A curve of the sample gets its stored values again. The sample's
    preparation is applied; of its options only ``time_range`` and ``fill_values`` may differ.

    Returns:
        A Dataset laid out as that of ``analyze``, on the new curves' dimensions.

    Args:
        result: What ``analyze`` returned, or the path of a stored result.
        new_data: Curves on the sample's grid, in any form that ``analyze`` takes.
    """
    reading, preparation = split_options(options, InputOptions, PreparationOptions)
    result = as_sample(result)
    folded = "fold" in json.loads(result.attrs["preparation"])
    if not folded and not {*map(free_name, reading.along or ())} <= {*result["mean_curve"].dims}:
        raise InputError(f"The stored curves run along {result.attrs['along']}. Leave along out.")
    source = open_source(new_data, reading, result)
    with running(source.array.size + result["scores"].size):
        return score_shaped(result, shape_new_data(source, preparation, result))


def matrix_for(sample: xr.Dataset, curves: Curves) -> Matrix:
    """New curves, with a plan that suits them and the sample."""
    n_directions, n_components = (sample.sizes[dim] for dim in ("direction", COMPONENT))
    shape = max(curves.shape[0], sample["status"].size), curves.shape[1]
    return _matrix(curves, n_components, n_directions, Resources.available(), shape)


def score_shaped(sample: xr.Dataset, shaped: Shaped) -> xr.Dataset:
    """Call it within ``running``."""
    curves, model = shaped.curves, stored_model(sample)
    matrix = matrix_for(sample, curves)

    def stored(name: str, last: str) -> Stripes:
        variable = sample[name].variable.transpose(*curve_dims(sample), last)
        return Matrix(variable.data, variable.ndim - 1, matrix.plan).rows

    per_curve = pipeline.score(matrix, model, stored("scores", COMPONENT), stored("depth", LEVEL))
    scored = label(curves, model, per_curve, {**sample.attrs, "kind": "scored", **shaped.attrs})
    return _with_preparation(scored, shaped)


def _with_preparation(result: xr.Dataset, shaped: Shaped) -> xr.Dataset:
    """Add what the preparation learned and left out, and apply its policy on gaps."""
    if result.attrs["n_has_gaps"] and json.loads(result.attrs["preparation"]).get("gaps") == "fail":
        first = np.argmax(result["status"].values.reshape(1, -1) == Status.HAS_GAPS, axis=1)
        raise InputError(
            f"{result.attrs['n_has_gaps']:,} curves have gaps, the first at "
            f"{names_of(result, pick(result, first))[0]}. Pass gaps omit or interpolate."
        )
    for reason, mask in shaped.masked.items():
        status = result["status"].variable
        result["status"] = status.copy(data=np.where(mask, np.int8(reason), status.data))
        result.attrs[f"n_{reason.name.lower()}"] = int(mask.sum())
        result.attrs["n_all_missing"] -= int(mask.sum())
    for name, array in shaped.learned.items():
        own = array.dims[-1]
        values = (
            array.data
            if result["status"].chunks or array.nbytes > IN_MEMORY_BYTES
            else array.values
        )
        attrs = {"long_name": f"{name} that was subtracted"}
        result[name] = xr.Variable(array.dims, values, attrs, {"write_empty_chunks": True})
        result.coords[own] = plain_coordinate(array[own].variable)
    return result


def as_result(result: Any) -> xr.Dataset:
    """A checked result, from one or from its path."""
    if isinstance(result, str | os.PathLike):
        return open_result(result)
    check_result(result)
    return with_level_dimension(result)


def as_sample(result: Any) -> xr.Dataset:
    """A result that holds the sample which it was fitted to."""
    result = as_result(result)
    if result.attrs["kind"] != "sample":
        raise InputError(
            "This result holds scored curves, not the sample that they were scored against. "
            "Pass the result of analyze or `rhd run`."
        )
    return result


def _given_directions(directions: Any, method: MethodOptions) -> np.ndarray | None:
    if directions is None:
        return None
    if isinstance(directions, xr.DataArray) and COMPONENT in directions.dims:
        directions = directions.transpose(..., COMPONENT)
    try:
        given = np.array(directions, float, order="C")
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.ndim != 2 or not given.size:
        raise InputError(
            "directions must be an (M, J) array of coefficients. For the number of random "
            "directions, use n_directions."
        )
    lengths = np.linalg.norm(given, axis=1, keepdims=True)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError("Every row of directions must be finite and not zero.")
    implied = {"n_directions": len(given), "n_components": given.shape[1]}
    for name in method.model_fields_set & {*implied, "variance_fraction"}:
        if getattr(method, name) != implied.get(name):
            raise InputError(
                f"{name}={getattr(method, name)} contradicts directions, of shape {given.shape}. "
                f"Leave {name} out."
            )
    # Unit vectors keep their bits, so that a result's own directions reproduce it.
    return np.where(np.abs(lengths - 1) < 1e-12, given, given / lengths)


def _weighing(curves: Curves, weights: Any) -> tuple[Curves, Weigh]:
    grid, values = curves.grid, None
    if weights is not None:
        named = with_free_names(weights) if isinstance(weights, xr.DataArray) else weights
        values = given_weights(named, grid)
        if not values.all():
            curves = Curves(curves.data.where(xr.Variable(curves.along, values > 0)), curves.along)

    def weigh(present: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plain = default_weights(grid, present) if values is None else values.ravel()
        scales = variable_scales(grid, plain, variances)
        return plain * scales**2, scales

    return curves, weigh


def _limits(curves: Curves, method: MethodOptions, given: np.ndarray | None) -> tuple[int, int]:
    """The most components and directions that a run can come to."""
    n, p = curves.shape
    asked = method.n_components if given is None else given.shape[1]
    if asked is not None and n > 2 and asked > min(n - 1, p):
        raise InputError(
            f"{asked:,} components were asked for, but {n:,} curves of {p:,} points have rank "
            f"{min(n - 1, p):,} at most. Ask for fewer."
        )
    return asked or min(20, n, p), method.n_directions if given is None else len(given)


def _matrix(
    curves: Curves,
    n_components: int,
    n_directions: int,
    resources: Resources,
    shape: tuple[int, int] | None = None,
) -> Matrix:
    array = curves.data.data
    chunk_bytes = math.prod(array.chunksize) * array.dtype.itemsize if curves.data.chunks else 0
    plan = make_plan(shape or curves.shape, n_components, n_directions, chunk_bytes, resources)
    return Matrix(array, len(curves.dims), plan)


def _settings(
    method: MethodOptions, model: pipeline.Model, own_directions: bool, own_weights: bool
) -> dict[str, Any]:
    settings = method.model_dump(exclude_none=True, exclude={"regularization"})
    return {
        **settings,
        "quantile_levels": model.directions.quantile_levels.tolist(),
        "n_directions": len(model.directions.drawn) if own_directions else method.n_directions,
        "directions": "given" if own_directions else "drawn",
        "weights": "given" if own_weights else "default",
    }
