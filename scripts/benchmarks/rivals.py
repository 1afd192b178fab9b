"""What rhd-dask is measured against. Each uses all the cores that rhd-dask does."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

CORES = 2


def _on_all_cores(work: Callable[[np.ndarray], object], rows: np.ndarray) -> list:
    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(work, np.array_split(rows, CORES)))


def baseline_counts(scores: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """One argsort per direction, a scatter of the ranks, and a running minimum.

    It spends no time on ties, so its counts are right only where there are none.
    """
    n = len(scores)

    def work(part: np.ndarray) -> np.ndarray:
        least, counts, falling = (
            np.full(n, n, np.int32),
            np.empty(n, np.int32),
            np.arange(n, 0, -1, np.int32),
        )
        for direction in part:
            counts[np.argsort(scores @ direction)] = falling
            np.minimum(least, counts, out=least)
        return least

    return np.minimum.reduce(_on_all_cores(work, directions))


def fpca_alone(curves: np.ndarray, n_components: int) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's quickest FPCA, from the covariance: the eigenvalues and the scores."""
    centred = curves - curves.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred / (len(curves) - 1))
    values, vectors = values[::-1][:n_components], vectors[:, ::-1][:, :n_components]
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), range(n_components)])
    return values, centred @ vectors


def baseline_depth(curves: np.ndarray, n_components: int, n_directions: int) -> np.ndarray:
    """That FPCA, then the baseline's counts. No flags."""
    values, scores = fpca_alone(curves, n_components)
    z = np.random.default_rng(0).standard_normal((n_directions, n_components)) * np.sqrt(values)
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    norms = np.sqrt((z**2 / values).sum(axis=1))
    accepted = z[norms <= np.quantile(norms, 0.95, method="hazen")]
    return baseline_counts(scores, accepted) / len(curves)


def projection_alone(scores: np.ndarray, directions: np.ndarray) -> None:
    """Every projection once through BLAS, in pieces that stay in the cache, and thrown away."""
    columns = np.ascontiguousarray(directions.T)

    def work(part: np.ndarray) -> None:
        out = np.empty((128, len(directions)), part.dtype)
        for first in range(0, len(part), len(out)):
            rows = part[first : first + len(out)]
            np.matmul(rows, columns, out=out[: len(rows)])

    _on_all_cores(work, scores)


def fdars_depth(curves: np.ndarray, n_directions: int) -> np.ndarray:
    """The random Tukey depth of the curves: related to the RHD, and not the same."""
    from fdars.depth import random_tukey_1d

    return random_tukey_1d(curves, curves, n_proj=n_directions)


def data_depth(scores: np.ndarray, n_directions: int, solver: str = "simplerandom") -> np.ndarray:
    """An approximate halfspace depth of the scores: related to the RHD, and not the same."""
    from depth.model import DepthEucl

    model = DepthEucl().load_dataset(scores)
    return model.halfspace(scores, exact=False, solver=solver, NRandom=n_directions)
