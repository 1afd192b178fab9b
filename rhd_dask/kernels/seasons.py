"""Means of groups of times, and series less such means.

Times come in *runs*, as rows (first time, first group, length): along a run, time and group rise
together, so the loops over it are vector loops. Each group is summed in the order of its times.
"""

import numpy as np

from rhd_dask.kernels.jit import kernel


def runs_of(group: np.ndarray) -> np.ndarray:
    """The runs of each time's group; a time in group -1 is left out."""
    times = np.flatnonzero(group >= 0)
    breaks = (np.diff(times, prepend=-2) != 1) | (np.diff(group[times], prepend=-2) != 1)
    first = np.flatnonzero(breaks)
    return np.column_stack([times[first], group[times[first]], np.diff(first, append=len(times))])


@kernel
def group_means(series: np.ndarray, runs: np.ndarray, fewest: np.ndarray) -> np.ndarray:
    """(series, groups) means of the finite values; NaN where there are under ``fewest``."""
    out, counts = np.zeros((len(series), len(fewest))), np.empty(len(fewest))
    for i in range(len(series)):
        totals = out[i]
        for k in range(len(counts)):
            counts[k] = 0.0
        for run in range(len(runs)):
            values, total, count = (
                series[i, runs[run, 0] :],
                totals[runs[run, 1] :],
                counts[runs[run, 1] :],
            )
            for k in range(runs[run, 2]):
                value = np.float64(values[k])
                finite = abs(value) < np.inf
                total[k] += value if finite else 0.0
                count[k] += 1.0 if finite else 0.0
        for k in range(len(counts)):
            totals[k] = totals[k] / counts[k] if counts[k] >= fewest[k] else np.nan
    return out


@kernel
def less_group_means(series: np.ndarray, means: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Each value less its group's mean. The runs must cover every time."""
    out = np.empty(series.shape)
    for i in range(len(series)):
        for run in range(len(runs)):
            time = runs[run, 0]
            values, mean, left = series[i, time:], means[i, runs[run, 1] :], out[i, time:]
            for k in range(runs[run, 2]):
                left[k] = np.float64(values[k]) - mean[k]
    return out
