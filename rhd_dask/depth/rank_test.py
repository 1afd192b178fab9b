"""Wilcoxon's rank test on the counts of two sets of curves, independent or in a series.

A test of their distances from the mean, for a batch that is too narrow or too wide.
"""

import math
from typing import NamedTuple

import dask.array as da
import numpy as np
from scipy import special

from rhd_dask.engine.tasks import chunks_of, compute, literal, task
from rhd_dask.errors import InputError

_FEWEST_STRETCHES = 8
_CAPPED_FROM = 0.95


class CountFrequencies(NamedTuple):
    """The halfspace counts that occur, and how often. A count may be listed more than once."""

    counts: np.ndarray
    frequencies: np.ndarray

    def less_own(self) -> "CountFrequencies":
        """A curve of the sample counts itself, so it is compared by its count less one."""
        return self._replace(counts=self.counts - 1)


def count_frequencies(depth: np.ndarray | da.Array, n_sample: int) -> CountFrequencies:
    """Tabulate depths, chunk by chunk, as counts out of ``n_sample``. NaN is left out."""
    chunks = chunks_of(depth) if isinstance(depth, da.Array) else [literal(depth)]
    parts = compute([task(_tabulate, chunk, n_sample) for chunk in chunks])
    return CountFrequencies(*map(np.concatenate, zip(*parts, strict=True)))


def _tabulate(depth: np.ndarray, n_sample: int) -> CountFrequencies:
    counts = np.rint(depth[~np.isnan(depth)] * n_sample).astype(np.int32)
    return CountFrequencies(*np.unique(counts, return_counts=True))


def _side_by_side(one: CountFrequencies, two: CountFrequencies) -> list[np.ndarray]:
    """The frequencies in each, of all the counts that occur in either, rising."""
    counts = np.union1d(one.counts, two.counts)
    return [np.bincount(counts.searchsorted(own), n, len(counts)) for own, n in (one, two)]


def rank_test(sample: CountFrequencies, batch: CountFrequencies) -> tuple[float, float]:
    """Liu and Singh's Q, and its distance from 1/2 in standard errors, with ties allowed for."""
    if not len(batch.counts):
        raise InputError("The new batch has no curve without missing values, so there is no test.")
    old, new = _side_by_side(sample, batch)
    n, m = old.sum(), new.sum()
    statistic = float((new * (np.cumsum(old) - old / 2)).sum() / (n * m))
    ties, total = ((old + new) ** 3 - (old + new)).sum(), n + m
    variance = (total + 1 - ties / (total * (total - 1))) / (12 * n * m)
    return statistic, (statistic - 0.5) / math.sqrt(variance) if variance > 0 else math.inf


def independent_p_value(z: float) -> float:
    """One-sided, by the normal approximation."""
    return math.erfc(-z / math.sqrt(2)) / 2


def serial_p_value(z: float, series: np.ndarray, batch_size: int) -> float:
    """One-sided, for a batch of consecutive curves that are as alike as those of ``series``.

    The variance of a mean rank is measured on all the series' stretches of the batch's length:
    overlapping batch means, with the degrees of freedom of Meketon and Schmeiser (1984).
    """
    ranks, n = _centred_ranks(series), len(series)
    length = min(batch_size, n // _FEWEST_STRETCHES)
    if length < 2 or not ranks.any():
        return independent_p_value(z)
    sums = np.concatenate([[0], np.cumsum(ranks)])
    variance = np.mean((sums[length:] - sums[:-length]) ** 2) / length / (1 - length / n)
    inflation = max(variance / np.mean(ranks**2), 1)
    return float(special.stdtr(1.5 * (n / length - 1), z / math.sqrt(inflation)))


def spread_test(sample: np.ndarray, batch: np.ndarray) -> tuple[float, float]:
    """Student's t of a batch's distances from a centre, less the sample's; and its freedom.

    This is Levene's test. Ranks would not do: one curve among 34 cannot reach 2.5% by its rank.
    """
    # Their roots are nearly normal; and without a cap a few wild curves would hide any change.
    roots = np.sqrt(np.concatenate([sample, batch]))
    cap = np.quantile(roots, _CAPPED_FROM)
    old, new = np.split(np.minimum(roots, cap), [len(sample)])
    n, m = len(old), len(new)
    freedom = max(n + m - 2, 1)
    variance = (n * old.var() + m * new.var()) / freedom * (1 / n + 1 / m)
    return float((new.mean() - old.mean()) / max(math.sqrt(variance), 1e-9 * cap, 1e-300)), freedom


def is_serial(series: np.ndarray) -> bool:
    """Whether neighbours' ranks are correlated by over three standard errors."""
    ranks = _centred_ranks(series)
    return bool(ranks[1:] @ ranks[:-1] * math.sqrt(len(ranks)) > 3 * ranks @ ranks)


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    _, which, frequencies = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(frequencies) - frequencies / 2 - len(values) / 2)[which]


def rank_test_power(
    sample: CountFrequencies, batch: CountFrequencies, size: int, alpha: float
) -> float:
    """The chance that the test rejects ``size`` new curves like ``batch``; approximate."""
    old, new = _side_by_side(sample, batch)
    n = old.sum()
    old, new = old / n, new / new.sum()
    among_old, among_new = np.cumsum(old) - old / 2, np.cumsum(new) - new / 2
    statistic = new @ among_old
    variance = new @ (among_old - statistic) ** 2 / size
    variance += old @ (among_new - old @ among_new) ** 2 / n
    pooled = (n * old + size * new) / (n + size)
    null_variance = (1 - (pooled**3).sum()) * (n + size + 1) / (12 * n * size)
    limit = 0.5 + special.ndtri(alpha) * math.sqrt(max(null_variance, 0))
    if variance <= 0:
        return float(statistic < limit)
    return float(special.ndtr((limit - statistic) / math.sqrt(variance)))
