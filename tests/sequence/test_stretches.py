import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

from rhd_dask.sequence.background import Seasons
from rhd_dask.sequence.chance import Persistence
from rhd_dask.sequence.stretches import strongest_stretches


@pytest.mark.parametrize("seed", range(20))
def test_the_first_stretch_has_the_greatest_sum_of_all_that_cross_no_gap(seed):
    rng = np.random.default_rng(seed)
    # No value is under half the allowance, so no dip ends a stretch.
    series, after_gap = rng.uniform(0.5, 1.5, 40), rng.random(40) < 0.05
    spans = [
        (a, b) for a, b in itertools.combinations(range(41), 2) if not after_gap[a + 1 : b].any()
    ]
    best = max(spans, key=lambda span: (series[slice(*span)] - 1).sum())
    found = strongest_stretches(series, 1, after_gap, 1, 5)
    assert found[0][:2] == best
    assert found[0].excess == pytest.approx((series[slice(*best)] - 1).sum())
    assert np.bincount(np.concatenate([np.arange(*each[:2]) for each in found])).max() == 1


@pytest.mark.parametrize(("dip", "expected"), [(9, [(0, 49)]), (10, [(0, 20), (30, 50)])])
def test_a_long_return_to_the_usual_ends_a_stretch(dip, expected):
    series = np.repeat([4.0, 0, 3], [20, dip, 20])
    found = strongest_stretches(series, 1, np.zeros(len(series), bool), 5, 5)
    assert [each[:2] for each in found] == expected


def test_the_variance_of_sums_is_that_of_an_autoregression():
    series = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=200_000))
    found = Persistence.of(series, len(series), 5, 1)
    for length, variance in zip(found.lengths[:10], found.variance, strict=False):
        lags = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
        assert variance == pytest.approx((0.8**lags).sum(), rel=0.1)


def test_seasons_are_the_means_of_the_months():
    series, years = np.random.default_rng(0).normal(size=(2, 48)), 2000 + np.arange(48) / 12
    by_year = series.reshape(2, 4, 12)
    left, error = Seasons.of(series, years).removed(series, years)
    np.testing.assert_allclose(left, (by_year - by_year.mean(1, keepdims=True)).reshape(2, 48))
    assert (error == 1 / 4).all()
