"""A factor model with a noise of its own at each point, fitted by EM to the observed values.

Everything here works on arrays in memory, of bounded size, with NaN for a gap.
"""

from typing import NamedTuple

import numpy as np

MOST_FACTORS = 20
_ROUNDS = 30
_LEAST_NOISE = 1e-6  # as a share of a point's variance


class Factors(NamedTuple):
    """What is known of some curves' factors."""

    means: np.ndarray  # (n, K)
    covariances: np.ndarray  # (n, K, K)


class PointFit(NamedTuple):
    """A value is ``mean + noise * (loadings @ factors + residual)``."""

    mean: np.ndarray  # (p,)
    noise: np.ndarray  # (p,)
    loadings: np.ndarray  # (p, K)


def fit_factors(values: np.ndarray) -> tuple[Factors, float]:
    """The factors of (n, p) curves, and the share of a point's variance that they usually leave."""
    standard, seen, _, _ = _standardized(values)
    n, p = values.shape
    # Each regression, on the factors or on the loadings, has three values for each unknown.
    size = int(np.clip(min(n, p) * seen.mean() // 3, 1, MOST_FACTORS))
    sketch = standard @ np.random.default_rng(0).normal(size=(p, min(size + 8, p)))
    for _ in range(2):
        sketch = standard @ (standard.T @ np.linalg.qr(sketch)[0])
    factors = Factors(
        np.linalg.svd(sketch, False)[0][:, :size] * np.sqrt(n), np.zeros((n, size, size))
    )
    usual = 0.5
    for _ in range(_ROUNDS):
        fit = _regression(standard, seen, factors, usual)
        usual = float(np.mean(fit.noise**2))
        factors = _whitened(factors_of(np.where(seen, standard, np.nan), fit))
    return factors, usual


def fit_points(values: np.ndarray, factors: Factors, usual: float) -> PointFit:
    """The model at some points, from the (n, points) values of the curves with those factors."""
    standard, seen, mean, deviation = _standardized(values)
    fit = _regression(standard, seen, factors, usual)
    return PointFit(mean + deviation * fit.mean, deviation * fit.noise, fit.loadings)


def factors_of(values: np.ndarray, fit: PointFit) -> Factors:
    """The factors of curves, given their observed values."""
    seen, size = np.isfinite(values), fit.loadings.shape[1]
    products = (fit.loadings[:, :, None] * fit.loadings[:, None, :]).reshape(-1, size**2)
    covariances = np.linalg.inv((seen @ products).reshape(-1, size, size) + np.eye(size))
    evidence = np.where(seen, (values - fit.mean) / fit.noise, 0) @ fit.loadings
    return Factors(np.einsum("iab,ib->ia", covariances, evidence), covariances)


def _standardized(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The standardized values, 0 in the gaps; which were seen; and the means and deviations."""
    seen = np.isfinite(values)
    counts = np.maximum(seen.sum(axis=0), 1)
    first = np.nan_to_num(
        values[seen.argmax(axis=0), np.arange(values.shape[1])], posinf=0, neginf=0
    )
    shifted = np.where(seen, values - first.astype(float), 0)  # so that a constant gives exactly 0
    mean = shifted.sum(axis=0) / counts
    centred = np.where(seen, shifted - mean, 0)
    largest = np.abs(centred).max(axis=0)
    centred /= np.where(largest > 0, largest, 1)
    deviation = np.sqrt((centred**2).sum(axis=0) / counts)
    return centred / np.where(largest > 0, deviation, 1), seen, first + mean, deviation * largest


def _regression(standard: np.ndarray, seen: np.ndarray, factors: Factors, usual: float) -> PointFit:
    """Each point's values on the factors. Its noise is drawn towards the ``usual`` variance."""
    n, size = factors.means.shape
    terms = np.column_stack([factors.means, np.ones(n)])
    moments = terms[:, :, None] * terms[:, None, :]
    moments[:, :size, :size] += factors.covariances
    normal = (seen.T @ moments.reshape(n, -1)).reshape(-1, size + 1, size + 1)
    evidence = standard.T @ terms
    ridge = max(usual, _LEAST_NOISE) * size * np.eye(size + 1)  # loadings share a variance of 1
    solved = np.linalg.solve(normal + ridge, evidence[..., None])[..., 0]
    fitted = np.einsum("ka,ka->k", solved, 2 * evidence - np.einsum("kab,kb->ka", normal, solved))
    left, counts = np.maximum((standard**2).sum(axis=0) - fitted, 0), seen.sum(axis=0)
    noise = np.sqrt(np.maximum((left + (size + 4) * usual) / (counts + 4 + size), _LEAST_NOISE))
    return PointFit(solved[:, size], noise, solved[:, :size] / noise[:, None])


def _whitened(factors: Factors) -> Factors:
    """Give the factors mean 0 and covariance 1, which EM alone approaches only slowly."""
    centred = factors.means - factors.means.mean(axis=0)
    second = centred.T @ centred / len(centred) + factors.covariances.mean(axis=0)
    turn = np.linalg.inv(np.linalg.cholesky(second))
    return Factors(centred @ turn.T, turn @ factors.covariances @ turn.T)
