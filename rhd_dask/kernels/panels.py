"""Column-wise sweeps over a panel of curves: what is missing, means, and extremes."""

import numpy as np

from rhd_dask.kernels.jit import kernel


@kernel
def extremes(panel: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Per column the least and greatest finite value, per row the number of finite values,
    and the number of infinite values."""
    n, p = panel.shape
    low, high = np.full(p, np.inf), np.full(p, -np.inf)
    filled = np.empty(n, np.int64)
    n_infinite = 0
    for i in range(n):
        n_finite = 0
        for k in range(p):
            value = np.float64(panel[i, k])
            finite = abs(value) < np.inf
            low[k] = value if finite & (value < low[k]) else low[k]
            high[k] = value if finite & (value > high[k]) else high[k]
            n_finite += int(finite)
        filled[i] = n_finite
        if n_finite < p:
            for k in range(p):
                n_infinite += abs(panel[i, k]) == np.inf
    return low, high, filled, n_infinite


@kernel
def centre(panel: np.ndarray, rows: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean of some rows, and those rows less their mean; both 0 in absent columns.

    The first row is taken off before summing, which makes a constant column exactly zero and
    loses no digits to an offset such as 273.15.
    """
    p = panel.shape[1]
    out = np.empty((len(rows), p))
    origin = np.zeros(p)
    total = np.zeros(p)
    for k in range(p):
        if present[k]:
            origin[k] = panel[rows[0], k]
    for i in range(len(rows)):
        row = panel[rows[i]]
        for k in range(p):
            value = np.float64(row[k]) - origin[k]
            out[i, k] = value if present[k] else 0.0
            total[k] += out[i, k]
    for k in range(p):
        total[k] /= len(rows)
        origin[k] += total[k]
    for i in range(len(rows)):
        for k in range(p):
            out[i, k] -= total[k]
    return origin, out


@kernel
def envelopes(curves: np.ndarray, band: np.ndarray, n_bands: int) -> np.ndarray:
    """(2, bands, p): the least and greatest values of the curves in each band, counted from 1."""
    out = np.empty((2, n_bands, curves.shape[1]), curves.dtype)
    out[0], out[1] = np.inf, -np.inf
    for i in range(len(curves)):
        if band[i]:
            b = np.uint64(band[i] - 1)
            for k in range(curves.shape[1]):
                value = curves[i, k]
                out[0, b, k] = value if value < out[0, b, k] else out[0, b, k]
                out[1, b, k] = value if value > out[1, b, k] else out[1, b, k]
    return out
