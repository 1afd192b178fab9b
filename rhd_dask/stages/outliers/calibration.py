"""Fitting the bulk rule: each test's tail, from the held-out statistics of a subsample."""

import functools
import math
import warnings
from dataclasses import replace

import numpy as np

from rhd_dask.errors import DataWarning
from rhd_dask.graphs.tasks import Lazy, compute, literal, persist, task
from rhd_dask.kernels.blocks import build_block
from rhd_dask.options import MethodOptions
from rhd_dask.stages.depth.directions import AcceptedDirections
from rhd_dask.stages.fpca.basis import Basis
from rhd_dask.stages.fpca.score_blocks import ScoreBlocks, Subsample
from rhd_dask.stages.matrix import Matrix
from rhd_dask.stages.outliers.bulk import (
    FENCE,
    OUTER,
    TESTS,
    BulkRule,
    Units,
    isolation,
    log_chances,
    statistics_of_tests,
)
from rhd_dask.stages.outliers.flags import SUBSAMPLE_SIZE
from rhd_dask.stages.outliers.geometry import distinct_curves, fit_geometry
from rhd_dask.stages.outliers.held_out import Statistics, Structure, fit_held_out
from rhd_dask.stages.outliers.tails import Ranking, fit_tail, share_apart

_LEAST_SCALE = 0.05  # of a tail, for the statistics that have no units
_FEWEST_FOR_GROUPS = 100  # among fewer curves, a gap is often chance


def fit_bulk_rule(
    matrix: Matrix,
    basis: Basis,
    scored: ScoreBlocks,
    directions: AcceptedDirections,
    structure: Structure,
    options: MethodOptions,
) -> tuple[BulkRule, list[Lazy[np.ndarray]]]:
    """Fit the rule. Returns it with the held-out statistics of every block."""
    distinct, common = distinct_curves(scored.subsample(SUBSAMPLE_SIZE), scored.n_used)
    boxplots, ellipsoid = fit_geometry(distinct.scores, basis, directions, matrix.plan)
    held_out, statistics = fit_held_out(matrix, basis, scored, distinct, structure)
    unset = np.empty(0)
    rule = BulkRule(
        boxplots=boxplots,
        ellipsoid=ellipsoid,
        held_out=held_out,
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
    ((rule, apart),) = compute([task(_calibrate, rule, literal(distinct), picked, directions)])
    if apart > 0.1:
        warnings.warn(
            f"About {apart:.0%} of the curves stand apart from the rest. That is too many to call "
            "outliers, so they count as ordinary, and may hide others. If they are another kind of "
            "curve, analyse each kind alone; or fit to curves known to be ordinary, and score all.",
            DataWarning,
            stacklevel=2,
        )
    if options.false_discovery_rate is not None:
        limit = _discovery_limit(rule, scored, statistics, directions, options.false_discovery_rate)
        rule = replace(rule, p_limit=limit)
    factor = None if options.factor == "auto" else float(options.factor)
    return replace(rule, given_factor=factor), statistics


def _calibrate(
    rule: BulkRule, distinct: Subsample, picked: list[np.ndarray], directions: AcceptedDirections
) -> tuple[BulkRule, float]:
    """The rule with its tails and its ranking, and the share of the curves in a group apart."""
    block = build_block(distinct.scores, np.abs(directions.vectors).mean(axis=0))
    held_out = Statistics.of(np.hstack(picked))
    statistics = statistics_of_tests(
        rule.boxplots, rule.units, block, distinct.residual, held_out, directions
    )
    typical = np.empty((directions.n_levels, len(TESTS)))
    tails, apart = np.empty((*typical.shape, 4)), 0.0
    rounding = float(rule.held_out.models.resolution) / rule.units.spread
    for k, (test, statistic) in enumerate(zip(TESTS, statistics, strict=True)):
        least_scale = rounding if test == "residual" else _LEAST_SCALE
        typical[:, k] = np.median(statistic, axis=1)
        tails[:, k] = [fit_tail(values, least_scale) for values in statistic]
        if len(distinct.rows) >= _FEWEST_FOR_GROUPS:
            apart = max(apart, share_apart(statistic[-1], least_scale))

    # The ranking serves every level, so the fence has no part in it.
    chances = [chance[0] for k, chance in enumerate(log_chances(statistics, tails)) if k != FENCE]
    inner = functools.reduce(np.minimum, chances) > math.log(OUTER)
    logs = np.log([held_out.nearest, held_out.residual])
    spreads = np.median(np.abs(logs - np.median(logs, axis=1, keepdims=True)), axis=1)
    weights = np.array([1, 0.5]) / np.maximum(spreads, 0.01)
    ranking = Ranking.of(isolation(held_out, weights)[inner | ~inner.any()])
    fitted = replace(rule, typical=typical, tails=tails, isolation_weights=weights, ranking=ranking)
    return fitted, apart


def _discovery_limit(
    rule: BulkRule,
    scored: ScoreBlocks,
    statistics: list[Lazy[np.ndarray]],
    directions: AcceptedDirections,
    rate: float,
) -> np.ndarray:
    """For each level, a p-value that parts Benjamini and Hochberg's discoveries from the rest."""
    n, fixed, accepted = scored.n_used, literal(rule), literal(directions)
    blocks = zip(scored.blocks, scored.residuals, statistics, strict=True)
    flags = (task(BulkRule.flag, fixed, *block, accepted) for block in blocks)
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
