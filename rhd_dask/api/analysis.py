"""``analyze`` and ``score``."""

import math
import os
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from rhd_dask.api.signatures import with_options
from rhd_dask.api.sources import Source, open_source
from rhd_dask.curves.shaping import Curves, as_curves, onto_grid
from rhd_dask.curves.weights import default_weights, given_weights
from rhd_dask.errors import InputError
from rhd_dask.options import InputOptions, MethodOptions, split_options
from rhd_dask.results.labelling import label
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
from rhd_dask.stages.plan import Resources, make_plan
from rhd_dask.stages.stripes import Matrix, Stripes
from rhd_dask.stages.tasks import running


@with_options(MethodOptions, InputOptions)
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
        data: A DataArray or Dataset (NumPy- or Dask-backed), an (n, p) array or DataFrame, or a
            path.
        directions: (M, J) coefficients to use in place of the random draw.
        weights: One weight per point of a curve, for the inner product; 0 leaves a point out.
    """
    method, reading = split_options(options, MethodOptions, InputOptions)
    given = _given_directions(directions, method)
    source = open_source(data, reading)
    curves, weigh = _weighing(_as_curves(source, reading), weights)
    matrix = _matrix(curves, *_limits(curves, method, given), Resources.available())
    with running(curves.shape):
        model, per_curve = pipeline.fit(matrix, weigh, method, given)
        settings = _settings(method, model, given is not None, weights is not None)
        return label(curves, model, per_curve, {"kind": "sample", **source.attrs, **settings})


def describe_plan(source: Source, resources: Resources, **options: Any) -> str:
    """What ``analyze`` would do with these resources. Refuses what it would refuse at once."""
    method, reading = split_options(options, MethodOptions, InputOptions)
    curves = _as_curves(source, reading)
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


def _as_curves(source: Source, reading: InputOptions) -> Curves:
    return as_curves(source.array, [free_name(dim) for dim in reading.along or ()])


@with_options(InputOptions)
def score(result: Any, new_data: Any, **options: Any) -> xr.Dataset:
    """Depth, rank and flags of new curves against the sample in a result. Nothing is refitted.

    A new curve does not count itself, so its depth can be 0. Its rank is the one that its depth
    has in the sample. A curve of the sample gets its stored values again.

    Returns:
        A Dataset laid out as that of ``analyze``, on the new curves' dimensions.

    Args:
        result: What ``analyze`` returned, or the path of a stored result.
        new_data: Curves on the sample's grid, in any form that ``analyze`` takes.
    """
    (reading,) = split_options(options, InputOptions)
    result = as_sample(result)
    if reading.along and {*map(free_name, reading.along)} != {*result["mean_curve"].dims}:
        raise InputError(f"The stored curves run along {result.attrs['along']}. Leave along out.")
    source = open_source(new_data, reading, result)
    curves = onto_grid(source.array, result["mean_curve"])
    model = stored_model(result)
    n_directions, n_components = model.directions.drawn.shape
    shape = max(curves.shape[0], result["status"].size), curves.shape[1]
    matrix = _matrix(curves, n_components, n_directions, Resources.available(), shape)

    def stored(name: str, last: str) -> Stripes:
        variable = result[name].variable.transpose(*curve_dims(result), last)
        return Matrix(variable.data, variable.ndim - 1, matrix.plan).rows

    with running(shape):
        sample = stored("scores", COMPONENT), stored("depth", LEVEL)
        per_curve = pipeline.score(matrix, model, *sample)
        return label(curves, model, per_curve, {**result.attrs, "kind": "scored", **source.attrs})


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
    grid = curves.grid
    if weights is None:
        return curves, lambda present, _: default_weights(grid, present)
    named = with_free_names(weights) if isinstance(weights, xr.DataArray) else weights
    values = given_weights(named, grid)
    if not values.all():
        curves = Curves(curves.data.where(xr.Variable(curves.along, values > 0)), curves.along)
    return curves, lambda *_: values.ravel()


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
