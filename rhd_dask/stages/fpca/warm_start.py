"""Vectors for the iterative SVD to start from: the leading ones of a subsample of rows.

They save about a third of the passes. The subsample is picked by row number, so it does not depend
on the chunks, and it steers only how soon the iteration converges, not where.
"""

from collections.abc import Callable

import numpy as np

from rhd_dask.graphs.tasks import compute, in_batches
from rhd_dask.stages.fpca.spectrum import DEFAULT_RANGE, Truncation
from rhd_dask.stripes.stripe import Stripes, rows_at

_MOST_ROWS, _FEWEST_ROWS, _MOST_VALUES = 4096, 256, 2**24
_MOST_EXTRA = 76  # vectors beyond those wanted
_NOISE = 0.02  # in each vector, so that a component which the subsample lacks is still found

Centring = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From rows and their numbers to those that are used, centred and weighted."""


def starting_vectors(
    stripes: Stripes,
    candidates: np.ndarray | int,
    centre: Centring,
    size: float,
    truncation: Truncation,
) -> np.ndarray | None:
    """(side, k) vectors, or None where the rows are too few for a subsample to pay.

    ``candidates`` are the rows to pick from, or their number. ``size`` is the norm of a typical
    row after ``centre``; it keeps the subsample within the range of float32.
    """
    rng = np.random.default_rng(0)
    n = candidates if isinstance(candidates, int) else len(candidates)
    n_picked = min(_MOST_ROWS, _MOST_VALUES // stripes.width, n // 4)
    if n_picked < _FEWEST_ROWS:
        return None
    picked = np.sort(rng.choice(candidates, n_picked, replace=False))
    groups = stripes.split(picked)
    parts = (stripes.task(k, rows_at, rows) for k, rows in groups.items())
    fetched = in_batches(compute, parts, 16 * stripes.width * n_picked // len(groups))
    subsample = np.concatenate(
        [
            (centre(values, rows) / size).astype(np.float32)
            for values, rows in zip(fetched, groups.values(), strict=True)
        ]
    )
    width = min(
        (truncation.n_components or DEFAULT_RANGE[1]) + _MOST_EXTRA + 16, subsample.shape[1]
    )
    if len(subsample) < width or not subsample.any():
        return None

    vectors = rng.standard_normal((subsample.shape[1], width), np.float32)
    for _ in range(4):
        vectors = np.linalg.qr(subsample.T @ (subsample @ vectors))[0]
    _, singular, mix = np.linalg.svd(subsample @ vectors, full_matrices=False)
    wanted = truncation.wanted(
        singular.astype(float) ** 2, np.einsum("ik,ik", subsample, subsample, dtype=float)
    )
    leading = (vectors @ mix.T)[:, : min(4 * wanted + 8, wanted + _MOST_EXTRA)].astype(float)
    return leading + rng.standard_normal(leading.shape) * (_NOISE / np.sqrt(len(leading)))
