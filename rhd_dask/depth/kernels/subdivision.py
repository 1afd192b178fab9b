"""The exact least count in two or three dimensions, by branch and bound.

Every direction is a multiple of a point on a face of the cube [-1, 1]^J. A cell of a face has the
points that are beyond the query on all its directions, those that are on none, and those in doubt.
It is dropped if the first are as many as the best count so far, and else halved.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.engine.kernels.jit import kernel, subroutine

_DEEPEST = 64  # halvings of a face; narrower cells come from points in line with the query
_BUDGET = 2**22  # tests of a point against a cell, for one query


class _CellStack(NamedTuple):
    """The cells on the way from a face down to the present one, a row for each."""

    centre: np.ndarray  # (depth, 3)
    reach: np.ndarray  # (depth, 3) half the cell's sides
    surely: np.ndarray  # points beyond the query throughout the parent cell
    n_doubtful: np.ndarray  # the parent's points in doubt, which come first in ``offsets``
    halves_done: np.ndarray
    offsets: np.ndarray  # (points, 3) from the query
    trial: np.ndarray  # (3,)


def subdivide(
    points: np.ndarray, queries: np.ndarray, costs: np.ndarray, best: np.ndarray
) -> np.ndarray:
    """Improve on the (k, J) directions ``best``, until the fewest (n, J) points lie beyond."""
    n_components = len(costs)

    def in_three(values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 3 - n_components)])

    work = _CellStack(
        np.empty((_DEEPEST + 1, 3)),
        np.empty((_DEEPEST + 1, 3)),
        np.empty(_DEEPEST + 1, np.int64),
        np.empty(_DEEPEST + 1, np.int64),
        np.empty(_DEEPEST + 1, np.int64),
        np.empty((len(points), 3)),
        np.empty(3),
    )
    out = in_three(best)
    _subdivide(*map(in_three, (points, queries, costs)), n_components, work, (out,))
    return out[:, :n_components]


@kernel
def _subdivide(
    points: np.ndarray,
    queries: np.ndarray,
    costs: np.ndarray,
    n_components: int,
    work: _CellStack,
    out: tuple[np.ndarray],
) -> None:
    (best,) = out
    for k in range(len(queries)):
        n_others = least = 0
        for i in range(len(points)):
            differs, projection = False, 0.0
            for j in range(3):
                work.offsets[n_others, j] = points[i, j] - queries[k, j]
                differs |= points[i, j] != queries[k, j]
                projection += work.offsets[n_others, j] * best[k, j]
            n_others += differs
            least += differs and projection >= 0
        for face in range(2 * n_components):
            for j in range(3):
                is_normal = j == face // 2
                work.centre[0, j] = (1.0 - 2 * (face % 2)) * is_normal
                work.reach[0, j] = j < n_components and not is_normal
            work.surely[0], work.n_doubtful[0] = 0, n_others
            least = _search_face(costs, least, work, best[k])


@subroutine
def _search_face(costs: np.ndarray, least: int, work: _CellStack, best: np.ndarray) -> int:
    """Visit a face's cells depth first. Return the least count, whose direction is in ``best``."""
    centre, reach, trial = work.centre, work.reach, work.trial
    depth, spent = 0, 0
    work.halves_done[0] = 0
    while depth >= 0 and spent < _BUDGET:
        if work.halves_done[depth] == 0:
            work.halves_done[depth] = 2
            if _choose_trial(centre[depth], reach[depth], costs, trial):
                spent += work.n_doubtful[depth] + 16
                surely, n_doubtful, count = _classify(depth, work)
                if count < least:
                    least = count
                    for j in range(3):
                        best[j] = trial[j]
                if surely < least and n_doubtful > 0 and depth < _DEEPEST:
                    work.surely[depth + 1], work.n_doubtful[depth + 1] = surely, n_doubtful
                    work.halves_done[depth] = 0
        if work.halves_done[depth] == 2:
            depth -= 1
            continue
        side = 0
        for j in range(3):
            centre[depth + 1, j], reach[depth + 1, j] = centre[depth, j], reach[depth, j]
            side = j if reach[depth, j] > reach[depth, side] else side
        reach[depth + 1, side] /= 2
        is_towards_best = (best[side] > centre[depth, side]) == (work.halves_done[depth] == 0)
        centre[depth + 1, side] += reach[depth + 1, side] * (1 if is_towards_best else -1)
        work.halves_done[depth] += 1
        depth += 1
        work.halves_done[depth] = 0
    return least


@subroutine
def _choose_trial(
    centre: np.ndarray, reach: np.ndarray, costs: np.ndarray, trial: np.ndarray
) -> bool:
    """Put an allowed direction of the cell in ``trial``, and return whether there is one."""
    at_centre = at_cheapest = size = 0.0
    for j in range(3):
        low, high = centre[j] - reach[j], centre[j] + reach[j]
        farthest = high if centre[j] > 0 else low
        trial[j] = min(max(low, 0.0), high) if costs[j] > 0 else farthest
        at_centre += costs[j] * centre[j] ** 2
        at_cheapest += costs[j] * trial[j] ** 2
        size += abs(costs[j]) * trial[j] ** 2
    if at_centre < -1e-9 * size:
        for j in range(3):
            trial[j] = centre[j]
    return at_cheapest < -1e-9 * size


@subroutine
def _classify(depth: int, work: _CellStack) -> tuple[int, int, int]:
    """The points surely beyond in a cell, those in doubt, and the count on its trial direction.

    Those in doubt are moved to the front, so each cell on the way down still has its own there.
    """
    offsets, centre, reach, trial = work.offsets, work.centre[depth], work.reach[depth], work.trial
    surely, count, n_doubtful = work.surely[depth], work.surely[depth], 0
    for i in range(work.n_doubtful[depth]):
        x, y, z = offsets[i, 0], offsets[i, 1], offsets[i, 2]
        middle = x * centre[0] + y * centre[1] + z * centre[2]
        spread = abs(x) * reach[0] + abs(y) * reach[1] + abs(z) * reach[2]
        count += x * trial[0] + y * trial[1] + z * trial[2] >= 0
        surely += middle >= spread
        for j in range(3):
            offsets[i, j] = offsets[n_doubtful, j]
        offsets[n_doubtful, 0], offsets[n_doubtful, 1], offsets[n_doubtful, 2] = x, y, z
        n_doubtful += abs(middle) < spread
    return surely, n_doubtful, count
