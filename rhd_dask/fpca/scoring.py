"""The scores and residuals of curves, from stripes of the curves or of their points.

Both ways give a curve the same bits, so a stored curve that is scored again gets its stored depth.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.reduction import reduce_in_memory, reduce_panels
from rhd_dask.engine.stripe import Stripe, Stripes
from rhd_dask.engine.tasks import Lazy, compute, in_batches, literal, persist
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.scores import (
    SEGMENT,
    WEIGHT,
    partial_residuals,
    partial_scores,
    score_curves,
)
from rhd_dask.log import advance

_PANEL_VALUES = 2**18


class RowScores(NamedTuple):
    """The scores and residuals of consecutive curves; NaN where a curve lacks a value."""

    scores: np.ndarray  # (rows, J)
    residual: np.ndarray  # (rows, 2) the norm and the peak of the part beyond the J components
    share_missing: np.ndarray  # (rows,) of the points that have weight


def reads_by_points(matrix: Matrix, basis: Basis) -> bool:
    """Whether the passes after the FPCA go over stripes of points, not of curves."""
    return matrix.plan.transposed and basis.summed_points > 0


def score_matrix(matrix: Matrix, basis: Basis) -> tuple[list[Lazy[RowScores]], list[int]]:
    """``RowScores`` of consecutive curves, and the number of curves in each."""
    if reads_by_points(matrix, basis):
        whole, step = _score_by_points(matrix.columns, basis), max(matrix.plan.block_rows // 4, 1)
        firsts = range(0, len(whole.scores), step)
        parts = [RowScores(*(array[first : first + step] for array in whole)) for first in firsts]
        return [literal(part) for part in parts], [len(part.scores) for part in parts]
    if basis.summed_points:
        table = literal(_point_table(basis, slice(None)))
        return matrix.rows.map(_score_in_parts, table, basis.summed_points), matrix.rows.sizes
    return matrix.rows.map(_score, literal(_kernel_basis(basis))), matrix.rows.sizes


class _KernelBasis(NamedTuple):
    """A basis at its points of positive weight, as the arguments of ``score_curves``."""

    columns: np.ndarray
    mean: np.ndarray
    weights: np.ndarray
    scales: np.ndarray
    loadings: np.ndarray
    functions: np.ndarray


def _kernel_basis(basis: Basis) -> _KernelBasis:
    columns = np.flatnonzero(basis.weights > 0).astype(np.uint32)
    functions = np.ascontiguousarray(basis.eigenfunctions[:, columns].T)
    weights = basis.weights[columns]
    padded = np.pad(functions * weights[:, None], ((0, -len(columns) % SEGMENT), (0, 0)))
    loadings = padded.reshape(-1, SEGMENT, functions.shape[1]).transpose(0, 2, 1).copy()
    mean, scales = basis.mean[columns], basis.scales[columns]
    return _KernelBasis(columns, mean, weights, scales, loadings, functions)


def _score(stripe: Stripe, basis: _KernelBasis) -> RowScores:
    panels = stripe.panels(max(_PANEL_VALUES // stripe.width, 128))
    parts = [score_curves(panel, *basis) for _, panel in panels]
    scores, residual, missing = map(np.concatenate, zip(*parts, strict=True))
    return _checked(scores, residual, missing / len(basis.columns))


def _point_table(basis: Basis, points: slice) -> np.ndarray:
    """The table that the kernels of ``point_scores`` take."""
    columns = basis.mean[points], basis.weights[points], basis.scales[points]
    return np.ascontiguousarray(np.vstack([*columns, basis.eigenfunctions[:, points]]).T)


def _score_by_points(points: Stripes, basis: Basis) -> RowScores:
    """Score all curves from stripes of points, in two reads: the residuals need the scores."""
    table_bytes = basis.eigenfunctions.nbytes // len(points.sizes)
    parts = (literal(_point_table(basis, span)) for span in points.spans)
    tables, size = list(in_batches(persist, parts, table_bytes)), basis.summed_points
    advance(0.5)
    (sums,) = compute([reduce_panels(points, size, partial_scores, _add, tables=tables)])
    advance(1)
    scores = literal(sums[:-1])
    (rest,) = compute(
        [reduce_panels(points, size, partial_residuals, _merge, scores, tables=tables)]
    )
    return _from_sums(sums, rest, basis.weights)


def _score_in_parts(stripe: Stripe, table: np.ndarray, size: int) -> RowScores:
    points = stripe.rows(stripe.start, stripe.stop).T
    sums = reduce_in_memory(points, table, size, partial_scores, _add)
    rest = reduce_in_memory(points, table, size, partial_residuals, _merge, sums[:-1])
    return _from_sums(sums, rest, table[:, WEIGHT])


def _add(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):  # in curves that are left out or refused
        return left + right


def _merge(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.array([_add(left[0], right[0]), np.maximum(left[1], right[1])])


def _from_sums(sums: np.ndarray, rest: np.ndarray, weights: np.ndarray) -> RowScores:
    scores, residual = sums[:-1].T.copy(), np.column_stack([np.sqrt(rest[0]), rest[1]])
    scores[sums[-1] > 0] = residual[sums[-1] > 0] = np.nan
    return _checked(scores, residual, sums[-1] / np.count_nonzero(weights))


def _checked(scores: np.ndarray, residual: np.ndarray, share_missing: np.ndarray) -> RowScores:
    if not (np.isfinite(residual[:, 0]) | (share_missing > 0)).all():
        raise InputError(
            "The curves hold values too large to square. Declare them as fill values, or rescale."
        )
    return RowScores(scores, residual, share_missing)
