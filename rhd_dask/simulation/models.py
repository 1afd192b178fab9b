"""Random curves on [0, 1], as (n, points) arrays."""

import numpy as np

_TERMS = 15
_ROUGH_RANGE = 0.3

PAPER_EIGENVALUES = 2 * np.cumsum(np.arange(4000.0, 0, -1) ** -5)[::-1][:_TERMS]
"""``2 * sum(l**-5 for l >= j)``"""


def inliers(model: str, n: int, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw ``n`` ordinary curves of a model at the times ``t``."""
    if model == "bumps":
        return _bumps(rng.normal(0, 0.15, (n, 1)), t, rng)
    if model == "rough":  # Ornstein-Uhlenbeck, with the total variance of the others
        covariance = PAPER_EIGENVALUES.sum() * np.exp(-np.abs(t - t[:, None]) / _ROUGH_RANGE)
        return rng.standard_normal((n, len(t))) @ np.linalg.cholesky(covariance).T
    if model == "paper":
        scores = rng.uniform(-1, 1, (n, _TERMS)) * rng.uniform(-3, 3, (n, 1))
    else:
        scores = rng.standard_normal((n, _TERMS))
    if model == "t5":
        scores *= np.sqrt(3 / rng.chisquare(5, (n, 1)))
    angles = 2 * np.pi * np.arange(1, _TERMS // 2 + 1)[:, None] * t
    waves = np.sqrt(2) * np.stack([np.sin(angles), np.cos(angles)], axis=1).reshape(-1, len(t))
    return (scores * np.sqrt(PAPER_EIGENVALUES)) @ np.vstack([np.ones_like(t), waves])


def outliers(kind: str, n: int, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw ``n`` outliers of a kind. The shapes are the authors' R package's; ``phase`` is ours."""
    if kind == "phase":
        return _bumps(rng.choice([-1, 1], (n, 1)) * rng.uniform(0.75, 1.25, (n, 1)), t, rng)
    amplitude = 0.75 * 3 * np.sqrt(PAPER_EIGENVALUES.sum()) * rng.uniform(0.75, 1, (n, 1))
    return amplitude * _shape(kind, t, rng.uniform(size=(n, 1)))


def _shape(kind: str, t: np.ndarray, place: np.ndarray) -> np.ndarray:
    """An outlier of amplitude 1. ``place``, from 0 to 1, says where its feature lies."""
    match kind:
        case "magnitude":
            return np.full_like(t, 2)
        case "jump":
            return np.where(t <= 0.1 + 0.8 * place, -1, 1)
        case "peak":
            return np.where((t > 0.9 * place) & (t < 0.9 * place + 0.1), 1, -1)
        case "wiggle":
            return np.sin(10 * np.pi * (t - 0.1 * place))
        case "nondifferentiable":
            return 2 / np.pi * np.arcsin(np.sin(10 * np.pi * (t - 0.05 * place)))
        case "linear":
            return 2 * t - 1
        case "quadratic":
            return 8 * (t - 0.5) ** 2 - 1
        case "cubic":
            return 12 * np.sqrt(3) * t * (t - 0.5) * (t - 1)
    raise ValueError(kind)


def _bumps(warp: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Two peaks of random height, on a clock that runs early or late by ``warp``."""
    clock = np.expm1(warp * t) / np.expm1(warp)
    heights = rng.normal(1, 0.15, (2, len(warp), 1))
    peaks = np.exp(-0.5 * ((clock - np.array([0.3, 0.7])[:, None, None]) / 0.1) ** 2)
    return (heights * peaks).sum(axis=0)
