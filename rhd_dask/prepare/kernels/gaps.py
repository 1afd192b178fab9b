"""Filling the gaps of a curve from a factor model, and from the residuals of its neighbours."""

from typing import NamedTuple

import numpy as np

from rhd_dask.engine.kernels.jit import helper, kernel

_SWEEPS = 24


class GapArrays(NamedTuple):
    """A value is ``mean + noise * (loadings @ factors + residual)``, with standard normal factors.

    Given the others, a residual has the mean ``coupling`` times the sum of its two neighbours,
    summed over the axes.
    """

    mean: np.ndarray  # (p,) NaN at a point that is not used
    noise: np.ndarray  # (p,) 0 at a point that never varies
    loadings: np.ndarray  # (p, K), 0 at a point that is not used
    precision: np.ndarray  # (K, K) of the factors of a complete curve
    shape: np.ndarray  # (axes,) of a curve
    coupling: np.ndarray  # (axes,)


@kernel
def fill(rows: np.ndarray, model: GapArrays, fewest: int, seeds: np.ndarray) -> np.ndarray:
    """A copy with the gaps filled, in the rows that have ``fewest`` values.

    With no ``seeds`` a gap gets its expected value. With one for each row it gets a random draw,
    which is as rough as the curve is where it has values.
    """
    out = rows.copy()
    p, size = model.loadings.shape
    residual, gaps = np.empty(p), np.empty(p, np.int64)
    factors, lower = np.empty(size), np.empty((size, size))
    state, is_gap = np.zeros(1, np.uint64), np.empty(p, np.bool_)
    for i in range(len(rows)):
        n_gaps = n_values = 0
        for k in range(p):
            is_used = not np.isnan(model.mean[k])
            is_gap[k], residual[k] = is_used and not np.isfinite(rows[i, k]), 0.0
            if is_gap[k]:
                gaps[n_gaps] = k
                n_gaps += 1
            elif is_used:
                if model.noise[k] > 0:
                    residual[k] = (rows[i, k] - model.mean[k]) / model.noise[k]
                n_values += 1
            else:
                out[i, k] = np.nan
        if n_gaps == 0 or n_values < fewest:
            continue
        if len(seeds):
            state[0] = seeds[i]
        _solve_factors(model, residual, gaps[:n_gaps], state, len(seeds) > 0, lower, factors)
        for k in range(p):
            if not is_gap[k]:
                residual[k] -= _dot(model.loadings[k], factors)
        _sweep(model, residual, gaps[:n_gaps], 0.0, state)
        if len(seeds):
            _sweep(model, residual, gaps[:n_gaps], _roughness(model, residual, is_gap), state)
        for k in gaps[:n_gaps]:
            fitted = _dot(model.loadings[k], factors) + residual[k]
            out[i, k] = model.mean[k] + model.noise[k] * fitted
    return out


@helper
def _dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for a in range(len(one)):
        total += one[a] * other[a]
    return total


@helper
def _solve_factors(
    model: GapArrays,
    values: np.ndarray,
    gaps: np.ndarray,
    state: np.ndarray,
    draws: bool,
    lower: np.ndarray,
    factors: np.ndarray,
) -> None:
    """The mean of the factors given the values, or a draw of them, by Cholesky's method."""
    size, loadings = len(factors), model.loadings
    for a in range(size):
        factors[a] = 0.0
        for b in range(size):
            lower[a, b] = model.precision[a, b]
    for k in gaps:
        for a in range(size):
            loading = loadings[k, a]
            for b in range(size):
                lower[a, b] -= loading * loadings[k, b]
    for k in range(len(values)):
        for a in range(size):
            factors[a] += loadings[k, a] * values[k]
    for a in range(size):
        for b in range(a):
            lower[a, b] = (lower[a, b] - _dot(lower[a, :b], lower[b, :b])) / lower[b, b]
        # The prior alone gives 1; less is rounding.
        lower[a, a] = np.sqrt(max(lower[a, a] - _dot(lower[a, :a], lower[a, :a]), 1.0))
        factors[a] = (factors[a] - _dot(lower[a, :a], factors[:a])) / lower[a, a]
    for a in range(size - 1, -1, -1):
        total = factors[a] + (_normal(state) if draws else 0.0)
        for b in range(a + 1, size):
            total -= lower[b, a] * factors[b]
        factors[a] = total / lower[a, a]


@helper
def _expected(model: GapArrays, residual: np.ndarray, k: int) -> float:
    total, stride = 0.0, 1
    for axis in range(len(model.shape) - 1, -1, -1):
        length = model.shape[axis]
        place = k if len(model.shape) == 1 else k // stride % length
        if place > 0:
            total += model.coupling[axis] * residual[k - stride]
        if place < length - 1:
            total += model.coupling[axis] * residual[k + stride]
        stride *= length
    return total


@helper
def _sweep(
    model: GapArrays, residual: np.ndarray, gaps: np.ndarray, roughness: float, state: np.ndarray
) -> None:
    """Gauss and Seidel's iteration over the gaps; with some ``roughness``, Gibbs's sampler."""
    for _ in range(_SWEEPS // 2 if roughness else _SWEEPS):
        for k in gaps:
            residual[k] = _expected(model, residual, k)
            if roughness:
                residual[k] += roughness * _normal(state)


@helper
def _roughness(model: GapArrays, residual: np.ndarray, is_gap: np.ndarray) -> float:
    """The root mean square of what the neighbours leave of the observed residuals."""
    total, count = 0.0, 0
    for k in range(len(residual)):
        if not is_gap[k] and not np.isnan(model.mean[k]):
            total += (residual[k] - _expected(model, residual, k)) ** 2
            count += 1
    return np.sqrt(total / count)


@helper
def _normal(state: np.ndarray) -> float:
    """Nearly a standard normal number: the sum of four parts of a SplitMix64 draw."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    total = 0.0
    for shift in range(0, 64, 16):
        total += float((bits >> np.uint64(shift)) & np.uint64(0xFFFF))
    return (total / 65_535 - 2) * np.sqrt(3.0)
