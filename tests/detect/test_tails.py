"""Tails and rankings, against distributions that are known."""

import numpy as np
import pytest
from scipy import stats

from rhd_dask.detect.tails import EmpiricalSurvival, Tail, TailSearch, lesser_cluster, run_length


@pytest.mark.parametrize(
    ("draw", "rate"), [("exponential", 0.0025), ("normal", 0.0014), ("lognormal", 0.0045)]
)
def test_a_limit_holds_its_rate_and_ignores_a_fifth_of_outliers(draw, rate):
    """A quarter over the rate for an exponential tail; less for a lighter one, more if heavier."""
    values = getattr(np.random.default_rng(0), draw)(size=200_000)
    limit = TailSearch(0).fit(values).limit(0.002)
    assert (values > limit).mean() == pytest.approx(rate, rel=0.25)
    spoilt = np.append(values, np.full(50_000, 2 * limit))
    assert TailSearch(0).fit(spoilt).limit(0.002) == pytest.approx(limit, 0.02)


def test_a_tail_is_lomaxs_distribution():
    tail, values = Tail(start=2, share=0.1, scale=0.5, weight=12), np.array([2, 3, 50.0])
    expected = 0.1 * stats.lomax(12, 2, 6).sf(values)
    np.testing.assert_allclose(np.exp(tail.logsf(values)), expected)
    np.testing.assert_allclose([*map(tail.limit, expected)], values)


@pytest.mark.parametrize("n", [10, 40])
def test_the_limit_of_a_small_sample_holds_for_new_values(n):
    samples = np.random.default_rng(0).exponential(size=(1500, n))
    chances = [np.exp(-TailSearch(0).fit(values).limit(0.007)) for values in samples]
    assert 0.003 < np.mean(chances) < 0.012


def test_a_group_too_large_to_set_aside_is_measured():
    values = np.random.default_rng(0).normal(10, size=1000)
    assert TailSearch(0).share_apart(values) < 0.01
    values[:300] += 20
    assert TailSearch(0).share_apart(values) == pytest.approx(0.3, abs=0.01)


def test_a_ranking_gives_the_share_that_is_at_least_as_large():
    ranking = EmpiricalSurvival.of(np.array([3.0, 1, 1, 1, 2, 5, 4, 6, 7]))
    chances = ranking.sf(np.array([0, 1, 2, 7, 8, 1e300]))
    np.testing.assert_allclose(chances, [0.95, 0.95, 0.65, 0.15, 0.125, 0.1])
    values = np.random.default_rng(0).normal(size=20_000)
    assert stats.kstest(EmpiricalSurvival.of(values).sf(values), "uniform").statistic < 0.005


def test_high_values_in_runs_count_as_fewer():
    values = np.random.default_rng(0).normal(size=400)
    assert run_length(values) == pytest.approx(1, abs=0.1)
    assert run_length(np.repeat(values, 4)) == pytest.approx(4, abs=0.4)
    once, repeated = (
        TailSearch(0).fit(values),
        TailSearch(0, run_length=4).fit(np.repeat(values, 4)),
    )
    np.testing.assert_allclose(repeated, once, 0.04)


def test_a_cluster_is_told_from_a_skewed_or_heavy_tail():
    rng = np.random.default_rng(0)
    for values in (rng.normal(size=300), rng.lognormal(size=300), rng.standard_t(3, 300)):
        assert lesser_cluster(values).mean() < 0.1
    values = rng.normal(size=2000) - 6 * (np.arange(2000) < 400)
    assert lesser_cluster(values)[:400].mean() > 0.98 > 0.01 > lesser_cluster(values)[400:].mean()
