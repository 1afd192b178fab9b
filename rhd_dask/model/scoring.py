"""Scoring new curves against a sample: prepare, score, label."""

import json

import xarray as xr

from rhd_dask.curves.source import PreparedCurves, Source
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.stripe import Stripes
from rhd_dask.engine.tasks import run_context
from rhd_dask.errors import InputError, without_secrets
from rhd_dask.io.opening import along_dims_asked
from rhd_dask.model import pipeline
from rhd_dask.model.compiling import compile_ahead
from rhd_dask.model.coverage import coverage_of, judges_gaps, with_gaps_filled
from rhd_dask.model.estimating import with_stored_estimates
from rhd_dask.model.labelling import label
from rhd_dask.model.planning import matrix_for, warm_up_of_rule, warm_up_of_scores
from rhd_dask.model.preparing import prepare_new_data
from rhd_dask.model.stored import stored_model
from rhd_dask.model.structure import region_peaks, timeline
from rhd_dask.options import InputOptions, PreparationOptions
from rhd_dask.results.schema import COMPONENT, LEVEL, along_dims, curve_dims


def score_source(
    sample: xr.Dataset, source: Source, reading: InputOptions, preparation: PreparationOptions
) -> xr.Dataset:
    """The result for an opened input, prepared as the sample was."""
    folded = "fold" in json.loads(sample.attrs["preparation"])
    if not folded and not {*along_dims_asked(reading)} <= {*along_dims(sample)}:
        raise InputError(f"The stored curves run along {sample.attrs['along']}. Leave along out.")
    with run_context(source.array.size + sample["scores"].size):
        prepared = with_stored_estimates(sample, prepare_new_data(source, preparation, sample))
        result = score_prepared(sample, prepared)
        # Gaps are rare, so they are sought only once they have shown.
        is_current = sample.attrs["format_version"] > 1
        if result.attrs["n_has_gaps"] and is_current and judges_gaps(sample, preparation):
            filled = with_gaps_filled(sample, prepared, coverage_of(sample, prepared).missing)
            return result if filled is prepared else score_prepared(sample, filled)
        return result


def score_prepared(sample: xr.Dataset, prepared: PreparedCurves) -> xr.Dataset:
    """The result for curves on the sample's grid.

    Call it in the ``run_context`` that the curves were prepared in, which keeps their scratch
    files.
    """
    model, matrix = stored_model(sample), matrix_for(sample, prepared.curves)
    of_rule = warm_up_of_rule(sample.attrs["rule"], matrix)
    compile_ahead([warm_up_of_scores(matrix), "counting", of_rule, *["refining"] * model.refines])

    def stripes_of(name: str, last: str) -> Stripes:
        variable = sample[name].variable.transpose(*curve_dims(sample), last)
        return Matrix(variable.data, variable.ndim - 1, matrix.plan).rows

    scores, depth = stripes_of("scores", COMPONENT), stripes_of("depth", LEVEL)
    times = timeline(prepared.curves.data, prepared.curves.dims, prepared.curves.axes)
    per_curve = pipeline.score(matrix, times, model, scores, depth, region_peaks(prepared.curves))
    attrs = {**sample.attrs, "kind": "scored", **prepared.attrs}
    if location := sample.encoding.get("source"):
        attrs["sample_location"] = without_secrets(location)
    return label(prepared, model, per_curve, attrs)
