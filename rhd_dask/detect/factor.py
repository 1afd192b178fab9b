"""Choosing the fence's factor f for the paper's rule, by running it on Gaussian samples.

The samples are scores with the data's eigenvalues, and the directions are the run's own. Their
number falls as n grows, which bounds the cost and matters little: the choice gets clearer.
"""

import warnings
from statistics import NormalDist

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.engine.tasks import compute, literal, task
from rhd_dask.errors import DataWarning

FACTORS = np.array([1.5, 2, 2.5, 3, 3.5])
_TARGET = 0.007  # of samples with an outlier ("dataset"), or of curves flagged ("curve")
_WHOLE_UP_TO = 4000  # beyond this size only a sample's outermost curves are drawn
_PER_DIRECTION = 6  # that many on average in each direction's tail
_MOST_DIRECTIONS = 2000
_TASKS = 10
_NORMAL = NormalDist()


def choose_factor(
    n: int, eigenvalues: np.ndarray, directions: AcceptedDirections, criterion: str, seed: int
) -> np.ndarray:
    """One factor for each level."""
    stride = -(-len(directions.vectors) // _MOST_DIRECTIONS)
    vectors = directions.vectors[::stride] * np.sqrt(eigenvalues / eigenvalues[0])
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)  # for scores of variance 1
    sizes = np.searchsorted(directions.level[::stride], range(directions.n_levels), "right")
    n_samples = np.clip(300_000 // n, 150, 600) if n < 100_000 else 20
    directions_and_sizes = literal((vectors.astype(np.float32), sizes))
    parts = [
        task(_simulate, directions_and_sizes, n, n_samples // _TASKS, (seed, k, 2))
        for k in range(_TASKS)
    ]
    flagged = np.concatenate(compute(parts))
    shares = (flagged > 0).mean(axis=0) if criterion == "dataset" else flagged.mean(axis=0) / n
    trials = len(flagged) * (1 if criterion == "dataset" else n)
    if (worst := shares[:, -1].max()) > _TARGET + 2 * np.sqrt(_TARGET / trials):
        what = "samples have a flag" if criterion == "dataset" else "curves are flagged"
        warnings.warn(
            f"factor auto stopped at {FACTORS[-1]:g}, where {worst:.1%} of clean Gaussian {what}; "
            f"the aim is {_TARGET:.1%}. Pass a larger factor, or rule bulk.",
            DataWarning,
            stacklevel=2,
        )
    # Among equally close factors: the largest if they flag too much, else the smallest.
    nudge = np.sign(_TARGET - shares) * FACTORS * 1e-12
    return FACTORS[np.argmin(np.abs(shares - _TARGET) + nudge, axis=1)]


def _simulate(
    directions_and_sizes: tuple[np.ndarray, np.ndarray],
    n: int,
    n_samples: int,
    seed: tuple[int, ...],
) -> np.ndarray:
    """Curves flagged, as (samples, levels, factors)."""
    vectors, sizes = directions_and_sizes
    rng = np.random.default_rng(seed)
    out = np.empty((n_samples, len(sizes), len(FACTORS)), int)
    for sample in out:
        values, first, third = (_whole if n <= _WHOLE_UP_TO else _outermost)(vectors, n, rng)
        tops = values.argmax(axis=1)
        for level, size in enumerate(sizes):
            candidates = values[:size, np.unique(tops[:size])]
            beyond = np.maximum(candidates - third[:size], first[:size] - candidates)
            distance = (beyond / (third - first)[:size]).max(axis=0)
            sample[level] = (distance > FACTORS[:, None]).sum(axis=1)
    return out


def _whole(vectors: np.ndarray, n: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Projections (directions, n), and their quartiles as columns."""
    values = vectors @ rng.standard_normal((vectors.shape[1], n), np.float32)
    ordered = np.sort(values, axis=1)
    places = [divmod(n * share - 0.5, 1) for share in (0.25, 0.75)]
    return values, *(
        (1 - h) * ordered[:, [int(k)]] + h * ordered[:, [int(k) + 1]] for k, h in places
    )


def _outermost(vectors: np.ndarray, n: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The same for just the curves that lie in some direction's far tail, with the true quartiles.

    Curves are drawn from each direction's tail, and one that lies in k tails is kept with
    probability 1 / k, which leaves them distributed as in a whole sample.
    """
    tail = _PER_DIRECTION / n
    along = np.repeat(vectors, np.maximum(rng.poisson(_PER_DIRECTION, len(vectors)), 1), axis=0)
    heights = np.array([-_NORMAL.inv_cdf(tail * (1 - u)) for u in rng.random(len(along))])
    scores = rng.standard_normal(along.shape, np.float32)
    scores += (heights - (scores * along).sum(axis=1))[:, None] * along
    edge = -_NORMAL.inv_cdf(tail) - 1e-4
    parts = np.array_split(scores, len(scores) // 128 + 1)
    n_tails = np.concatenate([np.count_nonzero(part @ vectors.T > edge, axis=1) for part in parts])
    kept = rng.random(len(scores)) * n_tails < 1
    kept[0] |= not kept.any()
    quartile = np.full((len(vectors), 1), _NORMAL.inv_cdf(0.75))
    return vectors @ scores[kept].T, -quartile, quartile
