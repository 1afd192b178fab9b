"""The stretches of one series that exceed an allowance most."""

from typing import NamedTuple

import numpy as np


class Stretch(NamedTuple):
    """The values ``start:stop``."""

    start: int
    stop: int
    excess: float  # their sum, each less the allowance


def strongest_stretches(
    series: np.ndarray, allowance: float, after_gap: np.ndarray, shortest: int, most: int
) -> list[Stretch]:
    """Up to ``most`` stretches that do not overlap, the one of greatest excess first.

    A stretch is made of runs beyond the allowance, and bridges a dip between two if it gains by
    that. A gap ends it, as does a dip of twice the ``shortest`` length that is nearer to 0 than to
    the allowance.
    """
    excess = series - allowance
    is_first = np.diff(excess > 0, prepend=True) | after_gap
    is_first[0] = True
    edges = np.append(np.flatnonzero(is_first), len(series))
    sums, lengths = np.add.reduceat(excess, edges[:-1]), np.diff(edges)
    is_end = (lengths >= 2 * shortest) & (sums < -allowance / 2 * lengths)
    wall = excess.clip(0).sum() + 1  # what no stretch gains by crossing
    tolls, found = wall * (is_end | after_gap[edges[:-1]]), list[Stretch]()
    for _ in range(2 * most):  # some are too short
        after = np.cumsum(sums - tolls)
        before = after - sums
        last = int(np.argmax(after - np.minimum.accumulate(before)))
        first = int(np.argmin(before[: last + 1]))
        total = float(sums[first : last + 1].sum())
        if total <= 0 or len(found) == most:
            break
        if edges[last + 1] - edges[first] >= shortest:
            found.append(Stretch(int(edges[first]), int(edges[last + 1]), total))
        sums[first : last + 1] = -wall
    return found
