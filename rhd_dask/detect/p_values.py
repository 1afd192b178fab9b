"""The bulk rule's p-value: the tests' own, joined by Bonferroni's bound.

Curves that the bound does not put in the outer hundredth are ranked by their isolation, which is
chiefly the distance to their neighbours.
"""

import math
from dataclasses import dataclass

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.detect.flags import Boxplots, Flags, OutlierKind, among_common, magnitude_or_shape
from rhd_dask.detect.held_out import Statistics
from rhd_dask.detect.outlier_tests import TESTS, Measurements, OutlierTest, ResidualScales
from rhd_dask.detect.tails import EmpiricalSurvival, Tail
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import BlockResiduals

OUTER = 0.01
"""In a new fit, p-values up to this come from the tests."""


def isolation_terms(held_out: Statistics) -> np.ndarray:
    """(3, rows) logarithms of the distances from the neighbours, the components and the mean."""
    return np.log([held_out.nearest, held_out.remainder, held_out.distance])


def isolation(held_out: Statistics, weights: np.ndarray) -> np.ndarray:
    """How far curves lie from the others: the weighted sum of the three terms."""
    return (isolation_terms(held_out) * weights[:, None]).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Battery:
    """The tests of one model, with what their statistics need besides the curves."""

    shares: dict[str, float]  # by the test's name; a result stores a test as its place here
    outer: float  # p-values up to this come from the tests
    boxplots: Boxplots
    scales: ResidualScales

    @property
    def tests(self) -> list[OutlierTest]:
        return [TESTS[name] for name in self.shares]

    def place(self, name: str) -> int:
        return [*self.shares].index(name)

    def statistics(
        self,
        block: Block,
        residual: np.ndarray,
        held_out: Statistics,
        directions: AcceptedDirections,
    ) -> list[np.ndarray]:
        """One array for each test: (levels, rows), or (1, rows) if the level does not matter."""
        found = Measurements(block, residual, held_out, directions, self.boxplots, self.scales)
        return [np.atleast_2d(test.statistic(found)) for test in self.tests]

    def log_p_values(self, statistics: list[np.ndarray], tails: np.ndarray) -> list[np.ndarray]:
        """For each test, the logarithm of its p-value over its share, shaped as its statistic."""
        return [
            np.array([Tail(*tails[level, k]).logsf(row) for level, row in enumerate(statistic)])
            - math.log(share)
            for k, (statistic, share) in enumerate(
                zip(statistics, self.shares.values(), strict=True)
            )
        ]


@dataclass(frozen=True, eq=False)
class Calibration:
    """What turns the statistics of curves into flags. It is small enough for every task."""

    battery: Battery
    medians: np.ndarray  # (levels, tests) of the statistics
    tails: np.ndarray  # (levels, tests, 4) the fields of each ``Tail``
    isolation_weights: np.ndarray  # (3,)
    isolations: EmpiricalSurvival  # of the curves that are not in the outer hundredth
    common: np.ndarray  # (k, J) scores that so many curves share that they are no outliers
    p_limit: np.ndarray  # (levels,) a curve with a smaller p-value is flagged
    given_factor: float | None = None  # it replaces the fence test's own limit

    @property
    def limits(self) -> np.ndarray:
        """(levels, tests): the statistic at which each test gives a p-value of ``p_limit``."""
        limits = np.empty(self.medians.shape)
        for level, p_limit in enumerate(self.p_limit):
            for k, share in enumerate(self.battery.shares.values()):
                limits[level, k] = Tail(*self.tails[level, k]).limit(p_limit * share)
        if self.given_factor is not None:
            limits[:, self.battery.place("fence")] = self.given_factor
        return limits

    def flag(
        self,
        block: Block,
        residuals: BlockResiduals,
        held_out_array: np.ndarray,
        directions: AcceptedDirections,
    ) -> Flags:
        """Flag a block's curves. The outlyingness is 0 at a p-value of 1/2, and 1 at the limit."""
        battery, held_out = self.battery, Statistics.of(held_out_array)
        statistics = battery.statistics(block, residuals.residual, held_out, directions)
        of_tests = battery.log_p_values(statistics, self.tails)
        log_limit, fence = np.log(2 * self.p_limit)[:, None], battery.place("fence")
        if self.given_factor is not None:
            of_tests[fence] = self._log_p_by_factor(statistics[fence], log_limit)
        is_within = np.array([test.within_components for test in battery.tests])
        inside, inside_test = _least(of_tests, np.flatnonzero(is_within))
        outside, outside_test = _least(of_tests, np.flatnonzero(~is_within))

        tested = np.minimum(inside, outside)
        is_outer = tested <= math.log(battery.outer)
        rank = self.isolations.sf(isolation(held_out, self.isolation_weights))
        log_p = np.where(is_outer, tested, np.log(battery.outer + (1 - battery.outer) * rank))
        if self.given_factor is not None:
            np.minimum(log_p, of_tests[fence], out=log_p)
        if len(self.common):
            log_p[:, among_common(block, self.common)] = 0
        outlyingness = (log_p + math.log(2)) / log_limit

        # An outlier can shape the sample's own components. They then absorb over half of its
        # squared held-out residual, and it counts as lying within them.
        half = math.sqrt(0.5) * battery.scales.spread * held_out.residual
        absorbed = residuals.residual[:, 0] < half
        within = (inside <= outside) | (absorbed & (inside + math.log(2) < log_limit))
        test = np.where(within, inside_test, outside_test)
        level, row = np.nonzero(outlyingness > 1)
        kind = np.zeros(log_p.shape, np.int8)
        of_scores = magnitude_or_shape(held_out.magnitude[row], held_out.ellipsoid[row])
        kind[level, row] = np.where(within[level, row], of_scores, OutlierKind.RESIDUAL)
        test[~is_outer & (kind == 0)] = -1
        return Flags(outlyingness, kind, np.exp(log_p), test)

    def _log_p_by_factor(self, distance: np.ndarray, log_limit: np.ndarray) -> np.ndarray:
        """Stand-ins for the fence test's p-values, which pass the limit at the given factor."""
        fence = self.battery.place("fence")
        factor = self.limits[:, fence, None]
        median = np.minimum(self.medians[:, fence, None], factor / 2)
        scaled = (distance - median) / (factor - median)
        return np.where(distance > factor, scaled * log_limit - math.log(2), 0)


def _least(log_p: list[np.ndarray], tests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least p-value of some tests, and the test that gives it."""
    least, which = log_p[tests[0]], np.full((1, 1), tests[0], np.int8)
    for test in tests[1:]:
        which = np.where(log_p[test] < least, np.int8(test), which)
        least = np.minimum(log_p[test], least)
    return least, which
