"""Scoring new curves against a sample: prepare, score, label."""

import xarray as xr

from rhd_dask.curves.curves import Curves, Workload
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.stripe import Stripes
from rhd_dask.engine.tasks import run_context
from rhd_dask.errors import InputError
from rhd_dask.model import pipeline
from rhd_dask.model.compiling import compile_ahead
from rhd_dask.model.consecutive import MapsInTime
from rhd_dask.model.labelling import label
from rhd_dask.model.model import Model
from rhd_dask.model.planning import warm_up_of_rule, warm_up_of_scores, warm_up_of_sketches
from rhd_dask.model.structure import region_peaks, structure_of
from rhd_dask.options import PreparationOptions
from rhd_dask.results.accessors import along_dims, curve_dims, preparation_of
from rhd_dask.results.schema import COMPONENT, LEVEL


def score_curves(sample: xr.Dataset, opened: Curves, given: PreparationOptions) -> xr.Dataset:
    """The result for an opened input, prepared as the sample was."""
    if not preparation_of(sample).fold and not {*opened.along} <= {*along_dims(sample)}:
        raise InputError(f"The stored curves run along {sample.attrs['along']}. Leave along out.")
    with run_context(opened.data.size + sample["scores"].size):
        model = Model.of(sample, given)
        curves = model.preparation.apply(opened, seeks_map_gaps=False)
        result = score_prepared(sample, model, curves)
        # Most inputs have no gaps, so fill and score again only if some were found.
        if result.attrs["n_has_gaps"] and model.preparation.score_fills_maps:
            curves = model.preparation.with_maps_filled(curves)
            if curves.provenance.attrs.get("n_filled"):
                result = score_prepared(sample, model, curves)
        return result


def score_prepared(sample: xr.Dataset, model: Model, curves: Curves) -> xr.Dataset:
    """The result for curves that the sample's model has prepared.

    Call it in the ``run_context`` that they were prepared in, which keeps their scratch files.
    """
    matrix = Workload.of(sample).matrix(curves)
    warm_ups = [
        warm_up_of_scores(matrix),
        "counting",
        warm_up_of_rule(sample.attrs["rule"], matrix),
    ]
    if model.refines:
        warm_ups.append("refining")
    if model.order:
        warm_ups.append(warm_up_of_sketches(matrix))
    compile_ahead(warm_ups)

    def stripes_of(name: str, last: str) -> Stripes:
        variable = sample[name].variable.transpose(*curve_dims(sample), last)
        return Matrix(variable.data, variable.ndim - 1, matrix.plan).rows

    scores, depth = stripes_of("scores", COMPONENT), stripes_of("depth", LEVEL)
    structure, peaks = structure_of(curves, model.preparation), region_peaks(curves)
    maps = MapsInTime.of(curves, model.preparation, sample["map_sketch"]) if model.order else None
    per_curve = pipeline.score(matrix, structure, model, scores, depth, peaks, maps)
    return label(curves, model, per_curve, sample=sample)
