"""What the paper proves of the depth, and what its Algorithm 1 says of the directions."""

import brute_force
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, walks

import rhd_dask

seeds = given(seed=st.integers(0, 10**6))
few = settings(max_examples=8)


def analyze(curves, **options):
    return rhd_dask.analyze(curves, **{"n_directions": 200, "factor": 2, **options})


@few
@seeds
def test_depth_never_rises_with_lambda(seed):
    result = analyze(walks(80, seed=seed), quantile_levels=[0.2, 0.5, 0.9, 1], seed=seed)
    assert (result.regularization.diff("quantile_level") > 0).all()
    assert (result.depth.diff("quantile_level") <= 0).all()
    assert (result.depth[0] > result.depth[-1]).any()


@few
@given(seed=st.integers(0, 10**6), scale=st.floats(1e-6, 1e6))
def test_shift_scale_and_order_change_nothing(seed, scale):
    rng = np.random.default_rng(seed)
    curves, order = walks(80, seed=seed), rng.permutation(80)
    moved = analyze(scale * (curves + 50 * rng.normal(size=12))[order])
    assert_same(moved, analyze(curves).isel(curve=order), ["depth", "depth_rank", "outlier"])


@few
@seeds
def test_scoring_the_sample_gives_its_own_values(seed):
    curves = walks(90, 70, seed)
    curves[:10] = curves[10]
    result = analyze(curves, quantile_levels=[0.95, 0.5])
    assert_same(rhd_dask.score(result, curves[::-1]), result.isel(curve=slice(None, None, -1)))
    assert_same(rhd_dask.score(result, curves[33]), result.isel(curve=[33]))


def test_depth_falls_along_rays_from_the_centre_and_vanishes():
    half = walks(100)
    result = analyze(np.vstack([half, -half]))
    rays = np.linspace(0, 30, 40)[:, None, None] * half[:5]
    depth = rhd_dask.score(result, rays.reshape(-1, 12)).depth.values.reshape(40, 5)
    assert (depth[0] == 0.5).all() and (np.diff(depth, axis=0) <= 0).all() and not depth[-1].any()


def test_a_level_alone_equals_that_level_among_others():
    curves = walks(100)
    several = analyze(curves, quantile_levels=[0.9, 0.4, 0.401])
    for u in (0.9, 0.4, 0.401):
        assert_same(analyze(curves, quantile_levels=u), several.sel(quantile_level=[u]))
    assert_same(
        rhd_dask.score(several.sel(quantile_level=0.4), curves), several.isel(quantile_level=[1])
    )


def test_lambda_may_be_given_and_may_be_infinite():
    curves = walks(100)
    by_level = analyze(curves, quantile_levels=[0.5, 1])
    by_lambda = analyze(curves, regularization=[by_level.regularization.values[0], np.inf])
    assert_same(by_lambda, by_level)
    assert by_lambda.quantile_level.values.tolist() == [0.5, 1]


@pytest.mark.parametrize("levels", [{"quantile_levels": [0.3, 0.9]}, {"regularization": [0.6, 2]}])
def test_m_may_count_the_accepted_directions(levels):
    result = analyze(walks(100), n_directions=50, count_directions="accepted", **levels)
    assert len(brute_force.accepted(result)) == 50 < len(brute_force.accepted(result, 1))


def test_a_results_own_directions_reproduce_it():
    result = analyze(walks(100), seed=5)
    assert_same(analyze(walks(100), directions=result.directions), result)
    assert not np.array_equal(analyze(walks(100), seed=6).directions, result.directions)
    np.testing.assert_allclose(np.linalg.norm(result.directions, axis=1), 1)
