"""The chance that an ordinary curve exceeds a value, judged from a sample that holds outliers too.

The search starts with the top 22% set aside. It fits an exponential tail to the rest, takes back
what that tail makes plausible, and repeats. A real tail, light or heavy, is taken back bit by bit;
outliers that stand clear of it never are, so they cannot mask each other.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

_FEWEST_IN_TAIL = 30
_TAIL_SHARE = 0.04
_PLAUSIBLE = 0.01  # a value is taken back while its chance is above this
_PLAUSIBLE_OF_MANY = 0.001  # or this, while over a tenth is set aside: real data has subgroups
_LEAST_SCALE = 0.02  # of the median: a statistic may vary less than slow changes of the data do
_KNOTS = 256
_VALLEY = 4.5  # how many times sparser than a cluster the values must be to set it apart


class Tail(NamedTuple):
    """An exponential tail whose scale is uncertain, which is Lomax's distribution."""

    start: float
    share: float  # of the ordinary values that exceed the start
    scale: float  # their mean excess
    weight: float  # the number of values that the scale is trusted to rest on

    @classmethod
    def exponential(cls, start: float, share: float, fall: float) -> "Tail":
        """A tail whose scale is certain: each unit beyond the start multiplies it by ``fall``."""
        return cls(start, share, -1 / math.log(fall), 1e15)

    def logsf(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of the chance of exceeding each value; below the start, of the share."""
        excess = np.maximum(values - self.start, 0) / (self.scale * self.weight)
        return math.log(self.share) - self.weight * np.log1p(excess)

    def limit(self, chance: float) -> float:
        """The value that is exceeded with that chance."""
        growth = math.expm1(math.log(self.share / chance) / self.weight)
        return self.start + self.scale * self.weight * growth


@dataclass(frozen=True)
class TailSearch:
    """The search for the ordinary values of one statistic."""

    least_scale: float  # of the tail
    start: float = 0.78  # the share that is taken as ordinary at first
    run_length: float = 1  # so many high values in a row tell as much as one

    def fit(self, values: np.ndarray) -> Tail:
        """The tail of the ordinary values."""
        ordered = np.sort(values)
        size, cut = self._search(ordered, _PLAUSIBLE_OF_MANY)
        tail = self.tail(ordered[:size], _TAIL_SHARE)
        # An exponential that is cut off after r scales has a mean of 1 - r / (e^r - 1) scales.
        reach = float(np.clip((cut - tail.start) / tail.scale, 3, 50))
        return tail._replace(scale=tail.scale / (1 - reach / math.expm1(reach)))

    def greatest_ordinary(self, values: np.ndarray) -> float:
        """The greatest value that does not stand clear of the tail, however many do."""
        ordered = np.sort(values)
        return float(ordered[self._search(ordered, _PLAUSIBLE)[0] - 1])

    def share_apart(self, values: np.ndarray) -> float:
        """The share of values in a group that stands apart, but that ``fit`` takes as ordinary."""
        ordered = np.sort(values)
        ordinary, _ = self._search(ordered, _PLAUSIBLE_OF_MANY)
        core, _ = replace(self, start=0.55)._search(ordered, _PLAUSIBLE)
        return (ordinary - core) / len(values)

    def _search(self, ordered: np.ndarray, of_many: float) -> tuple[int, float]:
        """How many of the sorted values are ordinary, and the limit that they lie under.

        The tail is extended both from the median, which sees past the cut that the search itself
        makes, and from the top, which follows a heavy tail.
        """
        n = len(ordered)
        size = math.ceil(self.start * n)
        of_top = float(np.clip(0.5 / n, _PLAUSIBLE_OF_MANY, _PLAUSIBLE))
        while True:
            plausible = of_many if n - size > 0.1 * n else _PLAUSIBLE
            limit = max(
                self.tail(ordered[:size], 0.5).limit(plausible),
                self.tail(ordered[:size], _TAIL_SHARE).limit(of_top),
            )
            taken_back = int(np.searchsorted(ordered, limit, side="right"))
            if taken_back <= size:
                return size, limit
            size = taken_back

    def tail(self, ordered: np.ndarray, share: float, fewest: int | None = None) -> Tail:
        """The tail of the top share of sorted values: of ``fewest`` runs, and at most half."""
        n, fewest = len(ordered), fewest or _FEWEST_IN_TAIL
        k = max(int(min(max(share * n, fewest * self.run_length), n / 2)), 1)
        start = float(ordered[-k - 1])
        least = max(_LEAST_SCALE * ordered[n // 2], self.least_scale)
        scale = max((ordered[-k:] - start).mean(), least)
        return Tail(start, (k + 1) / (n + 1), float(scale), max(k / self.run_length, 1))


def run_length(series: np.ndarray) -> float:
    """How many times longer than by chance the top fifth of a series comes in runs, up to 10."""
    high = series > np.quantile(series, 0.8)
    n_runs = np.count_nonzero(high[1:] & ~high[:-1]) + high[0]
    return float(np.clip(0.8 * high.sum() / max(n_runs, 1), 1, 10))


class EmpiricalSurvival(NamedTuple):
    """The distribution of ``size`` values, by order statistics at even ranks."""

    knots: np.ndarray
    size: int

    @classmethod
    def of(cls, values: np.ndarray) -> "EmpiricalSurvival":
        """The distribution of some values."""
        return cls(np.sort(values)[_knot_ranks(len(values), min(len(values), _KNOTS))], len(values))

    def sf(self, values: np.ndarray) -> np.ndarray:
        """The chance that one more such value is at least as large as each of ``values``.

        Beyond the largest it still falls, to keep the order, but never under 1 / (size + 1).
        """
        knots, first = np.unique(self.knots, return_index=True)
        at_least = self.size - _knot_ranks(self.size, len(self.knots))[first] + 0.5
        beyond = 0.5 - 0.5 / (1 + np.maximum(values - knots[-1], 0))
        return (np.interp(values, knots, at_least) - beyond) / (self.size + 1)


def _knot_ranks(n: int, n_knots: int) -> np.ndarray:
    return np.linspace(0, n - 1, n_knots).round().astype(int)


def lesser_cluster(values: np.ndarray) -> np.ndarray:
    """Which values lie beyond a deep valley of their density; none if there is no such valley.

    The valley is sought at Otsu's split. It may be too narrow to stop the search for a tail.
    """
    ordered, n = np.sort(values), len(values)
    sums, sizes = np.cumsum(ordered - ordered.mean())[:-1], np.arange(1, n)
    cut = int(np.argmax(sums**2 / (sizes * (n - sizes)))) + 1
    lesser = ordered[:cut] if cut < n / 2 else ordered[cut:]
    step = max(len(lesser) // 8, 5)
    if len(lesser) > 2 * step:
        widest = (ordered[step:] - ordered[:-step])[max(cut - 3 * step, 0) : cut + 2 * step].max()
        if widest > _VALLEY * np.median(lesser[step:] - lesser[:-step]):
            return (values >= lesser[0]) & (values <= lesser[-1])
    return np.zeros(n, bool)
