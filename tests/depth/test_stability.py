import dask.array as da
import numpy as np
import pytest
import xarray as xr
from support import assert_same, small_tiles, walks
from validation import refining

import rhd_dask
from rhd_dask.view.summary import summarize

FIGURES = ["seed_correlation", "seed_overlap", "tied_share"]


@pytest.mark.parametrize("name", ["The paper's inliers", "Rough curves", "OSTIA anomalies"])
def test_the_estimate_is_near_what_a_second_seed_gives(name):
    found = np.mean([refining.two_seeds(name, {}, seed) for seed in range(3)], axis=0)
    _, _, correlation, overlap, real_correlation, real_overlap = found
    assert 0.5 < (1 - correlation) / (1 - real_correlation) < 2
    assert overlap == pytest.approx(real_overlap, abs=0.1)


def test_the_tied_share_is_exact_and_chunks_change_nothing():
    curves = np.vstack([walks(300), np.repeat(9 * walks(1), 3, axis=0), np.full((1, 12), np.nan)])
    options = {"quantile_levels": [0.95, 0.4], "factor": 3, "n_directions": 100}
    result = rhd_dask.analyze(curves, **options)
    tied = (result.depth == result.depth.min("curve")).sum("curve") / 303
    np.testing.assert_array_equal(result.tied_share, tied)
    with small_tiles():
        assert_same(rhd_dask.analyze(da.from_array(curves, (70, 5)), **options), result, FIGURES)


def test_given_directions_have_no_seed():
    result = rhd_dask.analyze(walks(100), factor=3, directions=np.eye(3), quantile_levels=1)
    assert result.seed_correlation.isnull().all() and "another seed" not in summarize(result)


def test_the_summary_names_a_remedy_only_where_one_is_needed():
    smooth, rough = (rhd_dask.simulate(2000, model=model).curves for model in ("paper", "rough"))
    text = summarize(rhd_dask.analyze(smooth))
    assert "another seed" in text and "depends on" not in text and "cannot order" not in text
    assert "Raise --directions" in summarize(rhd_dask.analyze(rough))
    assert "cannot order the tied" in summarize(rhd_dask.analyze(rough[:100]))


@pytest.mark.parametrize("refine", [False, True])
def test_in_a_small_sample_the_figures_are_those_of_the_next_seeds_order(refine):
    curves = np.random.default_rng(0).normal(size=(120, 6))
    options = {"rule": "none", "quantile_levels": [0.95, 0.5], "refine": refine}
    one, two = (rhd_dask.analyze(curves, seed=seed, **options) for seed in (0, 1))
    assert (one.tied_share > 0.2).all() and (one.seed_correlation < 1).all()
    real = xr.corr(one.depth_order, two.depth_order, "curve")
    np.testing.assert_allclose(1 - one.seed_correlation, 1 - real, rtol=0.2)
    both = ((one.depth_order <= 6) & (two.depth_order <= 6)).sum("curve")
    np.testing.assert_allclose(one.seed_overlap, both / 6)


def test_ties_alone_are_no_agreement():
    result = rhd_dask.analyze(np.random.default_rng(0).normal(size=(20, 96)), rule="none")
    text = summarize(result)
    assert result.tied_share == 1 and "1.000" not in text and "depth_order does" in text
