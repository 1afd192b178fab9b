"""Scoring only the curves that are new or revised, against a frozen reference."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.curves import Coverage, Curves, Workload
from rhd_dask.curves.labels import curve_keys, with_positions
from rhd_dask.engine.tasks import compute, run_context, task
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.fpca.scoring import RowScores, score_matrix
from rhd_dask.log import stage
from rhd_dask.model.model import Model
from rhd_dask.model.scoring import score_prepared
from rhd_dask.ops.state.ledger import Ledger, flagged_in, value_digests
from rhd_dask.prepare.new_maps import holds_maps
from rhd_dask.prepare.periods import NoWholePeriod
from rhd_dask.results.accessors import curve_dims
from rhd_dask.results.history import Reason, history_of
from rhd_dask.results.selection import timeline_dim
from rhd_dask.sequence.breaks import tolerated_loss

_HABIT = 0.05  # with gaps in a greater share of the reference's maps, they are part of the product


class Changes(NamedTuple):
    """The new and revised curves, scored."""

    batch: xr.Dataset  # as ``score`` gives it
    history: xr.Dataset  # their entries in the job's history
    ledger: Ledger  # updated with them
    is_news: bool  # false if they only revise earlier times


class _Digested(NamedTuple):
    """Prepared curves, with what the ledger knows each one by."""

    curves: Curves
    coverage: Coverage
    keys: np.ndarray
    digests: np.ndarray


def score_changes(
    reference: xr.Dataset,
    model: Model,
    source: Curves,
    ledger: Ledger,
    whole: bool,
) -> Changes | None:
    """Score the curves that are not in the ledger, or differ from it; None if there are none.

    ``whole`` means that the source is the entire input, so curves that it lacks are dropped.
    """
    with run_context(source.data.size + reference["scores"].size):
        try:
            with stage("Finding changes"):
                prepared, coverage, keys, digests = _digested(reference, model, source)
        except NoWholePeriod:
            return None
        changed = ~ledger.has(keys, digests)
        if not changed.any():
            return None
        picks = _rows_and_columns(changed)
        observed = prepared.provenance.per_curve.get("share_observed", 1)
        filled = changed & ((coverage.missing > 0) | (observed < 1))
        batch = score_prepared(reference, model, _select_changed(prepared, changed, picks))

    part = np.ix_(*picks)
    if "peer_group" in batch:
        is_used = batch["status"].values == Status.USED
        batch.attrs["n_against_all"] = int(np.sum(is_used & (batch["peer_group"].values == 0)))
    if batch.attrs.pop("n_filled", 0):
        batch.attrs["n_filled"] = int(
            (filled[part] & (batch["status"].values == Status.USED)).sum()
        )
    known, coverage = ledger.has(keys[part]), Coverage(*(counts[part] for counts in coverage))
    reasons = _reasons(reference, batch, keys[part], known, coverage)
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


def check_curves(reference: xr.Dataset, model: Model, source: Curves) -> None:
    """Read a source as curves on the reference's grid, only to raise any error that this gives."""
    with run_context(source.data.size):
        _digested(reference, model, source)


def _digested(reference: xr.Dataset, model: Model, source: Curves) -> _Digested:
    curves = model.preparation.apply(source, seeks_map_gaps=True)
    keys = curve_keys(curves.data, curves.dims)
    coverage = curves.provenance.coverage or Coverage(*np.zeros((2, *keys.shape), np.int32))
    parts, _ = score_matrix(Workload.of(reference).matrix(curves), model.basis)
    digests = np.concatenate(compute([task(_digest, part) for part in parts])).reshape(keys.shape)
    # Values on land do not affect the scores, but must still count as a change.
    return _Digested(curves, coverage, keys, digests ^ coverage.on_land.astype(np.uint64))


def _digest(part: RowScores) -> np.ndarray:
    return value_digests(part.scores.T, *part.residual.T)


def _rows_and_columns(changed: np.ndarray) -> list[np.ndarray]:
    """For each axis, the indices at which some curve changed."""
    axes = range(changed.ndim)
    return [np.flatnonzero(changed.any(axis=tuple(a for a in axes if a != axis))) for axis in axes]


def _select_changed(curves: Curves, changed: np.ndarray, picks: list[np.ndarray]) -> Curves:
    """Select the rows and columns in ``picks``, and mask the unchanged curves among them."""
    if curves.unfilled:
        curves = replace(curves, unfilled=_select_changed(curves.unfilled, changed, picks))
    data, part = with_positions(curves.data, curves.dims), np.ix_(*picks)
    cut = {dim: at for dim, at in zip(curves.dims, picks, strict=True) if len(at) < data.sizes[dim]}
    curves, unchanged = curves.with_data(data.isel(cut)), ~changed[part]
    if unchanged.any():
        curves = curves.without(unchanged)
    masked = {reason: mask[part] & ~unchanged for reason, mask in curves.provenance.masked.items()}
    per_curve = {
        name: xr.Variable(curves.dims, values).isel(cut).data
        for name, values in curves.provenance.per_curve.items()
    }
    return curves.with_provenance(
        masked=masked | {Status.UNCHANGED: unchanged}, per_curve=per_curve
    )


def _reasons(
    reference: xr.Dataset,
    batch: xr.Dataset,
    keys: np.ndarray,
    known: np.ndarray,
    coverage: Coverage,
) -> np.ndarray:
    """Each curve's reasons for an alert other than being an outlier, as ``Reason`` bits.

    Among cells, a new curve that is empty or constant is land or ice, and raises no alert.
    """
    status = batch["status"].values
    expected = known | holds_maps(reference) | (timeline_dim(batch) is not None)
    empty = np.isin(status, [Status.ALL_MISSING, Status.CONSTANT])
    not_judged = (status == Status.HAS_GAPS) | (empty & expected)
    unexpected = coverage.on_land > 0
    if reference.attrs["runs_along_time"] and reference.attrs["n_all_missing"]:
        land = reference["status"].values == Status.ALL_MISSING
        land_keys = curve_keys(reference, curve_dims(reference))[land]
        unexpected = np.isin(keys, land_keys) & (status != Status.ALL_MISSING)
    is_lost = has_lost_cells(reference, coverage.missing) & (status == Status.USED)
    reasons = Reason.NOT_JUDGED * not_judged + Reason.ON_LAND * unexpected
    return np.where(status == Status.UNCHANGED, 0, reasons + Reason.LOST_CELLS * is_lost)


def has_lost_cells(reference: xr.Dataset, missing: np.ndarray) -> np.ndarray:
    """Which maps, by their numbers of missing cells, lack more than the reference's do.

    It needs no order of the maps, so it also sees a slow loss, and serves any reference.
    """
    if not missing.any() or reference.attrs["n_has_gaps"] > _HABIT * reference.attrs["n_used"]:
        return np.zeros(missing.shape, bool)
    n_cells, usual = int((reference["weights"] > 0).sum()), 0.0
    if "share_observed" in reference:
        shares = reference["share_observed"].values[reference["status"].values == Status.USED]
        usual = n_cells * (1 - shares.min())
    return missing > usual + tolerated_loss(n_cells)
