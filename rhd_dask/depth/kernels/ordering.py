"""The loops that put curves in order: by count, then by falling distance, then by position."""

from typing import NamedTuple

import numpy as np

from rhd_dask.engine.kernels.jit import kernel


class Keys(NamedTuple):
    """What some curves are sorted by."""

    counts: np.ndarray  # int32
    distances: np.ndarray
    positions: np.ndarray  # int64


def squared_distances(scores: np.ndarray, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(levels, curves) sums of (levels, J) weights times squared departures from the centre.

    The scores are (groups, J, curves in a group). Equal scores give equal bits.
    """
    out = np.zeros((len(weights), len(scores), scores.shape[2]))
    _add_squares(scores, centre, weights, (out,))
    return out.reshape(len(weights), -1)


@kernel
def _add_squares(
    scores: np.ndarray, centre: np.ndarray, weights: np.ndarray, work: tuple[np.ndarray]
) -> None:
    (out,) = work
    for level in range(len(weights)):
        for group in range(len(scores)):
            for j in range(len(centre)):
                middle, weight = centre[j], weights[level, j]
                for k in range(scores.shape[2]):
                    departure = scores[group, j, k] - middle
                    out[level, group, k] += departure * departure * weight


def edges_passed(counts: np.ndarray, distances: np.ndarray, start: int, edges: Keys) -> np.ndarray:
    """How many of the sorted edges each curve is at or beyond. The first curve is at ``start``."""
    out = np.empty(len(counts), np.min_scalar_type(max(len(edges.counts), 256)))
    _bisect(counts, distances, start, *edges, (out,))
    return out


@kernel
def _bisect(
    counts: np.ndarray,
    distances: np.ndarray,
    start: int,
    edge_counts: np.ndarray,
    edge_distances: np.ndarray,
    edge_positions: np.ndarray,
    out: tuple[np.ndarray],
) -> None:
    for k in range(len(counts)):
        low, size = 0, len(edge_counts) + 1
        while size > 1:  # without branches, which would be mispredicted
            half = size // 2
            e = np.uint64(low + half - 1)
            nearer = (distances[k] < edge_distances[e]) | (
                (distances[k] == edge_distances[e]) & (start + k >= edge_positions[e])
            )
            low += half * ((counts[k] > edge_counts[e]) | ((counts[k] == edge_counts[e]) & nearer))
            size -= half
        out[0][k] = low


def ranks_and_places(
    counts: np.ndarray, farthest_first: np.ndarray, n_new: int, start: int
) -> np.ndarray:
    """(2, curves): the lowest rank of each count, and the place within the ties, from ``start``.

    The counts are not negative. The first ``n_new`` curves take a place, and move no other curve.
    """
    lookup = np.zeros(counts.max(initial=0) + 2, np.int32)
    out = np.empty((2, len(counts)), np.int32)
    _counting_sort(counts, farthest_first, n_new, start, (lookup, out))
    return out


@kernel
def _counting_sort(
    counts: np.ndarray, order: np.ndarray, n_new: int, start: int, work: tuple[np.ndarray, ...]
) -> None:
    next_place, out = work
    for k in range(n_new, len(counts)):
        next_place[counts[k] + 1] += 1
    next_place[0] = start
    for count in range(1, len(next_place)):
        next_place[count] += next_place[count - 1]
    for k in range(len(counts)):
        out[0, k] = next_place[counts[k]]
    for k in order:
        out[1, k] = next_place[counts[k]]
        next_place[counts[k]] += k >= n_new
