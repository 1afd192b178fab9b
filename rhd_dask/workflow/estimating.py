"""The option ``gaps="estimate"``: curves with their gaps filled, and the model in a result."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from rhd_dask.curves.shaping import VARIABLE, Curves
from rhd_dask.curves.source import PreparedCurves
from rhd_dask.log import stage
from rhd_dask.results.model import flat_values
from rhd_dask.results.schema import READING
from rhd_dask.stages.gaps.estimation import (
    LEAST_OF_CURVES,
    LEAST_OF_POINTS,
    GapModel,
    filled,
    fit_gap_model,
    observed_shares,
)
from rhd_dask.stages.matrix import Matrix
from rhd_dask.stripes.view import Storage
from rhd_dask.workflow.planning import matrix_for


def with_gaps_estimated(
    prepared: PreparedCurves, matrix: Matrix
) -> tuple[PreparedCurves, Curves | None]:
    """The sample, filled; and, if it has gaps, filled at random for the outlier rule to be set on.

    An estimate is smoother than the truth. Limits that were set on estimates would flag the curves
    that have the fewest gaps.
    """
    curves = prepared.curves
    with stage("Gaps"):
        model, shares, n_rare = fit_gap_model(matrix, [dim != VARIABLE for dim in curves.along])
        estimated = _filled(prepared, matrix, model, shares)
        at_random = (
            _with_values(curves, filled(matrix, model, at_random=True))
            if estimated.attrs["n_filled"]
            else None
        )
    notes = json.loads(prepared.attrs[READING])
    if n_rare:
        notes.append(
            f"points dropped, as under {LEAST_OF_CURVES:.0%} of the curves have them: {n_rare:,}"
        )
    return replace(estimated, attrs={**estimated.attrs, READING: json.dumps(notes)}), at_random


def estimates_gaps(sample: xr.Dataset) -> bool:
    """Whether a result holds a model of gaps."""
    return "gap_loadings" in sample


def with_stored_estimates(sample: xr.Dataset, prepared: PreparedCurves) -> PreparedCurves:
    """New curves, filled by the sample's model if it has one."""
    if not estimates_gaps(sample):
        return prepared
    mean, noise, loadings, coupling = (
        flat_values(sample, f"gap_{name}") for name in ("mean", "noise", "loadings", "coupling")
    )
    model = GapModel(mean, noise, loadings.T, sample["weights"].shape, coupling)
    matrix = matrix_for(sample, prepared.curves)
    return _filled(prepared, matrix, model, observed_shares(matrix.rows, model.used))


def _filled(
    prepared: PreparedCurves, matrix: Matrix, model: GapModel, shares: np.ndarray
) -> PreparedCurves:
    curves = prepared.curves
    stored = {
        "share_observed": shares.reshape(curves.data.shape[: len(curves.dims)]),
        "gap_mean": model.mean,
        "gap_noise": model.noise,
        "gap_loadings": model.loadings.T,
        "gap_coupling": model.coupling,
    }
    n_filled = int(((shares >= LEAST_OF_POINTS) & (shares < 1)).sum())
    return replace(
        prepared,
        curves=_with_values(curves, filled(matrix, model)),
        attrs={**prepared.attrs, "n_filled": n_filled},
        stored={**prepared.stored, **stored},
    )


def _with_values(curves: Curves, values: np.ndarray) -> Curves:
    """Filling costs more than a copy does, so the stages make one."""
    data = curves.data.copy(deep=False, data=values)
    storage = Storage(read_once=True, chunk_bytes=curves.storage.chunk_bytes)
    return Curves(data, curves.axes, curves.along, storage)
