"""The distance that orders curves of equal depth: the farthest is taken as the least deep.

It is ``sum_j (score_j - median_j)^2 / (eigenvalue_j + 1 / lambda^2)``: Mahalanobis' distance, with
the components damped that lambda hardly lets the depth see.
"""

import numpy as np

from rhd_dask.depth.directions import Directions
from rhd_dask.depth.kernels.ordering import squared_distances
from rhd_dask.engine.tasks import Lazy, task
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import ScoreBlocks

_MEDIAN_CURVES = 10_000


def score_median(sample: ScoreBlocks) -> np.ndarray:
    """The median of each score; in a large sample, over a fixed random pick of the curves."""
    return np.median(sample.subsample(_MEDIAN_CURVES).scores, axis=0)


def distances(scores: np.ndarray, median: np.ndarray, directions: Directions) -> np.ndarray:
    """The (levels, k) distances of (k, J) scores, at the levels as the user gave them."""
    weights = _weights(directions)[directions.accepted.level_rank]
    return squared_distances(scores.T[None], median, weights)


def block_distances(
    scored: ScoreBlocks, median: np.ndarray, directions: Directions
) -> list[Lazy[np.ndarray]]:
    """For each block, the (levels, rows) distances, at the levels in rising order."""
    weights = _weights(directions)
    return [task(_distances_of_rows, block, median, weights) for block in scored.blocks]


def _weights(directions: Directions) -> np.ndarray:
    return 1 / (directions.eigenvalues + (1 / np.array(directions.lambdas)[:, None]) ** 2)


def _distances_of_rows(block: Block, median: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return block.per_row(squared_distances(block.slot_scores, median, weights), 0)
