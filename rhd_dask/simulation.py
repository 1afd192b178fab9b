"""Synthetic curves with known outliers: the designs of the paper's section 4, and a few more.

The curves lie on [0, 1]. They come as a lazy Dataset whose values do not depend on its chunks.
"""

import math

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.engine.blas import one_blas_thread
from rhd_dask.options import OUTLIER_KINDS, SimulationOptions

_STREAM_CURVES = 4096  # curves that share one random stream


_TERMS = 15
_ROUGH_RANGE = 0.3

PAPER_EIGENVALUES = 2 * np.cumsum(np.arange(4000.0, 0, -1) ** -5)[::-1][:_TERMS]
"""``2 * sum(l**-5 for l >= j)``"""


def simulated(n: int, options: SimulationOptions) -> xr.Dataset:
    """The lazy dataset of ``n`` curves with their true labels."""
    t = np.linspace(0, 1, options.n_points)
    rows = options.chunk_size or _STREAM_CURVES * max(2**22 // (_STREAM_CURVES * len(t)), 1)
    index = da.arange(n, chunks=rows, dtype=np.int64)
    kind = index.map_blocks(_kinds, n, options, meta=np.empty(0, np.int8))
    curves = index.map_blocks(
        _curves, n, options, new_axis=1, chunks=(*index.chunks, (len(t),)), meta=np.empty((0, 0))
    )
    flags = {
        "flag_values": list(range(len(OUTLIER_KINDS) + 1)),
        "flag_meanings": " ".join(["inlier", *OUTLIER_KINDS]),
    }
    variables = {
        "curves": (("curve", "time"), curves),
        "true_outlier": ("curve", kind > 0),
        "true_kind": ("curve", kind, flags),
    }
    return xr.Dataset(variables, {"time": t}, {"simulation": options.model_dump_json()})


def _kinds(index: np.ndarray, n: int, options: SimulationOptions) -> np.ndarray:
    """Each curve's kind of outlier, counted from 1; 0 for an inlier.

    The fraction of outliers is exact. A golden-ratio stride spreads them evenly over the rows.
    """
    stride = next(k for k in range(round(0.618034 * n), 2 * n + 1) if math.gcd(k, n) == 1)
    rank = (index * stride + np.random.default_rng(options.seed).integers(n)) % n
    codes = np.array([OUTLIER_KINDS.index(kind) + 1 for kind in options.kinds], np.int8)
    is_outlier = rank < round(options.outlier_fraction * n)
    return codes[rank % len(codes)] * is_outlier


def _curves(index: np.ndarray, n: int, options: SimulationOptions) -> np.ndarray:
    first, last = index[0] // _STREAM_CURVES, index[-1] // _STREAM_CURVES
    with one_blas_thread():
        streams = np.concatenate([_draw_stream(k, n, options) for k in range(first, last + 1)])
    return streams[index[0] - first * _STREAM_CURVES :][: len(index)]


def _draw_stream(number: int, n: int, options: SimulationOptions) -> np.ndarray:
    """The curves of one random stream, which is seeded by its number."""
    rng = np.random.default_rng([options.seed, number, 1])
    t = np.linspace(0, 1, options.n_points)
    kinds = _kinds(
        np.arange(number * _STREAM_CURVES, min((number + 1) * _STREAM_CURVES, n)), n, options
    )
    curves = _draw_inliers(options.model, len(kinds), t, rng)
    for code in np.unique(kinds[kinds > 0]):
        kind, rows = OUTLIER_KINDS[code - 1], np.flatnonzero(kinds == code)
        curves[rows] = _draw_outliers(kind, len(rows), t, rng)
        if options.random_signs and kind != "phase":
            curves[rows] *= rng.choice([-1, 1], (len(rows), 1))
    return curves


def _draw_inliers(model: str, n: int, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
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


def _draw_outliers(kind: str, n: int, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw ``n`` outliers of a kind. All shapes but ``phase`` follow the authors' R package."""
    if kind == "phase":
        return _bumps(rng.choice([-1, 1], (n, 1)) * rng.uniform(0.75, 1.25, (n, 1)), t, rng)
    amplitude = 0.75 * 3 * np.sqrt(PAPER_EIGENVALUES.sum()) * rng.uniform(0.75, 1, (n, 1))
    return amplitude * _outlier_shape(kind, t, rng.uniform(size=(n, 1)))


def _outlier_shape(kind: str, t: np.ndarray, place: np.ndarray) -> np.ndarray:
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
    """Two peaks of random height, with time warped to run early or late by ``warp``."""
    clock = np.expm1(warp * t) / np.expm1(warp)
    heights = rng.normal(1, 0.15, (2, len(warp), 1))
    peaks = np.exp(-0.5 * ((clock - np.array([0.3, 0.7])[:, None, None]) / 0.1) ** 2)
    return (heights * peaks).sum(axis=0)
