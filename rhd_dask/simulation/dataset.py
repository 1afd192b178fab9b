"""Simulated curves as a lazy Dataset whose values do not depend on its chunks."""

import math

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.engine.blas import one_blas_thread
from rhd_dask.options import OUTLIER_KINDS, SimulationOptions
from rhd_dask.simulation import models

_STREAM_CURVES = 4096  # curves that share one random stream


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
    """The planted kind of each curve, or 0: the exact share, spread by a golden-ratio stride."""
    stride = next(k for k in range(round(0.618034 * n), 2 * n + 1) if math.gcd(k, n) == 1)
    turn = (index * stride + np.random.default_rng(options.seed).integers(n)) % n
    codes = np.array([OUTLIER_KINDS.index(kind) + 1 for kind in options.kinds], np.int8)
    return codes[turn % len(codes)] * (turn < round(options.outlier_fraction * n))


def _curves(index: np.ndarray, n: int, options: SimulationOptions) -> np.ndarray:
    first, last = index[0] // _STREAM_CURVES, index[-1] // _STREAM_CURVES
    with one_blas_thread():
        streams = np.concatenate([_stream(k, n, options) for k in range(first, last + 1)])
    return streams[index[0] - first * _STREAM_CURVES :][: len(index)]


def _stream(number: int, n: int, options: SimulationOptions) -> np.ndarray:
    """The curves of one random stream, which is seeded by its number."""
    rng = np.random.default_rng([options.seed, number, 1])
    t = np.linspace(0, 1, options.n_points)
    kinds = _kinds(
        np.arange(number * _STREAM_CURVES, min((number + 1) * _STREAM_CURVES, n)), n, options
    )
    curves = models.inliers(options.model, len(kinds), t, rng)
    for code in np.unique(kinds[kinds > 0]):
        kind, rows = OUTLIER_KINDS[code - 1], np.flatnonzero(kinds == code)
        curves[rows] = models.outliers(kind, len(rows), t, rng)
        if options.random_signs and kind != "phase":
            curves[rows] *= rng.choice([-1, 1], (len(rows), 1))
    return curves
