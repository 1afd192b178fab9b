"""Fitting each test's tail to the held-out statistics of a subsample, and setting the limit."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rhd_dask.detect.detector import Evidence
from rhd_dask.detect.flags import Flags
from rhd_dask.detect.habits import fit_habits
from rhd_dask.detect.p_values import OUTER, Battery, Observed, Sizes, SizeSurvival
from rhd_dask.detect.tails import EmpiricalSurvival, Tail, TailSearch, lesser_cluster, run_length
from rhd_dask.detect.traits import Traits
from rhd_dask.engine.tasks import Lazy, compute, literal, task
from rhd_dask.errors import DataWarning
from rhd_dask.fpca.score_blocks import Subsample

_LEAST_SCALE = 0.05  # of a tail, for the statistics that have no units
_FEWEST_IN_GROUP = 18  # a gap before fewer curves is often chance
_RANKS_IN_TAIL = 10  # of a clean sample: beyond its ranks, p-values follow the tail of so many
# The greatest weight of tails that are followed far beyond their values, where real ones are
# heavier than exponential: a clean sample's sizes, one variable's statistic, a mixture of groups.
_CLEAN_WEIGHT, _VARIABLE_WEIGHT, _GROUPS_WEIGHT = 4, 6, 15


class _Groups(NamedTuple):
    """The shares of ``n`` curves that stand apart from the rest."""

    n: int
    flagged: float
    unflagged: float

    def warn(self) -> None:
        """Warn where they are so many that the rule may break down."""
        if self.unflagged > max(0.1, _FEWEST_IN_GROUP / self.n):
            share, effect = self.unflagged, "too many to call outliers, so they count as ordinary"
        elif self.flagged > max(0.14, _FEWEST_IN_GROUP / 2 / self.n):
            share, effect = self.flagged, "near the fifth that the rule can bear"
        else:
            return
        warnings.warn(
            f"About {share:.0%} of the curves stand apart from the rest. That is {effect}, and "
            "outliers may be missed. If they are another kind of curve, name the label that "
            "tells the kinds apart in by (--by); or fit to curves that are known to be ordinary, "
            "and score the others.",
            DataWarning,
            stacklevel=2,
        )


def calibrate(
    battery: Battery,
    sample: Evidence,
    distinct: Subsample,
    statistics: list[Lazy[np.ndarray]],
    fence: np.ndarray | None,
    *,
    rounding: list[float],
    clean: bool,
) -> tuple[Sizes, SizeSurvival]:
    """Calibrate the tests on some ``distinct`` curves, given the ``statistics`` of every block.

    ``fence`` is their fence distance, if that test is taken. In each view, residuals
    below ``rounding`` count as equal.
    """
    order, timeline = np.argsort(distinct.rows), sample.structure.timeline
    distinct, fence = distinct.take(order), None if fence is None else fence[order]
    starts = np.cumsum([0, *sample.scored.sizes])
    groups = np.split(distinct.rows, np.searchsorted(distinct.rows, starts[1:-1]))
    picked = [task(np.take, statistics[k], rows - starts[k], 1) for k, rows in enumerate(groups)]
    own_traits = sample.structure.traits.take(distinct.rows)
    if (numbers := sample.structure.traits.group) is not None:
        some, n_groups = np.hstack(compute(picked)) * own_traits.gain, int(numbers.max()) + 1
        battery = replace(battery, habits=fit_habits(statistics, sample.traits, some, n_groups))
    in_time_order = timeline is not None and timeline.stride == 1
    settings = np.array(rounding), in_time_order, clean
    traits = literal(own_traits)
    ((sizes, survival, groups_apart),) = compute(
        [task(_calibrate, battery, literal(distinct), picked, fence, traits, *settings)]
    )
    if groups_apart:
        groups_apart.warn()
    return sizes, survival


def _calibrate(
    battery: Battery,
    distinct: Subsample,
    picked: list[np.ndarray],
    fence: np.ndarray | None,
    traits: Traits,
    rounding: np.ndarray,
    in_time_order: bool,
    clean: bool,
) -> tuple[Sizes, SizeSurvival, _Groups | None]:
    """The scale of the sizes, their distribution, and how many stand apart unless ``clean``."""
    fence = np.zeros(len(distinct.rows)) if fence is None else fence
    observed = Observed(np.hstack(picked), distinct.residual, fence, traits)
    statistics = {
        place: statistic for place, statistic in battery.statistics(observed) if statistic.any()
    }
    searches = {}
    for (view, k), statistic in statistics.items():
        test = battery.tests[k]
        # The variables together may set as many curves aside as the whole curve may.
        aside = 0 if clean else (1 - test.ordinary_share) / (battery.n_views - 1 if view else 1)
        least_scale = rounding[view] if test.has_units else _LEAST_SCALE
        if test.trait == "length" and battery.usual_length:
            least_scale = max(least_scale, battery.usual_length.rounding(traits.reading))
        runs = run_length(statistic) if in_time_order else 1
        searches[view, k] = TailSearch(least_scale, 1 - aside, runs)

    medians = np.full((battery.n_views, len(battery.tests)), np.nan)
    tails = np.full((*medians.shape, len(Tail._fields)), np.nan)
    for place, statistic in statistics.items():
        medians[place], tails[place] = np.median(statistic), searches[place].fit(statistic)
    tails[1:, :, -1] = np.minimum(tails[1:, :, -1], _VARIABLE_WEIGHT)
    if traits.group is not None:
        tails[..., -1] = np.minimum(tails[..., -1], _GROUPS_WEIGHT)
    sizes = Sizes(battery, medians, tails, OUTER, [test.power for test in battery.tests])
    found = sizes.greatest(observed)
    tail = _tail_of_ranks(found, in_time_order) if clean else Tail.exponential(1, OUTER, OUTER)
    inner = found <= tail.start
    survival = SizeSurvival(tail, EmpiricalSurvival.of(found[inner] if inner.any() else found))
    if clean:
        return sizes, survival, None

    # Lengths take few values, each of which stands apart from the next.
    whole = [at for at in statistics if not at[0] and battery.tests[at[1]].trait != "length"]
    apart = [searches[at].share_apart(statistics[at]) for at in whole]
    clusters = [lesser_cluster(scores) & inner for scores in distinct.scores.T[:2]]
    apart += [share for cluster in clusters if (share := cluster.mean()) < 0.4]
    return sizes, survival, _Groups(len(found), 1 - inner.mean(), max(apart))


def _tail_of_ranks(sizes: np.ndarray, in_time_order: bool) -> Tail:
    """The tail of the few greatest sizes of a clean sample, which ranks cannot resolve."""
    runs = run_length(sizes) if in_time_order else 1
    tail = TailSearch(_LEAST_SCALE, run_length=runs).tail(np.sort(sizes), 0, _RANKS_IN_TAIL)
    return tail._replace(weight=min(tail.weight, _CLEAN_WEIGHT))


def discovery_limit(flags: list[Lazy[Flags]], n: int, rate: float) -> float:
    """A p-value that parts Benjamini and Hochberg's discoveries from the rest."""
    p_values = [task(getattr, part, "p_value") for part in flags]
    # No more can be discoveries than lie under the rate, which leaves few for the client to sort.
    most = sum(compute([task(_count_under, part, rate) for part in p_values]))
    found = compute([task(_values_under, part, rate * most / n) for part in p_values])
    ordered = np.sort(np.concatenate(found))
    ranks = np.arange(1, len(ordered) + 1)
    return float((ranks[ordered <= rate * ranks / n].max(initial=0) + 0.5) * rate / n)


def _count_under(p_values: np.ndarray, limit: float) -> int:
    return int(np.count_nonzero(p_values[0] <= limit))


def _values_under(p_values: np.ndarray, limit: float) -> np.ndarray:
    return p_values[0, p_values[0] <= limit]
