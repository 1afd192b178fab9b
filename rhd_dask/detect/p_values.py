"""From the tests' statistics to one size for each curve, its p-value and its flag.

A test's *size* is 0 at a statistic of 0, and 1 where its p-value is ``outer`` times its share.
Beyond that it grows as the logarithm of the p-value. A curve's size is the greatest of its tests',
which is Bonferroni's bound, and its outlyingness is that size over the limit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.detect.flags import Boxplots, Flags, OutlierKind, among_common, magnitude_or_shape
from rhd_dask.detect.measuring import Statistics
from rhd_dask.detect.outlier_tests import TESTS, Measurements, OutlierTest, ResidualScales
from rhd_dask.detect.tails import EmpiricalSurvival, Tail
from rhd_dask.detect.traits import Traits, UsualLength
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import BlockResiduals

OUTER = 0.01
"""In a new fit, p-values up to this come from the tests' tails, and larger ones from ranks."""


class Observed(NamedTuple):
    """All that is measured of some curves. ``Measurements`` describes the fields."""

    held_out: np.ndarray  # the rows of ``Statistics``, for each view
    residual: np.ndarray
    fence: np.ndarray
    traits: Traits = Traits()

    def take(self, rows: np.ndarray) -> "Observed":
        arrays = self.held_out[:, rows], self.residual[rows], self.fence[rows]
        return Observed(*arrays, self.traits.take(rows))


@dataclass(frozen=True, eq=False)
class Battery:
    """The tests of one model, in each view: the whole curve, and then each of several variables."""

    shares: dict[str, float]  # in one view, by the test's name; a result stores a test as its place
    n_views: int
    scales: ResidualScales
    usual_length: UsualLength | None = None
    habits: np.ndarray | None = None  # under ``by``; see ``habits.py``

    @property
    def tests(self) -> list[OutlierTest]:
        return [TESTS[name] for name in self.shares]

    def place(self, name: str) -> int:
        return [*self.shares].index(name)

    def statistics(self, observed: Observed) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
        """The (rows,) statistic of each test that has a share, with its view and its place."""
        traits = observed.traits
        length = self.usual_length.departure(traits.length) if self.usual_length else None
        held_out, residual, zeros = (
            observed.held_out,
            observed.residual,
            np.zeros(len(observed.fence)),
        )
        if self.habits is not None and traits.gain is not None:
            held_out = held_out * traits.gain
            held_out /= self.habits[traits.group].T
            residual = residual * (traits.gain[:, None] > 0)
        of_whole = residual, observed.fence, length, traits.distance, traits.texture
        for view in range(self.n_views):
            residual, fence, *of_traits = (
                zeros if array is None else np.zeros_like(array) if view else array.astype(float)
                for array in of_whole
            )
            found = Measurements(
                Statistics.of(held_out, view), residual, fence, self.scales, *of_traits
            )
            for k, (test, share) in enumerate(zip(self.tests, self.shares.values(), strict=True)):
                if share:
                    yield (view, k), test.statistic(found)


@dataclass(frozen=True, eq=False)
class Sizes:
    """What puts the statistics of all tests on one scale."""

    battery: Battery
    medians: np.ndarray  # (views, tests) of the statistics; NaN where a test is not taken
    tails: np.ndarray  # (views, tests, 4) the fields of each ``Tail``
    outer: float
    powers: list[float]  # of each test's sizes under 1

    def each(self, observed: Observed) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
        """The (rows,) size under each test that is taken, with its view and its place."""
        for place, statistic in self.battery.statistics(observed):
            if not np.isnan(self.medians[place]):
                tail, share, statistics, sizes, power = self._scale(place)
                size = np.interp(statistic, statistics, sizes) ** power
                beyond = statistic > statistics[-1]
                size[beyond] = (tail.logsf(statistic[beyond]) - math.log(share)) / self._log_outer
                yield place, size

    def greatest(self, observed: Observed) -> np.ndarray:
        """The (rows,) size of each curve; NaN for one that is left out."""
        greatest = np.zeros(len(observed.fence))
        for _, size in self.each(observed):
            np.maximum(greatest, size, out=greatest)
        return greatest

    def limits(self, size: float) -> np.ndarray:
        """(views, tests): the statistic at which each test gives that size."""
        limits = np.full(self.medians.shape, np.nan)
        for view, k in np.argwhere(~np.isnan(self.medians)):
            tail, share, statistics, sizes, power = self._scale((view, k))
            if size > 1:
                limits[view, k] = tail.limit(share * max(self.outer**size, 1e-300))
            else:
                limits[view, k] = np.interp(size ** (1 / power), sizes, statistics)
        return limits

    @property
    def _log_outer(self) -> float:
        return math.log(self.outer)

    def _scale(self, place: tuple[int, int]) -> tuple[Tail, float, list[float], list[float], float]:
        """A test's tail and share; the knots of its sizes up to 1; and the power of those."""
        tests, tail = self.battery.tests, Tail(*self.tails[place])
        share = self.battery.shares[tests[place[1]].name]
        statistics = [0, min(self.medians[place], tail.start), tail.limit(self.outer * share)]
        sizes = [0, math.log(0.5) / self._log_outer, 1]
        return tail, share, statistics, sizes, self.powers[place[1]]


@dataclass(frozen=True, eq=False)
class SizeSurvival:
    """The chance that an ordinary curve reaches a size: by a tail, and below its start by rank."""

    tail: Tail
    ranks: EmpiricalSurvival  # of the sample's sizes below the tail

    def sf(self, sizes: np.ndarray) -> np.ndarray:
        chances = self.tail.share + (1 - self.tail.share) * self.ranks.sf(sizes)
        beyond = sizes > self.tail.start
        chances[beyond] = np.exp(self.tail.logsf(sizes[beyond]))
        return chances

    def limit(self, chance: float) -> float:
        """The greatest size that is reached with at least that chance."""
        if chance <= self.tail.share:
            return self.tail.limit(chance)
        low, high = 0.0, self.tail.start
        for _ in range(6):  # each round takes ten more bits
            sizes = np.linspace(low, high, 1025)
            last = int(np.clip(np.count_nonzero(self.sf(sizes) >= chance), 1, len(sizes) - 1))
            low, high = sizes[last - 1], sizes[last]
        return float(high)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What turns the statistics of curves into flags. It is small enough for every task."""

    sizes: Sizes
    survival: SizeSurvival
    boxplots: Boxplots
    common: np.ndarray  # (k, J) scores that so many curves share that they are no outliers
    p_limit: float  # a curve with a smaller p-value is flagged
    factor: float | None = None  # so is one beyond a fence at so many IQRs

    @property
    def size_limit(self) -> float:
        return self.survival.limit(self.p_limit)

    def flag(
        self,
        block: Block,
        residuals: BlockResiduals,
        held_out: np.ndarray,
        traits: Traits,
        directions: AcceptedDirections,
    ) -> Flags:
        """Flag a block's curves. The fence test takes the highest level, a given fence each."""
        distances = np.zeros((1, len(block.slot)))
        if self.factor is not None or self.sizes.battery.shares["fence"]:
            distances = block.per_row(self.boxplots.distance(block, directions), np.nan)
        observed = Observed(held_out, residuals.residual, distances[-1], traits)
        size, limit = self.sizes.greatest(observed), self.size_limit
        is_common = among_common(block, self.common)
        size[is_common] = 0
        p_value = np.where(is_common, 1, self.survival.sf(size))
        rows = np.flatnonzero(size > min(limit, self.survival.limit(self.sizes.outer)))
        test, variable = np.full(len(size), -1, np.int8), np.full(len(size), -1, np.int8)
        kind = np.zeros(len(size), np.int8)
        test[rows], variable[rows], kind[rows] = self._reasons(
            observed.take(rows), np.minimum(limit, size[rows])
        )
        outlyingness = size / limit
        kind[~(outlyingness > 1)] = 0
        fields = outlyingness, kind, p_value, test, variable
        flags = Flags(*(np.tile(field, (directions.n_levels, 1)) for field in fields))
        if self.factor is not None:
            self._add_fence(flags, np.where(is_common, 0, distances / self.factor), held_out)
        return flags

    def _reasons(self, observed: Observed, enough: np.ndarray) -> tuple[np.ndarray, ...]:
        """The decisive test, variable and kind of some curves.

        Of the tests whose size is ``enough``, the most telling is taken: a cause first, one
        variable's before the whole curve's, one for a single kind of outlier before a general one,
        and else the greatest.
        """
        (held_out, residual, *_), battery, n = observed, self.sizes.battery, len(enough)
        places, all_sizes = zip(*self.sizes.each(observed), strict=True)
        (views, tests), sizes = np.transpose(places), np.array(all_sizes)
        is_specific = np.array(self.sizes.powers)[tests] == max(self.sizes.powers)
        within = np.array([test.within_components for test in battery.tests])[tests]
        # An outlier can shape the sample's own components. They then absorb over half of its
        # squared held-out residual, and it counts as lying within them.
        half = math.sqrt(0.5) * battery.scales.spread * Statistics.of(held_out).residual
        absorbed = residual[:, 0] < half
        eligible = sizes >= enough
        is_cause = np.array([test.is_cause for test in battery.tests])[tests]
        of_tests = (mask[:, None] for mask in (is_cause, views > 0, is_specific))
        for preferred in (*of_tests, within[:, None] & absorbed):
            eligible = np.where((eligible & preferred).any(axis=0), eligible & preferred, eligible)
        best = np.where(eligible, sizes, -1).argmax(axis=0)
        own = held_out.reshape(battery.n_views, len(Statistics._fields), n)[
            views[best], :, range(n)
        ]
        of_view = Statistics(*own.T)
        of_scores = magnitude_or_shape(of_view.magnitude, of_view.ellipsoid)
        of_scores[tests[best] == battery.place("magnitude")] = OutlierKind.MAGNITUDE
        return tests[best], views[best] - 1, np.where(within[best], of_scores, OutlierKind.RESIDUAL)

    def _add_fence(self, flags: Flags, beyond: np.ndarray, held_out: np.ndarray) -> None:
        """Flag, in place, where the (levels, rows) distance over the factor is above 1."""
        assert flags.p_value is not None and flags.decisive_test is not None
        assert flags.decisive_variable is not None
        at = np.nonzero((beyond > 1) & (beyond > flags.outlyingness))
        whole = Statistics.of(held_out[:, at[1]])
        flags.outlyingness[at] = beyond[at]
        flags.p_value[at] = self.survival.sf(beyond[at] * self.size_limit)
        flags.kind[at] = magnitude_or_shape(whole.magnitude, whole.ellipsoid)
        flags.decisive_test[at], flags.decisive_variable[at] = self.sizes.battery.place("fence"), -1
