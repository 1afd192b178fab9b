"""Wilcoxon's rank test on the halfspace counts of two sets of curves."""

import math
from typing import NamedTuple

import dask.array as da
import numpy as np

from rhd_dask.errors import InputError
from rhd_dask.graphs.tasks import chunks_of, compute, literal, task


class CountFrequencies(NamedTuple):
    """The halfspace counts that occur, and how often. A count may be listed more than once."""

    counts: np.ndarray
    frequencies: np.ndarray


def count_frequencies(depth: np.ndarray | da.Array, n_sample: int) -> CountFrequencies:
    """Tabulate depths, chunk by chunk, as counts out of ``n_sample``. NaN is left out."""
    chunks = chunks_of(depth) if isinstance(depth, da.Array) else [literal(depth)]
    parts = compute([task(_tabulate, chunk, n_sample) for chunk in chunks])
    return CountFrequencies(*map(np.concatenate, zip(*parts, strict=True)))


def _tabulate(depth: np.ndarray, n_sample: int) -> CountFrequencies:
    counts = np.rint(depth[~np.isnan(depth)] * n_sample).astype(np.int32)
    return CountFrequencies(*np.unique(counts, return_counts=True))


def rank_test(sample: CountFrequencies, batch: CountFrequencies) -> tuple[float, float]:
    """Liu and Singh's Q, and the one-sided p-value of its normal approximation with ties.

    A curve of the sample counts itself, so it is compared by its count less one.
    """
    if not len(batch.counts):
        raise InputError("The new batch has no curve without missing values, so there is no test.")
    size = max(sample.counts.max() - 1, batch.counts.max()) + 1
    old = np.bincount(sample.counts - 1, sample.frequencies, size)
    new = np.bincount(batch.counts, batch.frequencies, size)
    n, m = old.sum(), new.sum()
    statistic = float((new * (np.cumsum(old) - old / 2)).sum() / (n * m))
    ties, total = ((old + new) ** 3 - (old + new)).sum(), n + m
    variance = (total + 1 - ties / (total * (total - 1))) / (12 * n * m)
    if variance <= 0:
        return statistic, 1.0
    return statistic, math.erfc((0.5 - statistic) / math.sqrt(2 * variance)) / 2
