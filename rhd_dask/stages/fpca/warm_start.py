"""Vectors for the iterative SVD to start from: the leading ones of a sample of the rows.

They save about a third of the passes. The sample is picked by row number, so it does not depend on
the chunks, and it steers only how soon the iteration settles, not where.
"""

from collections.abc import Callable

import numpy as np

from rhd_dask.stages.fpca.spectrum import DEFAULT_RANGE, Truncation
from rhd_dask.stages.stripes import Stripes, rows_at
from rhd_dask.stages.tasks import fetch, in_batches

_MOST_ROWS, _FEWEST_ROWS, _MOST_VALUES = 4096, 256, 2**24
_MOST_EXTRA = 76  # vectors beyond those wanted
_NOISE = 0.02  # in each vector, so that a component which the sample lacks is still found

Centre = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From rows and their numbers to those that are used, centred and weighted."""


def starting_vectors(
    stripes: Stripes,
    candidates: np.ndarray | int,
    centre: Centre,
    size: float,
    truncation: Truncation,
) -> np.ndarray | None:
    """(side, k) vectors, or None where the rows are too few for a sample to pay.

    ``candidates`` are the rows to pick from, or their number. ``size`` is the norm of a typical
    row after ``centre``; it keeps the sample within the range of float32.
    """
    rng = np.random.default_rng(0)
    n = candidates if isinstance(candidates, int) else len(candidates)
    n_picked = min(_MOST_ROWS, _MOST_VALUES // stripes.width, n // 4)
    if n_picked < _FEWEST_ROWS:
        return None
    picked = np.sort(rng.choice(candidates, n_picked, replace=False))
    groups = stripes.split(picked)
    parts = (stripes.task(k, rows_at, rows) for k, rows in groups.items())
    fetched = in_batches(fetch, parts, 16 * stripes.width * n_picked // len(groups))
    sample = np.concatenate(
        [
            (centre(values, rows) / size).astype(np.float32)
            for values, rows in zip(fetched, groups.values(), strict=True)
        ]
    )
    width = min((truncation.n_components or DEFAULT_RANGE[1]) + _MOST_EXTRA + 16, sample.shape[1])
    if len(sample) < width or not sample.any():
        return None

    vectors = rng.standard_normal((sample.shape[1], width), np.float32)
    for _ in range(4):
        vectors = np.linalg.qr(sample.T @ (sample @ vectors))[0]
    _, singular, mix = np.linalg.svd(sample @ vectors, full_matrices=False)
    wanted = truncation.wanted(
        singular.astype(float) ** 2, np.einsum("ik,ik", sample, sample, dtype=float)
    )
    leading = (vectors @ mix.T)[:, : min(4 * wanted + 8, wanted + _MOST_EXTRA)].astype(float)
    return leading + rng.standard_normal(leading.shape) * (_NOISE / np.sqrt(len(leading)))
