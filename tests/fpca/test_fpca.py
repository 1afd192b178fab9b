"""Every solver against LAPACK's SVD of the whole matrix."""

import brute_force
import dask.array as da
import numpy as np
import pytest
from support import assert_same, planned, uneven_chunks, walks

import rhd_dask
from rhd_dask.engine.plan import make_plan
from rhd_dask.engine.resources import Resources
from rhd_dask.fpca import iterative, tall, wide

SOLVERS = {
    "qr": ((300, 20), {}),
    "gram": ((9000, 40), {}),
    "qr, wide": ((20, 9000), {}),
    "gram, wide": ((60, 9000), {}),
    "iterative": ((5000, 300), {"solver": "iterative"}),
    "iterative, wide": ((200, 6000), {"solver": "iterative"}),
}
QUICK = {"n_directions": 20, "factor": 3}


@pytest.mark.parametrize("name", SOLVERS)
def test_solver_matches_lapack_and_ignores_chunking(name):
    (n, p), plan = SOLVERS[name]
    rng = np.random.default_rng(0)
    curves = 300 + walks(n, p)
    curves[:, :2] = curves[:, 11] = 271.35  # ice
    curves[:, 3], curves[5], curves[7, 9] = np.nan, np.nan, np.nan
    weights = rng.uniform(0.5, 2, p)
    with planned(**plan):
        result = rhd_dask.analyze(curves, weights=weights, n_components=5, **QUICK)
    assert result.attrs["solver"].startswith(name.partition(",")[0])
    assert result.status[[4, 5, 7]].values.tolist() == [0, 1, 2]

    rows, columns = np.setdiff1d(range(n), [5, 7]), np.setdiff1d(range(p), [3])
    clean = curves[np.ix_(rows, columns)]
    values, functions = brute_force.fpca(clean, weights[columns])
    np.testing.assert_allclose(result.eigenvalue, values[:5], rtol=1e-10)
    np.testing.assert_allclose(result.explained_variance_ratio, values[:5] / values.sum(), 1e-10)
    peaks = functions[np.arange(5), np.abs(functions[:5]).argmax(axis=1)]
    functions = functions[:5] * np.sign(peaks)[:, None]
    np.testing.assert_allclose(result.eigenfunction[:, columns], functions, atol=1e-7)
    scores = (clean - clean.mean(axis=0)) * weights[columns] @ functions.T
    np.testing.assert_allclose(result.scores[:, rows].T, scores, atol=1e-6 * np.abs(scores).max())

    for _ in range(2):
        lazy = da.from_array(curves, (uneven_chunks(n, rng), uneven_chunks(p, rng)))
        with planned(stripe_bytes=curves.nbytes // int(rng.integers(3, 12)), **plan):
            chunked = rhd_dask.analyze(lazy, weights=weights, n_components=5, **QUICK)
        assert_same(chunked, result, ["eigenvalue", "eigenfunction", "scores", "depth"])


@pytest.mark.parametrize("shape", [(9000, 40), (60, 9000)])
def test_an_ill_conditioned_gram_matrix_gives_way_to_qr(shape):
    rng = np.random.default_rng(0)
    modes = np.linalg.qr(rng.normal(size=(shape[1], 5)))[0].T
    curves = rng.normal(size=(shape[0], 5)) * [1, 1e-2, 1e-3, 1e-4, 1e-5] @ modes
    result = rhd_dask.analyze(curves, **QUICK)
    assert result.attrs["solver"] == "qr"
    expected = brute_force.fpca(curves, result.weights.values)[0][:5]
    np.testing.assert_allclose(result.eigenvalue, expected, rtol=1e-9)


def test_a_time_step_is_dropped_only_where_every_curve_lacks_it():
    curves = walks(12000, 30)
    curves[:9000, 4] = np.nan  # whole panels lack it
    with pytest.warns(rhd_dask.DataWarning, match="9,000 of 12,000 curves have gaps"):
        result = rhd_dask.analyze(curves, **QUICK)
    assert (result.attrs["n_used"], result.attrs["n_has_gaps"]) == (3000, 9000)
    np.testing.assert_allclose(result.mean_curve, curves[9000:].mean(axis=0), atol=1e-12)


@pytest.mark.parametrize("plan", [{}, {"solver": "iterative"}])
def test_truncation(plan):
    rng = np.random.default_rng(0)
    noise, smooth = rng.normal(size=(400, 60)), walks(400, 60).cumsum(axis=1)
    shares = brute_force.fpca(noise, np.ones(60))[0]
    with planned(**plan):
        chosen = [
            rhd_dask.analyze(curves, **options, **QUICK).attrs["n_components"]
            for curves, options in [
                (noise, {}),
                (smooth, {}),
                (smooth[:, :3] @ noise[:3], {}),
                (noise, {"variance_fraction": 0.8}),
                (smooth, {"variance_fraction": 0.5}),
            ]
        ]
    assert chosen == [20, 6, 3, np.argmax(shares.cumsum() >= 0.8 * shares.sum()) + 1, 1]


def test_an_unsettled_iteration_says_how_far_off_it_may_be(monkeypatch):
    monkeypatch.setattr(iterative, "MOST_PASSES", 3)
    curves = np.random.default_rng(0).normal(size=(600, 400))
    with planned(solver="iterative"), pytest.warns(rhd_dask.DataWarning, match="off by up to"):
        rhd_dask.analyze(curves, n_components=6, **QUICK)


def test_among_equal_peaks_the_first_is_positive():
    curves = np.random.default_rng(0).normal(size=(30, 1)) * [0.5, -1, 0, 1]
    assert np.sign(rhd_dask.analyze(curves, **QUICK).eigenfunction[0, [1, 3]]).values.tolist() == [
        1,
        -1,
    ]


def test_float32_kelvin_ranks_as_the_same_values_in_float64():
    curves = (290 + walks(300)).astype(np.float32)
    assert_same(rhd_dask.analyze(curves, **QUICK), rhd_dask.analyze(curves.astype(float), **QUICK))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_long_curves_get_the_same_bits_from_stripes_of_points_and_of_curves(dtype):
    curves = (290 + walks(70, 1500)).astype(dtype)
    curves[:, 200:700], curves[3], curves[9, 1400] = np.nan, np.nan, np.inf
    with planned(stripe_bytes=100_000), pytest.warns(rhd_dask.DataWarning, match="infinite"):
        result = rhd_dask.analyze(curves, **QUICK)
    assert result.attrs["summed_points"] and result.status[[2, 3, 9]].values.tolist() == [0, 1, 2]
    gap = curves - result.mean_curve.values - result.scores.values.T @ result.eigenfunction.values
    gap, weights = np.delete(gap, range(200, 700), 1), np.delete(result.weights, range(200, 700))
    np.testing.assert_allclose(result.residual, np.sqrt(gap**2 @ weights.values), rtol=1e-9)
    np.testing.assert_allclose(result.residual_peak, np.abs(gap).max(axis=1), rtol=1e-9)

    kept = result.example_curve.sortby(result.example_index).values
    np.testing.assert_array_equal(kept, curves[np.sort(result.example_index)])
    deepest = (result.depth[0] == result.depth.max()).values
    np.testing.assert_allclose(result.median_curve[0], curves[deepest].mean(axis=0, dtype=float))
    inner = curves[(result.depth_order[0] > 34).values]
    np.testing.assert_array_equal(result.central_upper[0], inner.max(axis=0))

    for transposed in (True, False):
        with planned(transposed=transposed, stripe_bytes=60_000):
            scored = rhd_dask.score(result, curves[::-1].astype(float))
        names = ["scores", "residual", "residual_peak", "depth", "status"]
        assert_same(scored.isel(curve=slice(None, None, -1)), result, names)
        np.testing.assert_array_equal(scored.example_curve, curves[::-1][scored.example_index])


def test_a_start_from_a_sample_finds_what_the_sample_lacks(monkeypatch):
    rng = np.random.default_rng(0)
    curves = rng.normal(size=(6000, 400)) * np.arange(1, 401) ** -0.5
    curves[:, -1] = 0
    curves[np.setdiff1d(range(6000), np.random.default_rng(0).choice(6000, 1500, False))[0], -1] = (
        70
    )
    expected = brute_force.fpca(curves, np.full(400, 1 / 400))[0][:8]
    starts, original = [], tall.starting_vectors
    monkeypatch.setattr(
        tall, "starting_vectors", lambda *a: starts.append(original(*a)) or starts[0]
    )
    with planned(solver="iterative"):
        result = rhd_dask.analyze(curves, n_components=8, **QUICK)
    assert abs(starts[0].vectors[0, 0]) > 0.95 and abs(starts[0].vectors[-1]).max() < 0.01
    assert result.eigenfunction[1, -1] > 0.95 * np.sqrt(400)
    np.testing.assert_allclose(result.eigenvalue, expected, rtol=1e-10)


def types_multiplied(monkeypatch):
    """Take any size as large, and list the type of each block."""
    types, product = [], tall.scatter_product
    monkeypatch.setattr(iterative, "_FLOAT32_VALUES", 0)
    for solver in (tall, wide):
        monkeypatch.setattr(
            solver, "scatter_product", lambda *a: types.append(a[1].dtype) or product(*a)
        )
    return types


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_products_in_float32_are_accurate_and_the_same_in_any_stripes(
    transposed, scale, monkeypatch
):
    curves = np.random.default_rng(0).normal(size=(1500, 300)) * np.arange(1, 301) ** -0.5
    curves = (1e4 + (curves.T if transposed else curves)) * scale
    types, results = types_multiplied(monkeypatch), []
    for stripe_bytes in (2**25, 300_000):
        with planned(solver="iterative", transposed=transposed, stripe_bytes=stripe_bytes):
            results.append(rhd_dask.analyze(curves, n_components=6, **QUICK))
    assert set(types) == {np.dtype(np.float32)}
    expected = brute_force.fpca(curves, results[0].weights.values)[0][:6]
    np.testing.assert_allclose(results[0].eigenvalue, expected, rtol=1e-6)
    assert_same(*results, ["eigenfunction", "scores", "depth"])


@pytest.mark.parametrize("is_sampled", [True, False])
def test_eigenvalues_of_unlike_sizes_are_found_in_float64(is_sampled, monkeypatch):
    curves = np.random.default_rng(0).normal(size=(1500, 300)) * np.arange(1, 301) ** -0.5
    sampled = np.random.default_rng(0).choice(1500, 375, False)
    curves[sampled[0] if is_sampled else np.setdiff1d(range(1500), sampled)[0], -1] = 2e3
    types = types_multiplied(monkeypatch)
    with planned(solver="iterative"):
        result = rhd_dask.analyze(curves, n_components=6, **QUICK)
    assert (types[0], types[-1]) == (np.float64 if is_sampled else np.float32, np.float64)
    expected = brute_force.fpca(curves, result.weights.values)[0][:6]
    np.testing.assert_allclose(result.eigenvalue, expected, rtol=1e-7)


def test_a_few_very_large_maps_are_planned_for_small_workers():
    plan = make_plan((31, 3600 * 7200), 20, 1000, 2**25, Resources(2, 1_500_000_000))
    assert plan.transposed and plan.task_bytes < 500_000_000
