"""Fitting a sample: prepare, fit, label."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rhd_dask.curves.shaping import Curves
from rhd_dask.curves.weights import default_weights, given_weights, variable_scales, weights_origin
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.tasks import run_context
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import TooFewCurves, Weigh
from rhd_dask.log import stage
from rhd_dask.model import pipeline
from rhd_dask.model.advice import advice_on_too_few, doubt_most_left_out
from rhd_dask.model.cache import StageCache
from rhd_dask.model.compiling import compile_ahead
from rhd_dask.model.estimating import with_gaps_estimated
from rhd_dask.model.labelling import label
from rhd_dask.model.planning import Analysis, planned_matrix, warm_ups_for
from rhd_dask.model.preparing import prepare_sample
from rhd_dask.model.structure import region_peaks, sample_structure
from rhd_dask.options import MethodOptions
from rhd_dask.results.schema import avoid_reserved_names


def fit_sample(
    analysis: Analysis, cache: StageCache, weights: ArrayLike | None = None
) -> xr.Dataset:
    """Run the analysis and return its result. What cannot fit is refused before data is read."""
    source, method, prepared = analysis.source, analysis.method, analysis.preview

    def planned(curves: Curves) -> Matrix:
        # Workers may join while the input is prepared, so each plan asks anew.
        return planned_matrix(curves, *analysis.upper_limits, Resources.available())

    with run_context(source.array.size):
        compile_ahead(warm_ups_for(analysis, planned(prepared.curves)))
        if source.array.chunks:
            with stage("Preparation") if analysis.preparation.model_fields_set else nullcontext():
                prepared = prepare_sample(source, analysis.reading, analysis.preparation)
        curves, weigh = _weighing(prepared.curves, weights)
        prepared, at_random = replace(prepared, curves=curves), None
        if analysis.preparation.gaps == "estimate":
            prepared, at_random = with_gaps_estimated(prepared, planned(curves))
        structure = sample_structure(curves, prepared.base, analysis.preparation)
        try:
            model, per_curve = pipeline.fit(
                planned(prepared.curves),
                weigh,
                structure,
                method,
                analysis.directions,
                cache,
                None if at_random is None else planned(at_random),
                region_peaks(curves),
            )
        except TooFewCurves as error:
            raise InputError(f"{error} {advice_on_too_few(prepared)}") from None
        settings = _settings(method, model, analysis.directions is not None, weights is not None)
        origin = weights_origin(curves.grid, curves.axes) if weights is None else "given"
        attrs = {"kind": "sample", **prepared.attrs, **settings, "weights_origin": origin}
        result = label(prepared, model, per_curve, attrs)
        doubt_most_left_out(result)
        return result


def _weighing(curves: Curves, weights: ArrayLike | None) -> tuple[Curves, Weigh]:
    """The curves without their points of weight 0, and the function that gives the weights."""
    grid, values = curves.grid, None
    if weights is not None:
        named = avoid_reserved_names(weights) if isinstance(weights, xr.DataArray) else weights
        values = given_weights(named, grid)
        if not values.all():
            curves = curves.with_data(curves.data.where(xr.Variable(curves.along, values > 0)))

    def weigh(present: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plain = default_weights(grid, curves.axes, present) if values is None else values.ravel()
        scales = variable_scales(grid, plain, variances)
        return plain * scales**2, scales

    return curves, weigh


def _settings(
    method: MethodOptions, model: pipeline.Model, own_directions: bool, own_weights: bool
) -> dict[str, Any]:
    """The method's options, as a result records them."""
    settings = method.model_dump(exclude_none=True, exclude={"regularization"})
    return {
        **settings,
        "refine": int(method.refine),
        "quantile_levels": model.directions.quantile_levels.tolist(),
        "n_directions": len(model.directions.drawn) if own_directions else method.n_directions,
        "directions": "given" if own_directions else "drawn",
        "weights": "given" if own_weights else "default",
    }
