"""Sweeps over a panel of curves or of points: what is missing, means, and extremes.

Sums are in float64 and in an order that the panel alone fixes. Panels are cut by row number, so no
result depends on the chunks.
"""

import numba
import numpy as np

from rhd_dask.engine.kernels.jit import helper, kernel
from rhd_dask.engine.kernels.vectors import fmax, fmin

_SUMS = 32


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
            low[k] = fmin(low[k], value if finite else np.inf)
            high[k] = fmax(high[k], value if finite else -np.inf)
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
                out[0, b, k] = fmin(out[0, b, k], curves[i, k])
                out[1, b, k] = fmax(out[1, b, k], curves[i, k])
    return out


def centre_complete(
    panel: np.ndarray, mean: np.ndarray, factors: np.ndarray, dtype: type = np.float64
) -> np.ndarray:
    """``(row - mean) * factors`` for the rows that are finite wherever the factor is not 0."""
    out: np.ndarray = np.empty(panel.shape, dtype)
    return out[: _centre_complete(panel, mean, factors, (out,))]


@kernel
def _centre_complete(
    panel: np.ndarray, mean: np.ndarray, factors: np.ndarray, work: tuple[np.ndarray]
) -> int:
    (out,), n_kept, probe = work, 0, 0
    while probe + 1 < len(factors) and not factors[probe]:
        probe += 1
    for i in range(len(panel)):
        row = panel[i]
        if abs(row[probe]) < np.inf:
            centred, lacks_one = out[n_kept], False
            for k in range(len(row)):
                value = (np.float64(row[k]) - mean[k]) * factors[k]
                value = value if factors[k] else 0.0
                centred[k] = value
                lacks_one |= not abs(value) < np.inf
            n_kept += not lacks_one
    return n_kept


def centre_points(
    panel: np.ndarray, mean_and_factor: np.ndarray, dtype: type = np.float64, gain: float = 1.0
) -> np.ndarray:
    """The rows whose factor is not 0, each less its own mean and times its factor and ``gain``."""
    out: np.ndarray = np.empty(panel.shape, dtype)
    return out[: _centre_points(panel, mean_and_factor, gain, (out,))]


@kernel
def _centre_points(
    panel: np.ndarray, mean_and_factor: np.ndarray, gain: float, work: tuple[np.ndarray]
) -> int:
    (out,), n_kept = work, 0
    for i in range(len(panel)):
        mean, factor = mean_and_factor[i, 0], mean_and_factor[i, 1] * gain
        if mean_and_factor[i, 1]:
            row, centred = panel[i], out[n_kept]
            for k in range(len(row)):
                centred[k] = (np.float64(row[k]) - mean) * factor
            n_kept += 1
    return n_kept


@kernel
def row_moments(panel: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(2, rows): the mean of each wanted row, and its sum of squared deviations; 0 for the others.

    The first value is taken off before summing, as in ``centre``. A row is summed in ``_SUMS``
    interleaved parts, so its bits depend on its values alone.
    """
    n, width = panel.shape
    out = np.zeros((2, n))
    values, sums = np.zeros(width + -width % _SUMS), np.zeros(_SUMS)
    for i in range(n):
        if wanted[i]:
            row = panel[i]
            origin = np.float64(row[0])
            for k in range(width):
                values[k] = np.float64(row[k]) - origin
            shift = _total(values, sums) / width
            for k in range(width):
                values[k] = (values[k] - shift) * (values[k] - shift)
            out[0, i], out[1, i] = origin + shift, _total(values, sums)
    return out


@helper
def _total(values: np.ndarray, sums: np.ndarray) -> float:
    """Sum values in ``len(sums)`` interleaved parts, and then the parts in order."""
    for k in range(len(sums)):
        sums[k] = 0.0
    for first in range(0, len(values), len(sums)):
        part = values[first:]
        for k in range(len(sums)):
            sums[k] += part[k]
    total = 0.0
    for k in range(len(sums)):
        total += sums[k]
    return total


@kernel
def row_products(rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """``vectors @ rows.T``, where the bits of each product depend on its two factors alone."""
    out = np.empty((len(vectors), len(rows)))
    last = len(vectors) - 1
    for i in range(len(rows)):
        for j in range(0, len(vectors), 4):
            k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
            out[j, i], out[k, i], out[m, i], out[n, i] = _four_products(
                rows[i], vectors[j], vectors[k], vectors[m], vectors[n]
            )
    return out


@numba.njit(fastmath={"reassoc", "contract"}, forceinline=True)
def _four_products(
    row: np.ndarray, one: np.ndarray, two: np.ndarray, three: np.ndarray, four: np.ndarray
) -> tuple[float, float, float, float]:
    """Summed in vector lanes: an order that is the compiler's, but the same in every call."""
    a = b = c = d = 0.0
    for k in range(len(row)):
        a, b, c, d = (
            a + row[k] * one[k],
            b + row[k] * two[k],
            c + row[k] * three[k],
            d + row[k] * four[k],
        )
    return a, b, c, d
