"""Scoring only the curves that are new or revised, against a frozen reference."""

from dataclasses import replace

import numpy as np
import xarray as xr

from rhd_dask.curves.labels import with_positions
from rhd_dask.curves.preparation.years import NoWholeYear
from rhd_dask.curves.shaping import Curves
from rhd_dask.curves.source import PreparedCurves, Source
from rhd_dask.graphs.tasks import compute, run_context, task
from rhd_dask.log import stage
from rhd_dask.options import PreparationOptions
from rhd_dask.results.model import stored_basis
from rhd_dask.stages.fpca.score_blocks import Status
from rhd_dask.stages.fpca.scoring import RowScores, score_matrix
from rhd_dask.state.ledger import Ledger, curve_keys, flagged_in, value_digests
from rhd_dask.workflow.planning import matrix_for
from rhd_dask.workflow.preparing import prepare_new_data
from rhd_dask.workflow.scoring import score_prepared


def score_changes(
    reference: xr.Dataset,
    source: Source,
    preparation: PreparationOptions,
    ledger: Ledger,
    whole: bool,
) -> tuple[xr.Dataset, Ledger] | None:
    """The scored batch and the ledger after it; None if no curve is new or revised.

    ``whole`` says that the source is all of the input, so that curves which it lacks are gone.
    """
    with run_context(source.array.size + reference["scores"].size):
        try:
            prepared = prepare_new_data(source, preparation, reference)
        except NoWholeYear:
            return None
        with stage("Finding changes"):
            keys, digests = (
                curve_keys(prepared.curves.data, prepared.curves.dims),
                _digests(reference, prepared.curves),
            )
            changed = ~ledger.has(keys, digests)
        if not changed.any():
            return None
        batch = score_prepared(reference, _only(prepared, changed))

    after = ledger.with_curves(keys, digests, whole)
    before = np.array([*map(int, ledger.outliers)], np.uint64)
    standing = after.has(before) & ~np.isin(before, keys[changed])
    outliers = {key: ledger.outliers[key] for key in map(str, before[standing].tolist())}
    return batch, replace(after, outliers=outliers | flagged_in(batch))


def _digests(reference: xr.Dataset, curves: Curves) -> np.ndarray:
    parts, _ = score_matrix(matrix_for(reference, curves), stored_basis(reference))
    flat = np.concatenate(compute([task(_digest, part) for part in parts]))
    return flat.reshape(curves.data.shape[: len(curves.dims)])


def _digest(part: RowScores) -> np.ndarray:
    return value_digests(part.scores.T, *part.residual.T)


def _only(prepared: PreparedCurves, changed: np.ndarray) -> PreparedCurves:
    """The rows and columns of the grid that hold a change, with their other curves masked."""
    axes = range(changed.ndim)
    picks = [np.flatnonzero(changed.any(axis=tuple(a for a in axes if a != axis))) for axis in axes]
    dims, data = prepared.curves.dims, prepared.curves.data
    data = with_positions(data, dims)
    data = data.isel(
        {dim: at for dim, at in zip(dims, picks, strict=True) if len(at) < data.sizes[dim]}
    )
    curves, same = prepared.curves.with_data(data), ~changed[np.ix_(*picks)]
    masked = {reason: mask[np.ix_(*picks)] & ~same for reason, mask in prepared.masked.items()}
    curves = curves.without(same) if same.any() else curves
    return replace(prepared, curves=curves, masked={**masked, Status.UNCHANGED: same})
