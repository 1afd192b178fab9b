"""Scoring only the curves that are new or revised, against a frozen reference."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.labels import curve_keys, with_positions
from rhd_dask.curves.shaping import Curves
from rhd_dask.curves.source import PreparedCurves, Source
from rhd_dask.engine.tasks import compute, run_context, task
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.fpca.scoring import RowScores, score_matrix
from rhd_dask.log import stage
from rhd_dask.model.coverage import (
    Coverage,
    coverage_of,
    holds_maps,
    judges_gaps,
    with_gaps_filled,
)
from rhd_dask.model.estimating import SHARE_OBSERVED, with_stored_estimates
from rhd_dask.model.planning import matrix_for
from rhd_dask.model.preparing import prepare_new_data
from rhd_dask.model.scoring import score_prepared
from rhd_dask.model.stored import stored_basis
from rhd_dask.ops.state.ledger import Ledger, flagged_in, value_digests
from rhd_dask.options import PreparationOptions
from rhd_dask.prepare.folding import NoWholePeriod
from rhd_dask.results.history import Reason, history_of
from rhd_dask.results.schema import curve_dims
from rhd_dask.results.selection import timeline_dim


class Changes(NamedTuple):
    """The new and revised curves, scored."""

    batch: xr.Dataset  # as ``score`` gives it
    history: xr.Dataset  # their entries in the job's history
    ledger: Ledger  # updated with them
    is_news: bool  # false if they only revise earlier times


class _NewData(NamedTuple):
    """New data, read once."""

    prepared: PreparedCurves
    coverage: Coverage
    keys: np.ndarray
    digests: np.ndarray


def score_changes(
    reference: xr.Dataset,
    source: Source,
    preparation: PreparationOptions,
    ledger: Ledger,
    whole: bool,
) -> Changes | None:
    """Score the curves that are not in the ledger, or differ from it; None if there are none.

    ``whole`` means that the source is the entire input, so ledger entries that it lacks are
    dropped.
    """
    with run_context(source.array.size + reference["scores"].size):
        try:
            with stage("Finding changes"):
                prepared, coverage, keys, digests = _read(reference, source, preparation)
        except NoWholePeriod:
            return None
        changed = ~ledger.has(keys, digests)
        if not changed.any():
            return None
        picks = _rows_and_columns(changed)
        filled = changed & ((coverage.missing > 0) | (prepared.stored.get(SHARE_OBSERVED, 1) < 1))
        batch = score_prepared(reference, _select_changed(prepared, changed, picks))

    part = np.ix_(*picks)
    if batch.attrs.pop("n_filled", 0):
        batch.attrs["n_filled"] = int(
            (filled[part] & (batch["status"].values == Status.USED)).sum()
        )
    known, coverage = ledger.has(keys[part]), Coverage(*(counts[part] for counts in coverage))
    reasons = _reasons(reference, batch, keys[part], known, coverage.on_land)
    after = ledger.with_curves(keys, digests, whole)
    before = np.array([*map(int, ledger.outliers)], np.uint64)
    still_flagged = after.has(before) & ~np.isin(before, keys[changed])
    outliers = {key: ledger.outliers[key] for key in map(str, before[still_flagged].tolist())}
    return Changes(
        batch,
        history_of(batch, reasons, *coverage),
        replace(after, outliers=outliers | flagged_in(batch)),
        is_news=timeline_dim(batch) is None or not known.all(),
    )


def try_curves(reference: xr.Dataset, source: Source, preparation: PreparationOptions) -> None:
    """Read a source as curves on the reference's grid, only to raise any error that this gives."""
    with run_context(source.array.size):
        _read(reference, source, preparation)


def _read(reference: xr.Dataset, source: Source, preparation: PreparationOptions) -> _NewData:
    prepared = prepare_new_data(source, preparation, reference)
    keys = curve_keys(prepared.curves.data, prepared.curves.dims)
    coverage = Coverage(*np.zeros((2, *keys.shape), np.int32))
    if holds_maps(reference):
        coverage = coverage_of(reference, prepared)
    if judges_gaps(reference, preparation):
        prepared = with_gaps_filled(reference, prepared, coverage.missing)
    prepared = with_stored_estimates(reference, prepared)
    # Values on land do not affect the scores, but must still count as a change.
    digests = _digests(reference, prepared.curves) ^ coverage.on_land.astype(np.uint64)
    return _NewData(prepared, coverage, keys, digests)


def _digests(reference: xr.Dataset, curves: Curves) -> np.ndarray:
    parts, _ = score_matrix(matrix_for(reference, curves), stored_basis(reference))
    flat = np.concatenate(compute([task(_digest, part) for part in parts]))
    return flat.reshape(curves.data.shape[: len(curves.dims)])


def _digest(part: RowScores) -> np.ndarray:
    return value_digests(part.scores.T, *part.residual.T)


def _rows_and_columns(changed: np.ndarray) -> list[np.ndarray]:
    """For each axis, the indices at which some curve changed."""
    axes = range(changed.ndim)
    return [np.flatnonzero(changed.any(axis=tuple(a for a in axes if a != axis))) for axis in axes]


def _select_changed(
    prepared: PreparedCurves, changed: np.ndarray, picks: list[np.ndarray]
) -> PreparedCurves:
    """Select the rows and columns in ``picks``, and mask the unchanged curves among them."""
    dims, data = prepared.curves.dims, prepared.curves.data
    data = with_positions(data, dims)
    data = data.isel(
        {dim: at for dim, at in zip(dims, picks, strict=True) if len(at) < data.sizes[dim]}
    )
    curves, unchanged = prepared.curves.with_data(data), ~changed[np.ix_(*picks)]
    masked = {reason: mask[np.ix_(*picks)] & ~unchanged for reason, mask in prepared.masked.items()}
    curves = curves.without(unchanged) if unchanged.any() else curves
    stored = {**prepared.stored}
    if SHARE_OBSERVED in stored:
        stored[SHARE_OBSERVED] = stored[SHARE_OBSERVED][np.ix_(*picks)]
    masked[Status.UNCHANGED] = unchanged
    return replace(prepared, curves=curves, masked=masked, stored=stored)


def _reasons(
    reference: xr.Dataset,
    batch: xr.Dataset,
    keys: np.ndarray,
    known: np.ndarray,
    on_land: np.ndarray,
) -> np.ndarray:
    """Each curve's reasons for an alert, other than being an outlier, as ``Reason`` bits.

    When the curves are grid cells, a new one that is empty or constant is land or ice, and raises
    no alert.
    """
    status = batch["status"].values
    expected = known | holds_maps(reference) | (timeline_dim(batch) is not None)
    empty = np.isin(status, [Status.ALL_MISSING, Status.CONSTANT])
    not_judged = (status == Status.HAS_GAPS) | (empty & expected)
    unexpected = on_land > 0
    if reference.attrs["runs_along_time"] and reference.attrs["n_all_missing"]:
        land = reference["status"].values == Status.ALL_MISSING
        land_keys = curve_keys(reference, curve_dims(reference))[land]
        unexpected = np.isin(keys, land_keys) & (status != Status.ALL_MISSING)
    reasons = Reason.NOT_JUDGED * not_judged + Reason.ON_LAND * unexpected
    return np.where(status == Status.UNCHANGED, 0, reasons)
