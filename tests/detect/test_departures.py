"""An explanation's place, sign and size are those of one departure from one stated baseline."""

import itertools

import numpy as np
import pytest
from support import OSTIA, shared, walks
from validation import ranking
from validation.generators import clean_curves

import rhd_dask
from rhd_dask.detect.extent import Shifts, best_box, widest_departure


@pytest.mark.parametrize("seed", range(3))
def test_the_best_stretch_is_that_of_brute_force(seed):
    rng, n = np.random.default_rng(seed), 14
    weights, edges = rng.uniform(1, 2, n), np.append(rng.uniform(0, 5, n - 1), 0)
    low_rank, steps = rng.normal(0, 0.1, (2, n)), np.diff(np.eye(n), axis=0)
    precision = np.diag(weights) + steps.T * edges[:-1] @ steps - low_rank.T @ low_rank
    pull = precision @ rng.normal(size=n)
    explained = {
        (slice(a, b).indices(n)): pull[a:b].sum() ** 2 / precision[a:b, a:b].sum()
        for a, b in itertools.combinations(range(n + 1), 2)
    }
    (span,), most = best_box(Shifts(pull, weights, {0: edges}, low_rank), [0], [(slice(0, 1),)])
    assert span.indices(n) == max(explained, key=explained.get)
    assert most == pytest.approx(max(explained.values()))


def test_a_box_is_found_among_land_and_on_a_long_axis():
    gap, weights = np.random.default_rng(0).normal(0, 0.1, (2, 9, 700)), np.ones((2, 9, 700))
    gap[1, 2:5, 301:477] -= 1
    gap[:, :, 350], weights[:, :, 350] = np.nan, 0
    expected = np.nan_to_num(gap) < -0.55
    np.testing.assert_array_equal(widest_departure(gap, weights, [1, 2]), expected)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("span", [np.s_[40:41], np.s_[30:42], np.s_[:9], np.s_[70:]], ids=str)
def test_a_shifted_stretch_gets_its_extent_and_size(span, seed):
    curves = clean_curves("Gaussian", 200, 80, seed)
    curves[7, span] -= 12
    why = rhd_dask.explain(rhd_dask.analyze(curves, n_directions=50), 7)
    np.testing.assert_array_equal(np.flatnonzero(why.extent), np.arange(80)[span])
    assert why.attrs["size"] == pytest.approx(-12, abs=1.5) and why.attrs["against"] == "its fit"


@pytest.mark.parametrize(
    "options", [{}, {"rule": "paper", "factor": 1.5}, {"rule": "none"}], ids=str
)
def test_the_size_is_the_curve_less_its_baseline_over_the_extent(options):
    result = rhd_dask.analyze(OSTIA, n_directions=50, **options)
    table = rhd_dask.outliers(result)
    for k, row in enumerate(result.example_index.values[[0, 1, 2, 3, -1]]):
        why = rhd_dask.explain(result, row)
        gap = (why.curve - why.baseline).values[why.extent.values]
        assert why.attrs["size"] == pytest.approx(gap.mean())
        assert np.sign(gap[0]) == np.sign(gap[-1]) == np.sign(gap.mean())
        first, last = why.time[why.extent.values][[0, -1]].dt.strftime("%Y-%m-%d").values
        assert first in why.attrs["departs_at"] and last in why.attrs["departs_at"]
        if k < min(len(table), 4):
            told = why.attrs["departs_at"], why.attrs["size"], why.attrs["against"]
            assert tuple(table[["departs_at", "departure", "against"]].iloc[k]) == told


def test_a_curve_that_is_high_throughout_departs_throughout():
    curves = walks(200, 30) + np.random.default_rng(1).normal(0, 5, (200, 1))
    curves[7] += 60
    why = rhd_dask.explain(rhd_dask.analyze(curves, n_directions=50))
    assert why.extent.all() and why.attrs["against"] == "the median" and "fault" not in why
    assert why.attrs["size"] == pytest.approx((curves[7] - why.median_curve.values).mean())


def test_a_stripe_in_real_maps():
    shared("data/oisst_tasman.nc")
    earlier, later = ranking.tasman()
    options = {"along": ["lat", "lon"], "anomalies": True, "n_directions": 50}
    days = later[::400].copy()
    days[:, :, 20:22] += 1
    scored = rhd_dask.score(rhd_dask.analyze(earlier[-2922:], **options), days)
    table = rhd_dask.outliers(scored)
    assert len(table) >= 0.8 * len(days)
    assert (table.departs_at == "lat=-44.875 to -37.125, lon=152.125 to 152.375").all()
    np.testing.assert_allclose(table.departure, 1, atol=0.2)
