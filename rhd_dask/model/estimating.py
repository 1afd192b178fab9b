"""The option ``gaps="estimate"``: curves with their gaps filled, and the model in a result."""

from dataclasses import replace

import numpy as np
import xarray as xr

from rhd_dask.curves.notes import doubt
from rhd_dask.curves.shaping import VARIABLE, Curves
from rhd_dask.curves.source import PreparedCurves
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.view import Storage
from rhd_dask.fpca.fill_values import check_fill_values
from rhd_dask.log import stage
from rhd_dask.model.planning import matrix_for
from rhd_dask.model.preparing import after_gaps
from rhd_dask.prepare.gap_model import (
    LEAST_OF_CURVES,
    LEAST_OF_POINTS,
    GapModel,
    filled,
    fit_gap_model,
    observed_shares,
)
from rhd_dask.results.schema import flat_values

SHARE_OBSERVED = "share_observed"


def with_gaps_estimated(
    prepared: PreparedCurves, matrix: Matrix
) -> tuple[PreparedCurves, Curves | None]:
    """The sample, filled; and, if it has gaps, filled at random for the outlier rule to be set on.

    An estimate is smoother than the truth. Limits that were set on estimates would flag the curves
    that have the fewest gaps, and limits set on complete curves would flag the model's errors.
    """
    neighbouring = [dim != VARIABLE for dim in prepared.curves.along]
    with stage("Gaps"):
        check_fill_values(matrix.rows)
        model, shares, n_rare = fit_gap_model(matrix, neighbouring)
        if n_rare:
            text = f"points that under {LEAST_OF_CURVES:.0%} of the curves have count as missing"
            prepared = prepared.with_notes([f"{text}: {n_rare:,}"])
        estimated = _filled(prepared, matrix, model, shares)
        if not estimated.attrs["n_filled"]:
            return after_gaps(estimated), None
        usual_gaps = 1 - float(shares[_is_filled(shares)].mean())
        at_random = _with_values(prepared.curves, filled(matrix, model, usual_gaps))
        return after_gaps(estimated), after_gaps(replace(prepared, curves=at_random)).curves


def with_stored_estimates(sample: xr.Dataset, prepared: PreparedCurves) -> PreparedCurves:
    """New curves, filled by the sample's model if it has one."""
    if "gap_loadings" not in sample:
        return prepared
    mean, noise, loadings, coupling = (
        flat_values(sample, f"gap_{name}") for name in ("mean", "noise", "loadings", "coupling")
    )
    model = GapModel(mean, noise, loadings.T, sample["weights"].shape, coupling)
    matrix = matrix_for(sample, prepared.curves)
    shares = observed_shares(matrix.rows, model.used)
    if _is_filled(shares).any() and not sample.attrs["n_filled"]:
        doubt(
            "The new curves have gaps and the sample had none, so its limits allow nothing for the "
            "estimates, and more ordinary curves may be flagged. Fit a sample that has gaps too."
        )
    return after_gaps(_filled(prepared, matrix, model, shares), sample)


def _is_filled(shares: np.ndarray) -> np.ndarray:
    return (shares >= LEAST_OF_POINTS) & (shares < 1)


def _filled(
    prepared: PreparedCurves, matrix: Matrix, model: GapModel, shares: np.ndarray
) -> PreparedCurves:
    curves = prepared.curves
    stored = {
        SHARE_OBSERVED: shares.reshape(curves.data.shape[: len(curves.dims)]),
        "gap_mean": model.mean,
        "gap_noise": model.noise,
        "gap_loadings": model.loadings.T,
        "gap_coupling": model.coupling,
    }
    n_filled = int(_is_filled(shares).sum())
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
