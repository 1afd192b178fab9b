"""Means of groups of times, and series less such means.

Times come in *runs*, as rows (first time, first group, length): along a run, time and group rise
together, so the loops over it are vector loops. Each group of each series is summed alone and in
the order of its times, so equal series give equal bits in any chunking.
"""

import numpy as np

from rhd_dask.engine.kernels.jit import helper, kernel


def runs_of(group: np.ndarray) -> np.ndarray:
    """The runs of each time's group; a time in group -1 is left out."""
    times = np.flatnonzero(group >= 0)
    breaks = (np.diff(times, prepend=-2) != 1) | (np.diff(group[times], prepend=-2) != 1)
    first = np.flatnonzero(breaks)
    return np.column_stack([times[first], group[times[first]], np.diff(first, append=len(times))])


@helper
def _group_sizes(runs: np.ndarray, n_groups: int) -> np.ndarray:
    sizes = np.zeros(n_groups)
    for run in range(len(runs)):
        for k in range(runs[run, 2]):
            sizes[runs[run, 1] + k] += 1.0
    return sizes


@helper
def _complete_means(
    row: np.ndarray, runs: np.ndarray, fewest: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> bool:
    """``_means`` without counting. Returns false, and no means, if the series has a gap."""
    for k in range(len(out)):
        out[k] = 0.0
    for run in range(len(runs)):
        time, group = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
        for k in range(np.uint64(runs[run, 2])):
            out[group + k] += np.float64(row[time + k])
    complete = True
    for k in range(len(out)):
        complete &= abs(out[k]) < np.inf
        out[k] = out[k] / sizes[k] if sizes[k] >= fewest[k] else np.nan
    return complete


@helper
def _means(
    row: np.ndarray,
    runs: np.ndarray,
    fewest: np.ndarray,
    sizes: np.ndarray,
    out: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Put the means of a series' finite values in ``out``; NaN where there are under ``fewest``."""
    if abs(row[0]) < np.inf and _complete_means(row, runs, fewest, sizes, out):
        return
    for k in range(len(out)):
        out[k] = counts[k] = 0.0
    for run in range(len(runs)):
        time, group = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
        for k in range(np.uint64(runs[run, 2])):
            value = np.float64(row[time + k])
            finite = abs(value) < np.inf
            out[group + k] += value if finite else 0.0
            counts[group + k] += 1.0 if finite else 0.0
    for k in range(len(out)):
        out[k] = out[k] / counts[k] if counts[k] >= fewest[k] else np.nan


@helper
def _subtract(row: np.ndarray, means: np.ndarray, runs: np.ndarray, out: np.ndarray) -> None:
    for run in range(len(runs)):
        time, group = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
        for k in range(np.uint64(runs[run, 2])):
            out[time + k] = np.float64(row[time + k]) - means[group + k]


@kernel
def group_means(series: np.ndarray, runs: np.ndarray, fewest: np.ndarray) -> np.ndarray:
    """(series, groups) means of the finite values; NaN where there are under ``fewest``."""
    out, counts = np.empty((len(series), len(fewest))), np.empty(len(fewest))
    sizes = _group_sizes(runs, len(fewest))
    for i in range(len(series)):
        _means(series[i], runs, fewest, sizes, out[i], counts)
    return out


@kernel
def less_group_means(series: np.ndarray, means: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Each value less its group's mean. The runs must cover every time."""
    out = np.empty(series.shape)
    for i in range(len(series)):
        _subtract(series[i], means[i], runs, out[i])
    return out


@kernel
def less_own_means(
    series: np.ndarray, base_runs: np.ndarray, fewest: np.ndarray, runs: np.ndarray
) -> np.ndarray:
    """``group_means`` and then ``less_group_means``, while a series is in the nearest cache."""
    out, means, counts = np.empty(series.shape), np.empty(len(fewest)), np.empty(len(fewest))
    sizes = _group_sizes(base_runs, len(fewest))
    for i in range(len(series)):
        if _all_nan(series[i]):  # land
            for k in range(series.shape[1]):
                out[i, k] = np.nan
        else:
            _means(series[i], base_runs, fewest, sizes, means, counts)
            _subtract(series[i], means, runs, out[i])
    return out


@kernel
def running_means(
    means: np.ndarray, ring: np.ndarray, places: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(series, groups) means, each averaged with its neighbours; see ``series.Window``.

    A neighbour counts only with its opposite, since a window that is cut on one side would shift
    the seasonal cycle.
    """
    reach = len(weights)
    n = len(ring) - 2 * reach
    out, laid, sums, totals = np.empty(means.shape), np.empty(len(ring)), np.empty(n), np.empty(n)
    for i in range(len(means)):
        for k in range(len(ring)):
            laid[k] = means[i, ring[k]] if ring[k] >= 0 else np.nan
        for k in range(n):
            sums[k], totals[k] = laid[reach + k], 1.0
        for lag in range(reach):
            before, after, weight = (
                np.uint64(reach - 1 - lag),
                np.uint64(reach + 1 + lag),
                weights[lag],
            )
            for j in range(np.uint64(n)):
                pair = laid[before + j] + laid[after + j]
                sums[j] += weight * pair if pair == pair else 0.0
                totals[j] += 2 * weight if pair == pair else 0.0
        for k in range(len(places)):
            out[i, k] = sums[places[k]] / totals[places[k]]
    return out


@helper
def _all_nan(row: np.ndarray) -> bool:
    if row[0] == row[0]:
        return False
    any_number = False
    for k in range(len(row)):
        any_number |= row[k] == row[k]
    return not any_number
