"""Fitting each test's tail to the held-out statistics of a subsample, and setting the limit."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.detect.detector import Evidence
from rhd_dask.detect.flags import Flags
from rhd_dask.detect.held_out import Statistics
from rhd_dask.detect.p_values import Battery, Calibration, isolation, isolation_terms
from rhd_dask.detect.tails import EmpiricalSurvival, TailSearch, lesser_cluster, run_length
from rhd_dask.engine.tasks import Lazy, compute, literal, task
from rhd_dask.errors import DataWarning
from rhd_dask.fpca.kernels.blocks import build_block
from rhd_dask.fpca.score_blocks import Subsample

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


def calibrate(
    battery: Battery,
    sample: Evidence,
    distinct: Subsample,
    statistics: list[Lazy[np.ndarray]],
    *,
    common: np.ndarray,
    rounding: float,
    false_flag_rate: float,
) -> Calibration:
    """Calibrate the tests on some ``distinct`` curves, given the ``statistics`` of every block.

    Residuals below ``rounding`` count as equal.
    """
    distinct, timeline = distinct.take(np.argsort(distinct.rows)), sample.structure.timeline
    starts = np.cumsum([0, *sample.scored.sizes])
    groups = np.split(distinct.rows, np.searchsorted(distinct.rows, starts[1:-1]))
    picked = [task(np.take, statistics[k], rows - starts[k], 1) for k, rows in enumerate(groups)]
    in_time_order = timeline is not None and timeline.stride == 1
    p_limit = np.full(sample.directions.n_levels, false_flag_rate)
    curves = literal(distinct), picked, sample.directions
    ((calibration, groups_apart),) = compute(
        [task(_calibrate, battery, *curves, common, p_limit, rounding, in_time_order)]
    )
    if len(distinct.rows) >= _FEWEST_FOR_GROUPS:
        groups_apart.warn()
    return calibration


def _calibrate(
    battery: Battery,
    distinct: Subsample,
    picked: list[np.ndarray],
    directions: AcceptedDirections,
    common: np.ndarray,
    p_limit: np.ndarray,
    rounding: float,
    in_time_order: bool,
) -> tuple[Calibration, _Groups]:
    """The calibration, and how many curves stand apart."""
    block = build_block(distinct.scores, np.abs(directions.vectors).mean(axis=0))
    held_out = Statistics.of(np.hstack(picked))
    statistics = battery.statistics(block, distinct.residual, held_out, directions)
    medians, searches = np.empty((directions.n_levels, len(statistics))), []
    for k, (test, statistic) in enumerate(zip(battery.tests, statistics, strict=True)):
        medians[:, k] = np.median(statistic, axis=1)
        least_scale = rounding if test.has_units else _LEAST_SCALE
        runs = run_length(statistic[0]) if in_time_order else 1
        searches.append(TailSearch(least_scale, test.ordinary_share, runs))
    by_level = np.array([test.by_level for test in battery.tests])
    tails = _fit_tails(statistics, searches, by_level, directions.n_levels)
    apart = max(map(TailSearch.share_apart, searches, (statistic[-1] for statistic in statistics)))

    log_outer = math.log(battery.outer)
    outer = np.array([log_p[-1] <= log_outer for log_p in battery.log_p_values(statistics, tails)])
    inner = ~outer[~by_level].any(axis=0)  # one distribution of isolation serves every level
    weights = _isolation_weights(held_out)
    isolations = isolation(held_out, weights)
    survival = EmpiricalSurvival.of(isolations[inner] if inner.any() else isolations)
    clusters = [lesser_cluster(scores) & inner for scores in distinct.scores.T[:2]]
    apart = max(apart, *(share for c in clusters if (share := c.mean()) < 0.4), 0)
    calibration = Calibration(battery, medians, tails, weights, survival, common, p_limit)
    return calibration, _Groups(outer.any(axis=0).mean(), apart)


def _isolation_weights(held_out: Statistics) -> np.ndarray:
    """Each term over its median absolute deviation. The neighbours count double."""
    logs = isolation_terms(held_out)
    spreads = np.median(np.abs(logs - np.median(logs, axis=1, keepdims=True)), axis=1)
    return np.array([1, 0.5, 0.5]) / np.maximum(spreads, 0.01)


def _fit_tails(
    statistics: list[np.ndarray], searches: list[TailSearch], by_level: np.ndarray, n_levels: int
) -> np.ndarray:
    """(levels, tests, 4) tails, each without the curves that another test finds far out.

    Those are often a little out on this test too, where they would lead the search on to other
    outliers. A test that depends on the level removes none, so that the others do not depend on it.
    """
    far = np.zeros((len(statistics), statistics[0].shape[1]), bool)
    for k in map(int, np.flatnonzero(~by_level)):
        (values,) = statistics[k]
        far[k] = searches[k].fit(values).logsf(values) < math.log(_FAR_OUT)
    tails = np.empty((n_levels, len(statistics), 4))
    for k, (statistic, search) in enumerate(zip(statistics, searches, strict=True)):
        keep = ~np.delete(far, k, axis=0).any(axis=0)
        if keep.mean() < 0.5:  # outliers are a minority, so most of these are none
            keep = np.ones(len(far[k]), bool)
        tails[:, k] = [search.fit(values[keep]) for values in statistic]
    return tails


def discovery_limit(flags: list[Lazy[Flags]], n: int, rate: float) -> np.ndarray:
    """For each level, a p-value that parts Benjamini and Hochberg's discoveries from the rest."""
    p_values = [task(getattr, part, "p_value") for part in flags]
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
