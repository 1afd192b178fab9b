"""How sure a ranking is: what another seed would change, and how many curves tie at the bottom.

Counting again would double the cost. Instead a subsample is ranked by a stand-in for the depth, its
greatest standardized projection, under the run's directions and under those of another seed. Both
rankings are given the ties of the real counts, and compared.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.graphs.tasks import Lazy, compute, task
from rhd_dask.kernels.blocks import Block
from rhd_dask.kernels.refining.constraint import nearest_allowed
from rhd_dask.stages.depth.directions import Directions, rkhs_norms
from rhd_dask.stages.fpca.score_blocks import ScoreBlocks
from rhd_dask.stages.refining.search import SearchSpace

LOW_SHARE = 0.05
_SUBSAMPLE_SIZES = 1024, 4096
_BATCH_VALUES = 2**17
_CLIP = 5  # robust deviations, beyond which a score adds nothing to a spread


class Stability(NamedTuple):
    """For each level, as the user gave them. The first two are NaN where no seed was used."""

    seed_correlation: np.ndarray  # Spearman's, of the depths under two seeds
    seed_overlap: np.ndarray  # the share of the least deep ``LOW_SHARE`` that both seeds name
    tied_share: np.ndarray  # of the curves, at the least depth


def estimate_stability(
    scored: ScoreBlocks,
    counts: list[Lazy[np.ndarray]],
    least: np.ndarray,
    directions: Directions,
    other: Directions | None,
    all_refined: bool,
) -> Stability:
    """From the final counts and their ``least`` at each level; ``other`` is another seed's draw."""
    subsample = scored.subsample(int(np.clip(scored.n_used // 16, *_SUBSAMPLE_SIZES)))
    starts = np.cumsum([0, *scored.sizes]).tolist()
    parts = zip(scored.blocks, counts, starts, strict=False)
    found = compute([task(_survey, *part, subsample.rows, least) for part in parts])
    picked, tied = zip(*found, strict=True)
    level_rank = directions.accepted.level_rank
    tied_share = np.sum(tied, axis=0)[level_rank] / scored.n_used
    if other is None:
        return Stability(*np.full((2, len(level_rank)), np.nan), tied_share)
    stand_in = _on_own_directions if all_refined else _on_drawn_directions
    space = SearchSpace.of(subsample.scores, directions.eigenvalues, np.inf)
    one, two = (stand_in(space, subsample.scores, each) for each in (directions, other))
    real = np.sort(np.hstack(picked))[level_rank]
    correlation, overlap = np.transpose([*map(_agreement, one, two, real)])
    return Stability(correlation, overlap, tied_share)


def _survey(
    block: Block, counts: np.ndarray, start: int, rows: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The counts of those ``rows`` that are in a block, and its curves at the least count."""
    own = rows[(rows >= start) & (rows < start + len(block.slot))] - start
    tied = [block.multiplicity[at].sum() for at in counts == least[:, None]]
    return counts[:, block.slot[own]], np.array(tied)


def _on_drawn_directions(
    space: SearchSpace, scores: np.ndarray, directions: Directions
) -> np.ndarray:
    """(levels, curves) the greatest projection on an accepted direction, over its spread."""
    points = space.scaled(scores)
    bulk = points.clip(-_CLIP, _CLIP)
    covariance = bulk.T @ bulk / len(bulk) + 1e-9 * np.eye(bulk.shape[1])
    vectors = directions.drawn * space.scale
    vectors /= np.sqrt(((vectors @ covariance) * vectors).sum(axis=1, keepdims=True))
    norms = rkhs_norms(directions.drawn, directions.eigenvalues)
    out = np.empty((len(directions.regularization), len(points)))
    greatest, below, step = np.full(len(points), -np.inf), -np.inf, _BATCH_VALUES // len(points)
    for level in np.argsort(directions.regularization):
        added = vectors[(norms > below) & (norms <= directions.regularization[level])]
        for first in range(0, len(added), step):
            np.maximum(greatest, (added[first : first + step] @ points.T).max(axis=0), out=greatest)
        out[level], below = greatest, directions.regularization[level]
    return out


def _on_own_directions(
    space: SearchSpace, scores: np.ndarray, directions: Directions
) -> np.ndarray:
    """The same over all the directions that lambda allows. A seed then moves lambda alone."""
    points = space.scaled(scores)
    spaces = [
        SearchSpace(space.centre, space.scale, space.eigenvalues, lambda_)
        for lambda_ in directions.regularization
    ]
    return np.array([(nearest_allowed(points, each.costs) * points).sum(axis=1) for each in spaces])


def _agreement(one: np.ndarray, two: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Compare two stand-ins, each in the place of the sorted ``counts``."""
    middle_ranks = (counts.searchsorted(counts) + counts.searchsorted(counts, "right")) / 2
    ranks = np.empty((2, len(counts)))
    for row, stand_in in zip(ranks, (one, two), strict=True):
        row[np.argsort(-stand_in.astype(np.float32), kind="stable")] = middle_ranks
    low = ranks <= middle_ranks[int(LOW_SHARE * (len(counts) - 1))]
    correlation = np.corrcoef(ranks)[0, 1] if counts[0] < counts[-1] else 1.0
    return correlation, low.all(axis=0).sum() / low[0].sum()
