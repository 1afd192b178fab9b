"""The bulk rule: six tests, one p-value. It is this project's own, not the paper's.

- magnitude: the distance along the bulk's leading axis;
- fence: the paper's boxplot distance, on the worst accepted direction;
- ellipsoid: Mahalanobis' distance of the scores from the bulk;
- residual: the norm of what the components leave out;
- local: the worst window of that residual;
- spike: its worst single point, for curves so long that the windows see coarse points.

The tests' chances are joined by Bonferroni's bound. The curves that it does not put in the outer
hundredth are ranked by their isolation, which is chiefly the distance to their neighbours.
"""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.detect.flags import (
    Boxplots,
    Ellipsoid,
    Flags,
    OutlierKind,
    among_common,
    magnitude_or_shape,
)
from rhd_dask.detect.held_out import HeldOut, Statistics
from rhd_dask.detect.tails import Ranking, Tail
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import BlockResiduals

SHARES = {
    "magnitude": 0.1,
    "fence": 0.35,
    "ellipsoid": 0.2,
    "residual": 0.13,
    "spike": 0.02,
    "local": 0.2,
}
"""Each test's share of the false flags. Results store a test as its place here."""

TESTS = tuple(SHARES)
OUTSIDE = TESTS[3:]  # the tests of what lies outside the components
FENCE, RESIDUAL = TESTS.index("fence"), TESTS.index("residual")
OUTER = 0.01  # p-values up to this come from the tests


class Units(NamedTuple):
    """What relates the residuals of the sample's FPCA to the tests."""

    spread: float  # the root of the total variance
    spike: float  # turns a norm into a root mean square; 0 where the spike test is not taken

    @classmethod
    def of(cls, basis: Basis, held_out: HeldOut) -> "Units":
        """With under three curves to a component, a sample's own residuals say too little."""
        taken = held_out.step > 1 and basis.n_used >= 3 * len(basis.eigenvalues)
        used = basis.weights > 0
        width = math.sqrt(np.sum(basis.weights[used] / basis.scales[used] ** 2))
        return cls(math.sqrt(basis.total_variance), width if taken else 0.0)


def statistics_of_tests(
    boxplots: Boxplots,
    units: Units,
    block: Block,
    residual: np.ndarray,
    held_out: Statistics,
    directions: AcceptedDirections,
) -> list[np.ndarray]:
    """One array for each test: (levels, rows) for the fence, and else (1, rows)."""
    beyond = block.per_row(boxplots.distance(block, directions), np.nan)
    norm, peak = residual.T
    others = {**held_out._asdict(), "spike": units.spike * peak / (norm + boxplots.resolution)}
    fence = (beyond + 0.5) * held_out.gain - 0.5  # the gain scales the distance from the middle
    return [fence if test == "fence" else others[test][None] for test in TESTS]


def log_chances(statistics: list[np.ndarray], tails: np.ndarray) -> list[np.ndarray]:
    """For each test, the logarithm of its chance over its share, shaped as its statistic."""
    return [
        np.array([Tail(*tails[level, k]).log_chance(row) for level, row in enumerate(statistic)])
        - math.log(SHARES[TESTS[k]])
        for k, statistic in enumerate(statistics)
    ]


def isolation_terms(held_out: Statistics) -> np.ndarray:
    """(3, rows) logarithms of the distances from the neighbours, the components and the mean."""
    return np.log([held_out.nearest, held_out.remainder, held_out.distance])


def isolation(held_out: Statistics, weights: np.ndarray) -> np.ndarray:
    """How far curves lie from the others: the weighted sum of the three terms."""
    return (isolation_terms(held_out) * weights[:, None]).sum(axis=0)


@dataclass(frozen=True, eq=False)
class BulkTests:
    """What turns the statistics of curves into flags, as fitted to a sample."""

    boxplots: Boxplots
    units: Units
    typical: np.ndarray  # (levels, tests) the median of each statistic
    tails: np.ndarray  # (levels, tests, 4) the fields of each ``Tail``
    isolation_weights: np.ndarray  # (3,)
    ranking: Ranking  # of the isolation of the curves that are not in the outer hundredth
    common: np.ndarray  # (k, J) scores that so many curves share that they are no outliers
    p_limit: np.ndarray  # (levels,) a curve with a smaller p-value is flagged
    given_factor: float | None  # it replaces the fence test's own limit

    @property
    def limit(self) -> np.ndarray:
        """(levels, tests): the statistic at which each test gives a p-value of ``p_limit``."""
        limit = np.array(
            [
                [
                    Tail(*tail).limit(p * share)
                    for tail, share in zip(of, SHARES.values(), strict=True)
                ]
                for of, p in zip(self.tails, self.p_limit, strict=True)
            ]
        )
        if self.given_factor is not None:
            limit[:, FENCE] = self.given_factor
        return limit

    @property
    def factor(self) -> np.ndarray:
        return self.limit[:, FENCE]

    def flag(
        self,
        block: Block,
        residuals: BlockResiduals,
        held_out_array: np.ndarray,
        directions: AcceptedDirections,
    ) -> Flags:
        """Flag a block's curves. The outlyingness is 0 at a p-value of 1/2, and 1 at the limit."""
        held_out = Statistics.of(held_out_array)
        statistics = statistics_of_tests(
            self.boxplots, self.units, block, residuals.residual, held_out, directions
        )
        chances = log_chances(statistics, self.tails)
        log_limit = np.log(2 * self.p_limit)[:, None]
        if self.given_factor is not None:
            chances[FENCE] = self._chance_by_factor(statistics[FENCE], log_limit)
        inside, inside_test = _least(chances, range(RESIDUAL))
        outside, outside_test = _least(chances, range(RESIDUAL, len(TESTS)))

        tested = np.minimum(inside, outside)
        rank = self.ranking.chance(isolation(held_out, self.isolation_weights))
        log_p = np.where(tested <= math.log(OUTER), tested, np.log(OUTER + (1 - OUTER) * rank))
        if self.given_factor is not None:
            np.minimum(log_p, chances[FENCE], out=log_p)
        if len(self.common):
            log_p[:, among_common(block, self.common)] = 0
        outlyingness = (log_p + math.log(2)) / log_limit

        # A pattern that the other curves lack may still lie within the sample's own components.
        absorbed = residuals.residual[:, 0] < math.sqrt(0.5) * self.units.spread * held_out.residual
        within = (inside <= outside) | (absorbed & (inside + math.log(2) < log_limit))
        test = np.where(within, inside_test, outside_test)
        level, row = np.nonzero(outlyingness > 1)
        kind = np.zeros(log_p.shape, np.int8)
        of_scores = magnitude_or_shape(held_out.magnitude[row], held_out.ellipsoid[row])
        kind[level, row] = np.where(within[level, row], of_scores, OutlierKind.RESIDUAL)
        test[~(tested <= math.log(OUTER)) & (kind == 0)] = -1
        return Flags(outlyingness, kind, np.exp(log_p), test)

    def _chance_by_factor(self, fence: np.ndarray, log_limit: np.ndarray) -> np.ndarray:
        """Stand-ins for the fence test's chances, which pass the limit at the given factor."""
        factor = self.factor[:, None]
        typical = np.minimum(self.typical[:, FENCE, None], factor / 2)
        scaled = (fence - typical) / (factor - typical)
        return np.where(fence > factor, scaled * log_limit - math.log(2), 0)


@dataclass(frozen=True, eq=False)
class BulkRule(BulkTests):
    """The tests, with the models that give their statistics."""

    ellipsoid: Ellipsoid  # in the sample's scores; it gives ``explain`` its directions
    held_out: HeldOut

    @property
    def tests(self) -> BulkTests:
        """The tests alone, which are far less to send to the workers."""
        return BulkTests(**{field.name: getattr(self, field.name) for field in fields(BulkTests)})


def _least(chances: list[np.ndarray], tests: range) -> tuple[np.ndarray, np.ndarray]:
    """The least of some tests' chances, and the test that gives it."""
    least, which = chances[tests[0]], np.full((1, 1), tests[0], np.int8)
    for test in tests[1:]:
        which = np.where(chances[test] < least, np.int8(test), which)
        least = np.minimum(chances[test], least)
    return least, which
