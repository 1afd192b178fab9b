"""Fitting the bulk rule: each test's tail, from the held-out statistics of a subsample."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.detect.bulk import (
    FENCE,
    OUTER,
    TESTS,
    BulkRule,
    BulkTests,
    Units,
    isolation,
    isolation_terms,
    log_chances,
    statistics_of_tests,
)
from rhd_dask.detect.flags import SUBSAMPLE_SIZE
from rhd_dask.detect.geometry import distinct_curves, fit_geometry
from rhd_dask.detect.held_out import Statistics, Structure, fit_held_out, measure_curves
from rhd_dask.detect.tails import Ranking, TailSearch, lesser_cluster, run_length
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.tasks import Lazy, compute, literal, persist, task
from rhd_dask.errors import DataWarning
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.blocks import build_block
from rhd_dask.fpca.score_blocks import ScoreBlocks, Subsample
from rhd_dask.options import MethodOptions

_LEAST_SCALE = 0.05  # of a tail, for the statistics that have no units
_FAR_OUT = 1e-5
_FEWEST_FOR_GROUPS = 100  # among fewer curves, a gap is often chance


class _Groups(NamedTuple):
    """The shares of the curves that stand apart from the rest."""

    flagged: float
    unflagged: float

    def warn(self) -> None:
        """Warn where they are so many that the rule may break down."""
        if self.unflagged > 0.1:
            share, effect = self.unflagged, "too many to call outliers, so they count as ordinary"
        elif self.flagged > 0.14:
            share, effect = self.flagged, "near the fifth that the rule can bear"
        else:
            return
        warnings.warn(
            f"About {share:.0%} of the curves stand apart from the rest. That is {effect}, and "
            "outliers may be missed. If they are another kind of curve, analyse each kind alone; "
            "or fit to curves that are known to be ordinary, and score the others.",
            DataWarning,
            stacklevel=2,
        )


class _Searching(NamedTuple):
    """What decides how the tails are sought."""

    rounding: float  # residuals below this are alike
    in_time_order: bool

    def of(self, test: str, values: np.ndarray) -> TailSearch:
        """The search for one test's tail."""
        search = TailSearch(self.rounding if test == "residual" else _LEAST_SCALE)
        if test == "magnitude":  # a skewed score has its tail on one side, and would lose it
            search = replace(search, start=0.99)
        return replace(search, run_length=run_length(values)) if self.in_time_order else search


def fit_bulk_rule(
    matrix: Matrix,
    basis: Basis,
    scored: ScoreBlocks,
    directions: AcceptedDirections,
    structure: Structure,
    options: MethodOptions,
    at_random: Matrix | None = None,
) -> tuple[BulkRule, list[Lazy[np.ndarray]]]:
    """Fit the rule. Returns it with the held-out statistics of every block.

    Its models and limits come from the curves ``at_random``, if they are given.
    """
    distinct, common = distinct_curves(scored.subsample(SUBSAMPLE_SIZE), scored.n_used)
    boxplots, ellipsoid = fit_geometry(distinct.scores, basis, directions, matrix.plan)
    held_out, statistics = fit_held_out(at_random or matrix, basis, scored, distinct, structure)
    unset = np.empty(0)
    tests = BulkTests(
        boxplots=boxplots,
        units=Units.of(basis, held_out),
        typical=unset,
        tails=unset,
        isolation_weights=unset,
        ranking=Ranking(unset, 0),
        common=common,
        p_limit=np.full(directions.n_levels, options.false_flag_rate),
        given_factor=None,
    )
    distinct = distinct.take(np.argsort(distinct.rows))
    starts = np.cumsum([0, *scored.sizes])
    groups = np.split(distinct.rows, np.searchsorted(distinct.rows, starts[1:-1]))
    picked = [task(np.take, statistics[k], rows - starts[k], 1) for k, rows in enumerate(groups)]
    in_time_order = structure.timeline is not None and structure.timeline.stride == 1
    searching = _Searching(held_out.models.resolution / tests.units.spread, in_time_order)
    calibration = task(_calibrate, tests, literal(distinct), picked, directions, literal(searching))
    ((tests, groups_apart),) = compute([calibration])
    if len(distinct.rows) >= _FEWEST_FOR_GROUPS:
        groups_apart.warn()
    if at_random:
        statistics = measure_curves(held_out, matrix, basis, scored, structure.timeline)
    if options.false_discovery_rate is not None:
        rate = options.false_discovery_rate
        tests = replace(
            tests, p_limit=_discovery_limit(tests, scored, statistics, directions, rate)
        )
    factor = None if options.factor == "auto" else float(options.factor)
    tests = replace(tests, given_factor=factor)
    return BulkRule(**vars(tests), ellipsoid=ellipsoid, held_out=held_out), statistics


def _calibrate(
    tests: BulkTests,
    distinct: Subsample,
    picked: list[np.ndarray],
    directions: AcceptedDirections,
    searching: _Searching,
) -> tuple[BulkTests, _Groups]:
    """The tests with their tails and the ranking, and how many curves stand apart."""
    block = build_block(distinct.scores, np.abs(directions.vectors).mean(axis=0))
    held_out = Statistics.of(np.hstack(picked))
    statistics = statistics_of_tests(
        tests.boxplots, tests.units, block, distinct.residual, held_out, directions
    )
    searches = [
        searching.of(test, statistic[0]) for test, statistic in zip(TESTS, statistics, strict=True)
    ]
    typical = np.empty((directions.n_levels, len(TESTS)))
    for k, statistic in enumerate(statistics):
        typical[:, k] = np.median(statistic, axis=1)
    tails = _fit_tails(statistics, searches)
    apart = max(map(TailSearch.share_apart, searches, (statistic[-1] for statistic in statistics)))

    # The ranking serves every level, so the fence has no part in it.
    outer = np.array([chance[-1] <= math.log(OUTER) for chance in log_chances(statistics, tails)])
    inner = ~np.delete(outer, FENCE, axis=0).any(axis=0)
    logs = isolation_terms(held_out)
    spreads = np.median(np.abs(logs - np.median(logs, axis=1, keepdims=True)), axis=1)
    weights = np.array([1, 0.5, 0.5]) / np.maximum(spreads, 0.01)
    ranking = Ranking.of(isolation(held_out, weights)[inner | ~inner.any()])
    fitted = replace(
        tests, typical=typical, tails=tails, isolation_weights=weights, ranking=ranking
    )
    clusters = [lesser_cluster(scores) & inner for scores in distinct.scores.T[:2]]
    apart = max(apart, *(share for c in clusters if (share := c.mean()) < 0.4), 0)
    return fitted, _Groups(outer.any(axis=0).mean(), apart)


def _fit_tails(statistics: list[np.ndarray], searches: list[TailSearch]) -> np.ndarray:
    """(levels, tests, 4) tails, each without the curves that another test finds far out.

    Those are often a little out on this test too, where they would lead the search on to other
    outliers. The fence removes none, so that the other tests are the same at every level.
    """
    far = np.zeros((len(TESTS), statistics[FENCE].shape[1]), bool)
    for k in {*range(len(TESTS))} - {FENCE}:
        (values,) = statistics[k]
        far[k] = searches[k].fit(values).log_chance(values) < math.log(_FAR_OUT)
    tails = np.empty((len(statistics[FENCE]), len(TESTS), 4))
    for k, (statistic, search) in enumerate(zip(statistics, searches, strict=True)):
        keep = ~np.delete(far, k, axis=0).any(axis=0)
        keep |= keep.mean() < 0.5
        tails[:, k] = [search.fit(values[keep]) for values in statistic]
    return tails


def _discovery_limit(
    tests: BulkTests,
    scored: ScoreBlocks,
    statistics: list[Lazy[np.ndarray]],
    directions: AcceptedDirections,
    rate: float,
) -> np.ndarray:
    """For each level, a p-value that parts Benjamini and Hochberg's discoveries from the rest."""
    n, fixed, accepted = scored.n_used, literal(tests), literal(directions)
    blocks = zip(scored.blocks, scored.residuals, statistics, strict=True)
    flags = (task(BulkTests.flag, fixed, *block, accepted) for block in blocks)
    p_values = persist([task(getattr, part, "p_value") for part in flags])
    # No more can be discoveries than lie under the rate, which leaves few for the client to sort.
    most = np.sum(compute([task(_count_under, part, rate) for part in p_values]), axis=0)
    found = compute([task(_values_under, part, rate * most / n) for part in p_values])
    limits = []
    for parts in zip(*found, strict=True):
        ordered = np.sort(np.concatenate(parts))
        ranks = np.arange(1, len(ordered) + 1)
        limits.append((ranks[ordered <= rate * ranks / n].max(initial=0) + 0.5) * rate / n)
    return np.array(limits)


def _count_under(p_values: np.ndarray, limit: float) -> np.ndarray:
    return (p_values <= limit).sum(axis=1)


def _values_under(p_values: np.ndarray, limits: np.ndarray) -> list[np.ndarray]:
    return [values[values <= limit] for values, limit in zip(p_values, limits, strict=True)]
