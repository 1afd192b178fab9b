"""Least counts of the curves in one slab, for directions in a narrow cone about the first axis."""

from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.counting.bounds import NO_COUNT
from rhd_dask.kernels.counting.cone import cone_counts, max_offset, neighbours, rounding_bound
from rhd_dask.kernels.counting.windows import window_counts

_FEW_IN_DOUBT = 2  # neighbours per curve up to which comparing them beats sorting
_WINDOW = 4096, 32768  # the least and most curves in a window
_WINDOW_PER_DOUBT = 4


class Cone(NamedTuple):
    """Directions near the first axis. See ``kernels.counting.cone`` for ``max_slope``."""

    vectors: np.ndarray
    level: np.ndarray
    max_slope: np.ndarray
    in_doubt: float  # about how many neighbours may change places with a curve


class Slab(NamedTuple):
    """The curves in a range of the first score, and those that may change places with them."""

    scores: np.ndarray  # (curves, J)
    multiplicity: np.ndarray  # 0 for a new curve
    own: np.ndarray  # whether the curve's counts are wanted
    below: int  # other curves, below all the wanted ones on every direction with a_0 > 0
    above: int

    def take(self, rows: np.ndarray) -> "Slab":
        """A slab of some of the curves."""
        scores = self.scores.take(rows, axis=0)
        return self._replace(
            scores=scores, multiplicity=self.multiplicity[rows], own=self.own[rows]
        )


def slab_counts(slab: Slab, cone: Cone) -> np.ndarray:
    """(levels, own curves) least counts."""
    counts = np.empty((cone.level[-1] + 1, len(slab.own)), np.int32)
    if slab.own.any():
        order = np.argsort(slab.scores[:, 0])
        ordered = slab.take(order)
        count = _by_neighbours if cone.in_doubt < _FEW_IN_DOUBT else _by_windows
        counts[:, order[ordered.own]] = count(ordered, cone)
    return counts[:, slab.own]


def _by_neighbours(slab: Slab, cone: Cone) -> np.ndarray:
    """Count sorted curves by comparing each with its few neighbours in doubt."""
    run = 2 * cone.level + (cone.vectors[:, 0] < 0)
    ends = np.cumsum([0, *np.bincount(run, minlength=2 * cone.level[-1] + 2)])
    columns = cone.vectors[np.argsort(run, kind="stable")].T
    scores, max_slope = slab.scores, cone.max_slope
    doubts = neighbours(
        scores, max_offset(scores, max_slope), rounding_bound(scores, max_slope), max_slope
    )
    wanted = np.flatnonzero(slab.own)
    return cone_counts(
        scores, slab.multiplicity, wanted, *doubts, columns, ends, slab.below, slab.above
    )


def _by_windows(slab: Slab, cone: Cone) -> np.ndarray:
    """Count sorted curves a window at a time, each with the curves that may come near it."""
    wanted = np.flatnonzero(slab.own)
    first, reach = slab.scores[:, 0], max_offset(slab.scores, cone.max_slope)
    # Both rise along the curves, so bisection finds those that can come near a window.
    highest = np.maximum.accumulate(first + reach)
    lowest = np.minimum.accumulate((first - reach)[::-1])[::-1].copy()
    before = np.concatenate([[0], np.cumsum(slab.multiplicity)])
    size = int(np.clip(_WINDOW_PER_DOUBT * cone.in_doubt, *_WINDOW))
    counts = []
    for window in np.array_split(wanted, -(-len(wanted) // size)):
        begin = highest.searchsorted((first[window] - reach[window]).min())
        end = lowest.searchsorted((first[window] + reach[window]).max(), "right")
        own = np.zeros(end - begin, bool)
        own[window - begin] = True
        beyond = slab.below + before[begin], slab.above + before[-1] - before[end]
        near = Slab(slab.scores[begin:end], slab.multiplicity[begin:end], own, *beyond)
        counts.append(_counts_by_level(_narrowed(near, cone.max_slope), cone))
    return np.hstack(counts)


def _narrowed(slab: Slab, max_slope: np.ndarray) -> Slab:
    """The own curves, and then only the others that may change places with them.

    Order depends on differences alone, so the later scores are measured from the own curves' mean.
    """
    first = slab.scores[:, 0]
    reach = np.abs(slab.scores - slab.scores[slab.own].mean(axis=0)) @ max_slope * (1 + 1e-9)
    reach += rounding_bound(slab.scores, max_slope)
    least, most = first - reach, first + reach
    under, over = most < least[slab.own].min(), least > most[slab.own].max()
    kept = np.concatenate([np.flatnonzero(slab.own), np.flatnonzero(~(slab.own | under | over))])
    below, above = (
        slab.below + int(slab.multiplicity @ under),
        slab.above + int(slab.multiplicity @ over),
    )
    return slab.take(kept)._replace(below=below, above=above)


def _counts_by_level(window: Slab, cone: Cone) -> np.ndarray:
    """The (levels, own curves) least counts within one window."""
    beyond = np.where(cone.vectors[:, 0] > 0, window.above, window.below)
    best, counts = np.full(np.count_nonzero(window.own), NO_COUNT, np.int32), []
    for level in range(cone.level[-1] + 1):
        most = beyond[cone.level <= level].min() + window.multiplicity.sum()
        # The last directions are the most varied, and leave the least for the others to do.
        useful = np.flatnonzero((cone.level == level) & (beyond <= most))[::-1]
        best = window_counts(
            window.scores, window.multiplicity, cone.vectors[useful], beyond[useful], best
        )
        counts.append(best)
    return np.array(counts)
