"""What a boxplot along each direction needs: order statistics and extremes.

Exact because every value is the float64 projection, and a leaf is skipped only where its box shows
that it cannot matter.
"""

import numpy as np

from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.projection import LEAF, box_range, project_leaf


@kernel
def greatest(
    slot_scores: np.ndarray,
    multiplicity: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    directions: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Per direction, the greatest projection and the number of curves that attain it."""
    top, ties = np.full(len(directions), -np.inf), np.zeros(len(directions), np.int64)
    values = np.empty(LEAF)
    # Leaves lie in spatial order; taken from both ends inwards, the extremes come early.
    for turn in range(len(boxes)):
        leaf = turn // 2 if turn % 2 else len(boxes) - 1 - turn // 2
        first, last = starts[leaf], starts[leaf + 1]
        for m in range(len(directions)):
            if box_range(boxes, leaf, directions, m)[1] < top[m]:
                continue
            project_leaf(slot_scores, first, last, directions, m, values)
            record, reached = top[m], 0
            for i in range(last - first):
                reached += values[i] >= record
            for i in range(last - first if reached else 0):
                if values[i] > top[m]:
                    top[m], ties[m] = values[i], 0
                if values[i] == top[m]:
                    ties[m] += multiplicity[first + i]
    return top, ties


@kernel
def bracket_histogram(
    slot_scores: np.ndarray,
    multiplicity: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    directions: np.ndarray,
    brackets: np.ndarray,
    n_bins: int,
) -> tuple[np.ndarray, ...]:
    """Per direction: the curves below its closed bracket (directions, 2) and, for even bins
    inside the bracket, the curves in each with their least and greatest projection."""
    below = np.zeros(len(directions), np.int64)
    counts = np.zeros((len(directions), n_bins), np.int32)
    least = np.full((len(directions), n_bins), np.inf)
    most = np.full((len(directions), n_bins), -np.inf)
    values = np.empty(LEAF)
    hits = np.empty(LEAF, np.uint32)
    for leaf in range(len(boxes)):
        first, last = starts[leaf], starts[leaf + 1]
        leaf_multiplicity = multiplicity[first:last]
        n_curves = leaf_multiplicity.sum()
        for m in range(len(directions)):
            begin, end = brackets[m, 0], brackets[m, 1]
            low, high = box_range(boxes, leaf, directions, m)
            if high < begin:
                below[m] += n_curves
            if high < begin or low > end:
                continue
            project_leaf(slot_scores, first, last, directions, m, values)
            n_below, n_within = np.int32(0), np.int32(0)
            for i in range(last - first):
                n_below = np.int32(n_below + leaf_multiplicity[i] * (values[i] < begin))
                n_within = np.int32(n_within + leaf_multiplicity[i] * (values[i] <= end))
            below[m] += n_below
            if n_within == n_below:
                continue
            n_hits = 0
            for i in range(last - first):
                hits[np.uint64(n_hits)] = i
                n_hits += (values[i] >= begin) & (values[i] <= end)
            width = end - begin if end > begin else 1.0
            for k in range(n_hits):
                value = values[hits[k]]
                b = np.uint32(min((value - begin) / width * n_bins, n_bins - 1))
                counts[m, b] += leaf_multiplicity[hits[k]]
                least[m, b], most[m, b] = min(least[m, b], value), max(most[m, b], value)
    return below, counts, least, most
