"""The tiled stages against brute force."""

import brute_force
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import planned, small_tiles, uneven_chunks, walks

import rhd_dask
from rhd_dask.depth import candidates, counting, slabs
from rhd_dask.depth.counting import lay_out_bins
from rhd_dask.engine.plan import make_plan
from rhd_dask.engine.resources import Resources

KINDS = ["plain", "ties", "duplicates", "enormous", "large", "heavy", "cluster", "half_equal"]


def awkward(kind, n, rng, p=8):
    curves = rng.normal(size=(n, p)).cumsum(axis=1)
    if kind == "ties":
        curves = rng.integers(0, 2, (n, p)).astype(float)
    elif kind == "duplicates":
        curves = curves[rng.integers(0, n // 2, n)]
    elif kind in ("enormous", "large"):
        curves[n // 3, 2] = 1e12 if kind == "enormous" else 1e6
    elif kind == "heavy":
        curves *= rng.standard_cauchy((n, 1))
    elif kind == "cluster":
        curves[::2] = 3 + 1e-9 * curves[::2]
    elif kind == "half_equal":
        curves[: 4 * n // 5] = -1.8
    return curves


def check_against_brute_force(result, curves, factor):
    scores = result.scores.values.T
    for level in range(result.sizes["quantile_level"]):
        directions = brute_force.accepted(result, level)
        least = brute_force.counts(scores, scores, directions).min(axis=1)
        np.testing.assert_array_equal(result.depth[level], least / len(scores))
        np.testing.assert_array_equal(result.depth_rank[level], brute_force.ranks(least))
        np.testing.assert_array_equal(result.depth_order[level], brute_force.order(result, level))
        flags = brute_force.paper_flags(scores, directions, factor)
        np.testing.assert_array_equal(result.outlier[level], flags)
        deepest = curves[least == least.max()].mean(axis=0)
        np.testing.assert_allclose(result.median_curve[level], deepest, rtol=1e-12, atol=1e-12)


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), n=st.integers(45, 130), n_components=st.sampled_from([1, 2, 4]))
@pytest.mark.parametrize("kind", KINDS)
def test_small_tiles_match_brute_force(kind, seed, n, n_components):
    rng = np.random.default_rng(seed)
    curves = awkward(kind, n, rng)
    lazy = da.from_array(curves, (uneven_chunks(n, rng), uneven_chunks(8, rng, 3)))
    options = {"n_directions": 40, "quantile_levels": [0.9, 0.3, 1], "factor": 1.5, "seed": seed}
    with small_tiles(batch_pairs=512, group=1 + seed % 3):
        result = rhd_dask.analyze(lazy, n_components=n_components, rule="paper", **options)
    check_against_brute_force(result, curves, 1.5)
    _, first, inverse = np.unique(curves, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(result.scores, result.scores[:, first[inverse]])


@pytest.mark.parametrize("kind", KINDS)
def test_many_leaves_match_brute_force(kind):
    """Blocks large enough for their leaves to be skipped."""
    curves = awkward(kind, 2800, np.random.default_rng(1)) * [9, 3, 1, 1, 1, 1, 1, 1]
    options = {"n_components": 3, "n_directions": 24, "quantile_levels": [0.5, 0.95], "factor": 2}
    with planned(block_rows=1800, tile_directions=13, subsample_size=256):
        result = rhd_dask.analyze(curves, rule="paper", **options)
    check_against_brute_force(result, curves, 2)
    values = brute_force.project(result.scores.values.T, result.directions.values)
    known = result.lower_quartile.notnull().values
    np.testing.assert_array_equal(
        [result.lower_quartile[known], result.upper_quartile[known]],
        np.quantile(values[:, known], [0.25, 0.75], axis=0, method="hazen"),
    )


@pytest.mark.parametrize("kind", KINDS)
def test_new_curves_match_brute_force(kind):
    rng = np.random.default_rng(2)
    curves = awkward(kind, 150, rng)
    new = np.vstack([curves[:40], 3 * walks(59, 8, seed=3), 1e13 * curves[:1]])
    with small_tiles(batch_pairs=1024, group=2):
        result = rhd_dask.analyze(curves, n_components=3, n_directions=40, factor=2)
        scored = rhd_dask.score(result, da.from_array(new, (30, 5)))
    sample, directions = result.scores.values.T, brute_force.accepted(result)
    least = brute_force.counts(sample, scored.scores.values.T, directions).min(axis=1)
    np.testing.assert_array_equal(scored.depth[0], least / 150)
    ranks = brute_force.ranks(least / 150, result.depth.values[0])
    np.testing.assert_array_equal(scored.depth_rank[0], ranks)
    np.testing.assert_array_equal(scored.depth_order[0], brute_force.order_of_new(result, scored))
    assert (least == 0).any()


@pytest.mark.parametrize(("value", "n_components"), [(1e12, 4), (1e8, 4), (1e6, 3), (0, 1)])
@pytest.mark.parametrize("few_in_doubt", [0, np.inf])
def test_a_narrow_cone_is_counted_in_slabs(value, n_components, few_in_doubt, monkeypatch):
    monkeypatch.setattr(slabs, "_FEW_IN_DOUBT", few_in_doubt)
    monkeypatch.setattr(slabs, "_WINDOW", (50, 50))
    monkeypatch.setattr(counting, "count_candidates", None)
    rng = np.random.default_rng(4)
    curves = walks(900, 8)
    curves[:, 2] = curves[:, 2].round(1)  # near ties in the first score
    curves[rng.integers(0, 900, 200)] = curves[rng.integers(0, 900, 200)]
    curves[5, 2] = value
    new = np.vstack([curves[:100], walks(100, 8, seed=1)])
    options = {"n_directions": 40, "quantile_levels": [0.05, 0.9], "factor": 2, "rule": "paper"}
    with planned(block_rows=400, most_in_doubt=np.inf):
        result = rhd_dask.analyze(curves, n_components=n_components, **options)
        scored = rhd_dask.score(result, new)
    check_against_brute_force(result, curves, 2)
    sample, queries = result.scores.values.T, scored.scores.values.T
    least = brute_force.counts(sample, queries, brute_force.accepted(result, 1)).min(axis=1)
    np.testing.assert_array_equal(scored.depth[1], least / 900)


def test_pairs_that_overflow_are_listed_again(monkeypatch):
    monkeypatch.setattr(candidates, "_SPARE_PAIRS", 0)
    again = []
    original = candidates._list_again
    monkeypatch.setattr(candidates, "_list_again", lambda *a: again.append(1) or original(*a))
    curves = walks(200, 8)
    with small_tiles(block_rows=100, tile_directions=64, n_bins=1, group=2, batch_pairs=1000):
        result = rhd_dask.analyze(curves, n_components=3, n_directions=60, factor=2)
    assert again
    check_against_brute_force(result, curves, 2)


@pytest.mark.parametrize("place", [0, 0.1, 1])
def test_a_mass_of_equal_curves_leaves_the_others_many_bins(place):
    rng = np.random.default_rng(0)
    sample = rng.normal(size=(1024, 2))
    sample[::3] = place
    vectors = np.array([[1.0, 0], [-1, 0], [0.6, 0.8], [-0.6, -0.8]])
    plan = make_plan((10**6, 50), 2, 4, 0, Resources(2, 2**30))
    (bins,) = lay_out_bins(sample, vectors, np.zeros(4, int), plan)
    assert ((bins.scale > 0.1) & (bins.scale < 10)).all()


def test_directions_that_all_point_one_way():
    curves = walks(300, 8)
    directions = np.abs(np.random.default_rng(0).normal(size=(20, 2))) * [1, 0.1]
    with small_tiles(block_rows=150, batch_pairs=100):
        result = rhd_dask.analyze(curves, directions=directions, quantile_levels=1, factor=2)
    assert result.depth.max() > 0.9
    check_against_brute_force(result, curves, 2)


def test_the_grid_is_split_along_both_axes(monkeypatch):
    tiles = []
    original = counting.histogram

    def spy(block, directions, *rest):
        tiles.append((block.multiplicity.sum(), len(directions)))
        return original(block, directions, *rest)

    monkeypatch.setattr(counting, "histogram", spy)
    with small_tiles():
        rhd_dask.analyze(walks(120), n_directions=64, quantile_levels=1, factor=2)
    assert tiles == [(40, 16)] * 12
