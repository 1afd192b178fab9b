"""The chance that an ordinary curve exceeds a value, judged from a sample that holds outliers too.

The search starts with the top 22% set aside. It fits an exponential tail to the rest, takes back
what that tail makes plausible, and repeats. A real tail, light or heavy, is taken back bit by bit;
outliers that stand clear of it never are, so they cannot mask each other.
"""

import math
from typing import NamedTuple

import numpy as np

_START = 0.78  # the share that is taken as ordinary at first
_FEWEST_IN_TAIL = 30
_TAIL_SHARE = 0.04
_PLAUSIBLE = 0.005  # a value is taken back while its chance is above this
_PLAUSIBLE_OF_MANY = 0.001  # or this, while over a tenth is set aside: real data has subgroups
_LEAST_SCALE = 0.02  # of the median: a statistic may vary less than slow changes of the data do
_KNOTS = 256


class Tail(NamedTuple):
    """An exponential tail whose scale is uncertain, which is Lomax's distribution."""

    start: float
    share: float  # of the ordinary values that exceed the start
    scale: float  # their mean excess
    weight: float  # the number of values that the scale is trusted to rest on

    def log_chance(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of the chance of exceeding each value; below the start, of the share."""
        excess = np.maximum(values - self.start, 0) / (self.scale * self.weight)
        return math.log(self.share) - self.weight * np.log1p(excess)

    def limit(self, chance: float) -> float:
        """The value that is exceeded with that chance."""
        growth = (self.share / chance) ** (1 / self.weight) - 1
        return self.start + self.scale * self.weight * growth


def fit_tail(values: np.ndarray, least_scale: float) -> Tail:
    """The tail of the ordinary ones among some values."""
    ordered = np.sort(values)
    size = _search(ordered, _START, _PLAUSIBLE_OF_MANY, least_scale)
    return _tail(ordered[:size], _TAIL_SHARE, least_scale)


def share_apart(values: np.ndarray, least_scale: float) -> float:
    """The share of values in a group that stands apart, but that ``fit_tail`` takes as ordinary."""
    ordered = np.sort(values)
    ordinary = _search(ordered, _START, _PLAUSIBLE_OF_MANY, least_scale)
    return (ordinary - _search(ordered, 0.55, _PLAUSIBLE, least_scale)) / len(values)


def _search(ordered: np.ndarray, start: float, of_many: float, least_scale: float) -> int:
    """How many of the sorted values are ordinary.

    The tail is extended both from the median, which sees past the cut that the search itself makes,
    and from the top, which follows a heavy tail.
    """
    n = len(ordered)
    size, of_top = math.ceil(start * n), float(np.clip(0.5 / n, _PLAUSIBLE_OF_MANY, _PLAUSIBLE))
    while True:
        plausible = of_many if n - size > 0.1 * n else _PLAUSIBLE
        limit = max(
            _tail(ordered[:size], 0.5, least_scale).limit(plausible),
            _tail(ordered[:size], _TAIL_SHARE, least_scale).limit(of_top),
        )
        taken_back = int(np.searchsorted(ordered, limit, side="right"))
        if taken_back <= size:
            return size
        size = taken_back


def _tail(ordered: np.ndarray, share: float, least_scale: float) -> Tail:
    """The tail of the top share of sorted values: of at least 30 of them, and at most half."""
    n = len(ordered)
    k = max(int(min(max(share * n, _FEWEST_IN_TAIL), n / 2)), 1)
    start = float(ordered[-k - 1])
    scale = max((ordered[-k:] - start).mean(), _LEAST_SCALE * ordered[n // 2], least_scale)
    # Held-out statistics share their models, so they tell a little less than k independent ones.
    return Tail(start, (k + 1) / (n + 1), float(scale), max(0.8 * k, 1))


class Ranking(NamedTuple):
    """The distribution of ``size`` values, by order statistics at even ranks."""

    knots: np.ndarray
    size: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Ranking":
        """The distribution of some values."""
        return cls(np.sort(values)[_knot_ranks(len(values))], len(values))

    def chance(self, values: np.ndarray) -> np.ndarray:
        """The chance that one more such value is at least as large as each of ``values``.

        Beyond the largest it still falls, to keep the order, but never under 1 / (size + 1).
        """
        knots, first = np.unique(self.knots, return_index=True)
        at_least = self.size - _knot_ranks(self.size)[first] + 0.5
        beyond = 0.5 - 0.5 / (1 + np.maximum(values - knots[-1], 0))
        return (np.interp(values, knots, at_least) - beyond) / (self.size + 1)


def _knot_ranks(n: int) -> np.ndarray:
    return np.linspace(0, n - 1, min(n, _KNOTS)).round().astype(int)
