"""An outlier rule for large collections. It is this project's extension, not the paper's.

Every curve takes five tests, each with a fifth of the false-flag rate:

- magnitude: its distance along the bulk's leading axis;
- fence: the paper's boxplot distance, on the worst accepted direction;
- ellipsoid: Mahalanobis' distance of its scores from the bulk, which sees the components that
  outliers create and that random directions seldom point along;
- residual: the norm of what the J components leave out;
- spike: the greatest size of that residual at any one point.

The bulk's centre, axes, quartiles and tails are all estimated from one subsample of the curves.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rhd_dask.graphs.tasks import Lazy, compute, literal, task
from rhd_dask.kernels.blocks import Block, build_block
from rhd_dask.kernels.projection import order_statistics
from rhd_dask.stages.depth.directions import AcceptedDirections
from rhd_dask.stages.fpca.basis import Basis
from rhd_dask.stages.fpca.score_blocks import BlockResiduals, ScoreBlocks
from rhd_dask.stages.outliers.flags import (
    Boxplots,
    Ellipsoid,
    Flags,
    OutlierKind,
    magnitude_or_shape,
)
from rhd_dask.stages.outliers.tails import tail_limit
from rhd_dask.stages.plan import Plan

TESTS = ("magnitude", "fence", "ellipsoid", "residual", "spike")
OUTSIDE = TESTS[3:]  # the tests of what lies outside the components
SUBSAMPLE_SIZE = 50_000
_BOXPLOT_CURVES = 2048
_CORE = 0.75  # the share of the subsample that the bulk's axes are fitted to
_FEWEST_DISTINCT = 20


@dataclass(frozen=True, eq=False)
class BulkRule:
    """What the five tests need, as fitted to a sample."""

    boxplots: Boxplots
    ellipsoid: Ellipsoid
    typical: np.ndarray  # (levels, tests) the median of each statistic
    limit: np.ndarray  # (levels, tests)
    common: np.ndarray  # (k, J) scores that so many curves share that they are no outliers

    @property
    def factor(self) -> np.ndarray:
        return self.limit[:, TESTS.index("fence")]

    def statistics(
        self, block: Block, residual: np.ndarray, directions: AcceptedDirections
    ) -> list[np.ndarray]:
        """One array for each test, (rows,) or (levels, rows)."""
        along, whole = block.per_row(self.ellipsoid.slot_distances(block.slot_scores), np.nan)
        fence = block.per_row(self.boxplots.distance(block, directions), np.nan)
        return [along, fence, whole, *residual.T]

    def scaled(self, statistic: np.ndarray, test: int) -> np.ndarray:
        """0 for the median curve, and 1 at the limit. Only the fence test differs by level."""
        levels = np.s_[:, None] if TESTS[test] == "fence" else 0
        typical, limit = self.typical[:, test][levels], self.limit[:, test][levels]
        return (statistic - typical) / (limit - typical)

    def flag(
        self, block: Block, residuals: BlockResiduals, _: np.ndarray, directions: AcceptedDirections
    ) -> Flags:
        """Flag a block's curves. The outlyingness is the greatest of the scaled statistics."""
        statistics = self.statistics(block, residuals.residual, directions)
        magnitude, fence, ellipsoid, *beyond = (self.scaled(s, k) for k, s in enumerate(statistics))
        inside = np.maximum(fence, np.maximum(magnitude, ellipsoid).clip(0), out=fence)
        worst = np.maximum(inside, np.maximum(*beyond))
        if len(self.common):
            worst[:, self._among_common(block)] = 0
        level, row = np.nonzero(worst > 1)
        kind = np.zeros(worst.shape, np.int8)
        within = magnitude_or_shape(statistics[0][row], statistics[2][row])
        kind[level, row] = np.where(
            worst[level, row] > inside[level, row], OutlierKind.RESIDUAL, within
        )
        return Flags(worst, kind)

    def _among_common(self, block: Block) -> np.ndarray:
        marked = np.zeros(len(block.multiplicity), bool)
        for scores in self.common:
            slots = np.flatnonzero(block.slot_scores[:, 0] == scores[0])
            marked[slots] |= (block.at(slots) == scores).all(axis=1)
        return block.per_row(marked, False)


def fit_bulk_rule(
    scored: ScoreBlocks,
    basis: Basis,
    directions: AcceptedDirections,
    rate: float,
    factor: float | None,
    plan: Plan,
) -> BulkRule:
    """Fit the rule to a subsample. A ``factor`` replaces the fence test's own limit."""
    scores, residual = scored.subsample(SUBSAMPLE_SIZE)
    keep, common = _distinct(scores, residual, scored.n_used)
    scores, residual = scores[keep], residual[keep]
    resolution = _resolution(scores, basis)

    few = literal(_thinned(scores, _BOXPLOT_CURVES))
    spans = plan.spans(len(directions.vectors))
    parts: list[Lazy[Any]] = [task(_core_ellipsoid, scores, resolution)]
    parts += [task(_quartiles, few, directions.vectors[span]) for span in spans]
    ellipsoid, *quartiles = compute(parts)
    unset = np.empty((directions.n_levels, len(TESTS)))
    rule = BulkRule(Boxplots(np.hstack(quartiles), resolution), ellipsoid, unset, unset, common)
    return compute([task(_calibrate, rule, scores, residual, directions, rate, factor)])[0]


def _distinct(scores: np.ndarray, residual: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The subsample's rows, equal curves taken once, and the scores of the very common ones.

    Copies of an outlier then weigh no more than one, and a mass of ice-covered cells cannot
    shrink the boxes to nothing.
    """
    rows = np.column_stack([scores, residual])
    _, first, multiplicity = np.unique(rows.view(f"V{8 * rows.shape[1]}"), True, return_counts=True)
    share = multiplicity / len(rows)
    common = (multiplicity > 2) & (((share > 0.01) & (share * n > 100)) | (share > 0.1))
    keep = first if len(first) >= _FEWEST_DISTINCT else np.arange(len(rows))
    return keep[np.argsort(scores[keep, 0], kind="stable")], scores[first[common]]


def _thinned(scores: np.ndarray, most: int) -> np.ndarray:
    """Evenly from curves sorted by first score, so that the order of the input plays no part."""
    size = min(most, len(scores))
    return scores[((np.arange(size) + 0.5) * len(scores) / size).astype(int)]


def _resolution(scores: np.ndarray, basis: Basis) -> float:
    """Lengths below this are rounding: a millionth of the bulk's width, or lost in the mean."""
    width = np.median(np.linalg.norm(scores - np.median(scores, axis=0), axis=1))
    offset = np.sqrt(np.nansum(basis.weights * basis.mean**2) + basis.eigenvalues[0])
    return float(1e-6 * width + 1e-13 * offset)


def _quartiles(scores: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return order_statistics(scores, vectors, np.array([len(scores) // 4, -1 - len(scores) // 4])).T


def _core_ellipsoid(scores: np.ndarray, resolution: float) -> Ellipsoid:
    """The mean and axes of the most concentrated curves, by Rousseeuw and Van Driessen's C-steps
    from the coordinatewise median."""
    scores = _thinned(scores, max(10_000, 50 * scores.shape[1]))
    centre = np.median(scores, axis=0)
    ellipsoid = Ellipsoid(
        centre, np.diag(1 / (np.median(np.abs(scores - centre), axis=0) + resolution))
    )
    for _ in range(6):
        distance = (((scores - ellipsoid.centre) @ ellipsoid.axes.T) ** 2).sum(axis=1)
        core = scores[distance <= np.quantile(distance, _CORE, method="higher")]
        centred = core - core.mean(axis=0)
        variances, axes = np.linalg.eigh(centred.T @ centred / len(core))
        deviations = np.sqrt(variances.clip(0) + resolution**2)
        ellipsoid = Ellipsoid(core.mean(axis=0), (axes / deviations).T[::-1].copy())
    return ellipsoid


def _calibrate(
    rule: BulkRule,
    scores: np.ndarray,
    residual: np.ndarray,
    directions: AcceptedDirections,
    rate: float,
    factor: float | None,
) -> BulkRule:
    """Set each test's median and limit from the subsample."""
    block = build_block(scores, np.abs(directions.vectors).mean(axis=0))
    typical, limit = np.empty((2, directions.n_levels, len(TESTS)))
    for test, statistic in enumerate(rule.statistics(block, residual, directions)):
        per_level = np.atleast_2d(statistic)
        typical[:, test] = np.median(per_level, axis=1)
        limit[:, test] = [tail_limit(values, rate / len(TESTS)) for values in per_level]
    # A statistic that is constant but for rounding flags only what really differs.
    least_gap = [rule.boxplots.resolution * 10 if test in OUTSIDE else 0.5 for test in TESTS]
    limit = np.maximum(limit, typical + least_gap)
    if factor is not None:
        fence = TESTS.index("fence")
        limit[:, fence], typical[:, fence] = factor, np.minimum(typical[:, fence], factor / 2)
    return replace(rule, typical=typical, limit=limit)
