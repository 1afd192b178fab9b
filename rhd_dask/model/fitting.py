"""Fitting a sample: prepare, fit, label."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rhd_dask.curves.curves import VARIABLE, Curves
from rhd_dask.curves.weights import (
    default_weights,
    expected_weights,
    given_weights,
    variable_scales,
    weights_origin,
)
from rhd_dask.engine.tasks import run_context
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import NoVariation, TooFewCurves, Weighing
from rhd_dask.log import stage
from rhd_dask.model import pipeline
from rhd_dask.model.advice import (
    advice_on_too_few,
    not_ranked_for,
    nothing_to_rank,
    warn_most_left_out,
)
from rhd_dask.model.cache import StageCache
from rhd_dask.model.compiling import compile_ahead
from rhd_dask.model.consecutive import MapsInTime
from rhd_dask.model.labelling import label, label_comparison
from rhd_dask.model.model import Model
from rhd_dask.model.planning import Analysis, warm_ups_for, warn_of_client_memory
from rhd_dask.model.structure import region_peaks, sample_structure
from rhd_dask.options import MethodOptions
from rhd_dask.prepare.step import fit_steps
from rhd_dask.prepare.steps import Preparation, gap_steps, shaping_steps
from rhd_dask.results.schema import avoid_reserved_names


def fit_sample(
    analysis: Analysis, cache: StageCache, weights: ArrayLike | None = None
) -> xr.Dataset:
    """Run the analysis and return its result. What cannot fit is refused before data is read."""
    options, method, workload = analysis.preparation, analysis.method, analysis.workload
    steps, curves = analysis.steps, analysis.preview
    with run_context(analysis.opened.data.size * max(workload.n_directions // 1000, 1)):
        planned = workload.matrix(curves)
        warn_of_client_memory(planned.plan)
        compile_ahead(warm_ups_for(analysis, planned))
        if curves.dry_run:
            with stage("Preparation") if options.model_fields_set else nullcontext():
                steps, curves = fit_steps(shaping_steps(options), analysis.opened)
        compared = curves.provenance.comparison
        if compared is not None and (reason := nothing_to_rank(compared)):
            return label_comparison(curves, options, reason)
        curves, weighing = _weighing(curves, weights)
        last_steps, curves = fit_steps(gap_steps(options, workload), curves)
        preparation = Preparation(options, [*steps, *last_steps])
        # Differences repeat wherever the inputs agree, which is no fault.
        seeks_suspects = method.rule != "none" and compared is None
        try:
            model, per_curve = pipeline.fit(
                workload.matrix(curves),  # planned anew: workers may have joined since
                preparation,
                weighing,
                sample_structure(curves, preparation),
                method,
                analysis.directions,
                cache,
                workload.matrix(curves.at_random) if curves.at_random else None,
                region_peaks(curves),
                MapsInTime.of(curves, preparation) if seeks_suspects else None,
            )
        except (TooFewCurves, NoVariation) as error:
            if compared is not None:
                return label_comparison(curves, options, not_ranked_for(error))
            if isinstance(error, NoVariation):
                raise
            raise InputError(f"{error} {advice_on_too_few(curves, options)}") from None
        settings = _settings(method, model, analysis.directions is not None, weights is not None)
        origin = weights_origin(curves.grid, curves.axes) if weights is None else "given"
        result = label(curves, model, per_curve, {**settings, "weights_origin": origin})
        warn_most_left_out(result)
        return result


def _weighing(curves: Curves, weights: ArrayLike | None) -> tuple[Curves, Weighing]:
    """The curves without their points of weight 0, and how the others get theirs."""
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

    def expected() -> np.ndarray | None:
        if VARIABLE in grid.dims:  # the scales depend on the values
            return None
        return expected_weights(grid, curves.axes) if values is None else values.ravel()

    return curves, Weighing(weigh, expected)


def _settings(
    method: MethodOptions, model: Model, own_directions: bool, own_weights: bool
) -> dict[str, Any]:
    """The method's options, as a result records them."""
    settings = method.model_dump(exclude_none=True, exclude={"regularization"})
    return {
        **settings,
        "clean": int(method.clean),
        "quantile_levels": model.directions.quantile_levels.tolist(),
        "n_directions": len(model.directions.drawn) if own_directions else method.n_directions,
        "directions": "given" if own_directions else "drawn",
        "weights": "given" if own_weights else "default",
    }
