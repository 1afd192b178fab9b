"""The scores and residuals of curves.

The basis fixes the order of the sums (``Basis.summed_points``). So a curve gets the same bits from
any stripes, and a stored curve that is scored again gets its stored depth.
"""

import functools
from typing import NamedTuple, Protocol

import numpy as np

from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.point_tables import table_parts
from rhd_dask.engine.stripe import Stripe
from rhd_dask.engine.tasks import Lazy, literal
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.scores import (
    SEGMENT,
    KernelBasis,
    score_curves,
)
from rhd_dask.fpca.point_sums import residual_sums, score_sums

_PANEL_VALUES = 2**18


class RowScores(NamedTuple):
    """The scores and residuals of consecutive curves; NaN where a curve lacks a value."""

    scores: np.ndarray  # (rows, J)
    residual: np.ndarray  # (rows, 2) the norm and the peak of the part beyond the J components
    share_missing: np.ndarray  # (rows,) of the points that have weight
    measured: np.ndarray | None = None  # (k, rows) by a ``Gauge``


class Gauge(Protocol):
    """Further measurements of whole curves, which are taken in the pass that scores them."""

    def panel_rows(self, width: int) -> int:
        """How many curves it wants at a time."""

    def __call__(self, panel: np.ndarray, first_row: int, first_scores: np.ndarray) -> np.ndarray:
        """(k, rows) measurements."""


def oriented_for(matrix: Matrix, basis: Basis) -> Matrix:
    """The matrix for the passes after the FPCA. A basis with one running sum needs whole curves."""
    return matrix if basis.summed_points else matrix.in_whole_curves()


def score_matrix(
    matrix: Matrix, basis: Basis, gauge: Lazy[Gauge] | None = None, sums: np.ndarray | None = None
) -> tuple[list[Lazy[RowScores]], list[int]]:
    """``RowScores`` of consecutive curves, and the number of curves in each.

    A ``gauge`` needs a basis with one running sum. ``sums`` are those that the FPCA gave, if any.
    """
    if not basis.summed_points:
        rows = matrix.runs_of_rows
        return rows.map(_score, literal(kernel_basis(basis)), gauge), rows.sizes
    fields = basis.mean, basis.weights, basis.scales, basis.eigenfunctions
    table = functools.cache(functools.partial(table_parts, fields))  # sent once for both
    reductions = [each(basis.summed_points, table=table) for each in (score_sums, residual_sums)]
    n_weighted = int(np.count_nonzero(basis.weights))
    finalize = functools.partial(_from_sums, n_weighted)
    return matrix.reduce_each_curve(reductions, finalize, [] if sums is None else [sums])


def kernel_basis(basis: Basis) -> KernelBasis:
    """A basis as ``score_panel`` takes it."""
    columns = np.flatnonzero(basis.weights > 0).astype(np.uint32)
    functions = np.ascontiguousarray(basis.eigenfunctions[:, columns].T)
    weights = basis.weights[columns]
    padded = np.pad(functions * weights[:, None], ((0, -len(columns) % SEGMENT), (0, 0)))
    loadings = padded.reshape(-1, SEGMENT, functions.shape[1]).transpose(0, 2, 1).copy()
    mean, scales = basis.mean[columns], basis.scales[columns]
    return KernelBasis(columns, mean, weights, scales, loadings, functions)


def _score(stripe: Stripe, basis: KernelBasis, gauge: Gauge | None) -> RowScores:
    size = gauge.panel_rows(stripe.width) if gauge else max(_PANEL_VALUES // stripe.width, 128)
    parts, measured = [], []
    for first, panel in stripe.panels(size):
        parts.append(score_panel(panel, basis))
        if gauge:
            measured.append(gauge(panel, first, parts[-1].scores[:, 0]))
    scores, residual, share_missing = (
        np.concatenate([part[k] for part in parts]) for k in range(3)
    )
    return RowScores(scores, residual, share_missing, np.hstack(measured) if gauge else None)


def score_panel(curves: np.ndarray, basis: KernelBasis) -> RowScores:
    """Of whole curves in memory, for a basis with one running sum."""
    found, missing = score_curves(curves, basis)
    return _checked(found[:, :-2], found[:, -2:], missing / len(basis.columns))


def _from_sums(n_weighted: int, sums: np.ndarray, rest: np.ndarray) -> RowScores:
    scores, n_missing = sums[:-1].T.copy(), sums[-1]
    residual = np.column_stack([np.sqrt(rest[0]), rest[1]])
    scores[n_missing > 0] = residual[n_missing > 0] = np.nan
    return _checked(scores, residual, n_missing / n_weighted)


def _checked(scores: np.ndarray, residual: np.ndarray, share_missing: np.ndarray) -> RowScores:
    if not (np.isfinite(residual[:, 0]) | (share_missing > 0)).all():
        raise InputError(
            "The curves hold values too large to square. Declare them as fill values, or rescale."
        )
    return RowScores(scores, residual, share_missing)
