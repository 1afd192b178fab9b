"""``analyze`` and ``score``."""

import json
from contextlib import nullcontext
from typing import Any

import xarray as xr

from rhd_dask.api.arguments import as_sample, given_directions, weighing
from rhd_dask.api.planning import (
    matrix_for,
    planned_matrix,
    trial_of_scores,
    trials_for,
    upper_limits,
)
from rhd_dask.api.signatures import with_options
from rhd_dask.api.sources import (
    Shaped,
    open_source,
    shape_new_data,
    shape_sample,
    with_preparation,
)
from rhd_dask.curves.shaping import Curves
from rhd_dask.errors import InputError
from rhd_dask.log import stage
from rhd_dask.options import (
    ANALYSIS_OPTIONS,
    InputOptions,
    MethodOptions,
    PreparationOptions,
    split_options,
)
from rhd_dask.results.labelling import label
from rhd_dask.results.layout import (
    COMPONENT,
    LEVEL,
    curve_dims,
    free_name,
)
from rhd_dask.results.model import stored_model
from rhd_dask.stages import pipeline
from rhd_dask.stages.compiling import compile_ahead
from rhd_dask.stages.matrix import Matrix
from rhd_dask.stages.memory import Memory
from rhd_dask.stages.plan import Resources
from rhd_dask.stages.stripes import Stripes
from rhd_dask.stages.tasks import running


@with_options(*ANALYSIS_OPTIONS)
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
    method, reading, preparation = split_options(options, *ANALYSIS_OPTIONS)
    given = given_directions(directions, method)
    source = open_source(data, reading)
    with running(source.array.size):
        resources = Resources.available()

        def planned(curves: Curves) -> Matrix:
            return planned_matrix(curves, *upper_limits(curves, method, given), resources)

        # What cannot fit is refused before any data is read. Data in memory is prepared at once.
        shaped = shape_sample(source, reading, preparation, rehearse=bool(source.array.chunks))
        compile_ahead(trials_for(source, shaped, planned(shaped.curves), preparation, method.rule))
        if source.array.chunks:
            with stage("Preparation") if preparation.model_fields_set else nullcontext():
                shaped = shape_sample(source, reading, preparation)
        curves, weigh = weighing(shaped.curves, weights)
        matrix = planned(curves)
        model, per_curve = pipeline.fit(matrix, weigh, method, given, memory)
        settings = _settings(method, model, given is not None, weights is not None)
        result = label(curves, model, per_curve, {"kind": "sample", **shaped.attrs, **settings})
        return with_preparation(result, shaped)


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


def score_shaped(sample: xr.Dataset, shaped: Shaped) -> xr.Dataset:
    """Call it within ``running``."""
    curves, model = shaped.curves, stored_model(sample)
    matrix = matrix_for(sample, curves)
    compile_ahead([trial_of_scores(matrix), "counting", sample.attrs["rule"]])

    def stored(name: str, last: str) -> Stripes:
        variable = sample[name].variable.transpose(*curve_dims(sample), last)
        return Matrix(variable.data, variable.ndim - 1, matrix.plan).rows

    per_curve = pipeline.score(matrix, model, stored("scores", COMPONENT), stored("depth", LEVEL))
    scored = label(curves, model, per_curve, {**sample.attrs, "kind": "scored", **shaped.attrs})
    return with_preparation(scored, shaped)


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
