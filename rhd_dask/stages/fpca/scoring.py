"""The scores and residuals of curves, from stripes of the curves or of their points.

Both ways give a curve the same bits, so a stored curve that is scored again gets its stored depth.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.errors import InputError
from rhd_dask.kernels.point_scores import WEIGHT, partial_residuals, partial_scores
from rhd_dask.kernels.scores import SEGMENT, score_curves
from rhd_dask.log import advance
from rhd_dask.stages.fpca.basis import Basis
from rhd_dask.stages.fpca.panels import reduce_in_memory, reduce_panels
from rhd_dask.stages.matrix import Matrix
from rhd_dask.stages.stripes import Stripe, Stripes
from rhd_dask.stages.tasks import Lazy, fetch, in_batches, keep, shared

_PANEL_VALUES = 2**18


class ScoredRows(NamedTuple):
    """Scores and residuals are NaN where a curve lacks a value."""

    scores: np.ndarray  # (rows, J)
    residual: np.ndarray  # (rows, 2) the norm and the peak of the part beyond the J components
    share_missing: np.ndarray  # (rows,) of the points that have weight


def reads_by_points(matrix: Matrix, basis: Basis) -> bool:
    """Whether the passes after the FPCA go over stripes of points, not of curves."""
    return matrix.plan.transposed and basis.summed_points > 0


def score_matrix(matrix: Matrix, basis: Basis) -> tuple[list[Lazy], list[int]]:
    """``ScoredRows`` of consecutive curves, and the number of curves in each."""
    if reads_by_points(matrix, basis):
        whole, step = _score_by_points(matrix.columns, basis), max(matrix.plan.block_rows // 4, 1)
        firsts = range(0, len(whole.scores), step)
        parts = [ScoredRows(*(array[first : first + step] for array in whole)) for first in firsts]
        return [shared(part) for part in parts], [len(part.scores) for part in parts]
    if basis.summed_points:
        table = shared(_point_table(basis, slice(None)))
        return matrix.rows.map(_score_in_parts, table, basis.summed_points), matrix.rows.sizes
    return matrix.rows.map(_score, shared(_frame(basis))), matrix.rows.sizes


def _frame(basis: Basis) -> tuple[np.ndarray, ...]:
    """The arguments of ``score_curves`` that follow the curves."""
    columns = np.flatnonzero(basis.weights > 0).astype(np.uint32)
    functions = np.ascontiguousarray(basis.eigenfunctions[:, columns].T)
    weights = basis.weights[columns]
    padded = np.pad(functions * weights[:, None], ((0, -len(columns) % SEGMENT), (0, 0)))
    loadings = padded.reshape(-1, SEGMENT, functions.shape[1]).transpose(0, 2, 1).copy()
    return columns, basis.mean[columns], weights, basis.scales[columns], loadings, functions


def _score(stripe: Stripe, frame: tuple[np.ndarray, ...]) -> ScoredRows:
    panels = stripe.panels(max(_PANEL_VALUES // stripe.width, 128))
    parts = [score_curves(panel, *frame) for _, panel in panels]
    scores, residual, missing = map(np.concatenate, zip(*parts, strict=True))
    return _checked(scores, residual, missing / len(frame[0]))


def _point_table(basis: Basis, points: slice) -> np.ndarray:
    """The table that the kernels of ``point_scores`` take."""
    columns = basis.mean[points], basis.weights[points], basis.scales[points]
    return np.ascontiguousarray(np.vstack([*columns, basis.eigenfunctions[:, points]]).T)


def _score_by_points(points: Stripes, basis: Basis) -> ScoredRows:
    """Read the curves twice: the residuals need the scores."""
    table_bytes = basis.eigenfunctions.nbytes // len(points.sizes)
    parts = (shared(_point_table(basis, span)) for span in points.spans)
    tables, size = list(in_batches(keep, parts, table_bytes)), basis.summed_points
    advance(0.5)
    (sums,) = fetch([reduce_panels(points, size, partial_scores, _add, tables=tables)])
    advance(1)
    scores = shared(sums[:-1])
    (rest,) = fetch([reduce_panels(points, size, partial_residuals, _merge, scores, tables=tables)])
    return _from_sums(sums, rest, basis.weights)


def _score_in_parts(stripe: Stripe, table: np.ndarray, size: int) -> ScoredRows:
    points = stripe.rows(stripe.start, stripe.stop).T
    sums = reduce_in_memory(points, table, size, partial_scores, _add)
    rest = reduce_in_memory(points, table, size, partial_residuals, _merge, sums[:-1])
    return _from_sums(sums, rest, table[:, WEIGHT])


def _add(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):  # in curves that are left out or refused
        return left + right


def _merge(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.array([_add(left[0], right[0]), np.maximum(left[1], right[1])])


def _from_sums(sums: np.ndarray, rest: np.ndarray, weights: np.ndarray) -> ScoredRows:
    scores, residual = sums[:-1].T.copy(), np.column_stack([np.sqrt(rest[0]), rest[1]])
    scores[sums[-1] > 0] = residual[sums[-1] > 0] = np.nan
    return _checked(scores, residual, sums[-1] / np.count_nonzero(weights))


def _checked(scores: np.ndarray, residual: np.ndarray, share_missing: np.ndarray) -> ScoredRows:
    if not (np.isfinite(residual[:, 0]) | (share_missing > 0)).all():
        raise InputError(
            "The curves hold values too large to square. Declare them as fill values, or rescale."
        )
    return ScoredRows(scores, residual, share_missing)
