import contextlib
from unittest import mock

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from support import PER_CURVE, assert_same, small_tiles, sst_grid, uneven_chunks, walks
from validation.exact import exact_counts

import rhd_dask
from rhd_dask.depth import refining
from rhd_dask.model import pipeline
from rhd_dask.view.summary import summarize

LEVELS = [0.95, 0.3, 1, 0.7]
REFINED = [*PER_CURVE, "refined", "median_curve"]


def analyze(curves, refine=True, **options):
    return rhd_dask.analyze(curves, refine=refine, **{"factor": 3, "n_directions": 100, **options})


def counts(result):
    return np.rint(result.depth.values * result.attrs["n_sample"])


@contextlib.contextmanager
def whole_up_to(n):
    with (
        mock.patch.multiple(refining, WHOLE_UP_TO=n, _FEWEST_PER_END=n // 2),
        mock.patch.object(pipeline, "WHOLE_UP_TO", n),
    ):
        yield


@pytest.mark.parametrize(("n_components", "n"), [(2, 300), (3, 70)])
def test_counts_equal_the_least_over_all_allowed_directions(n_components, n):
    result = analyze(walks(n), n_components=n_components, quantile_levels=LEVELS)
    scored = rhd_dask.score(result, walks(30, seed=1))
    sample, eigenvalues = result.scores.values.T, result.eigenvalue.values
    for each in (result, scored):
        queries = each.scores.values.T
        exact = [exact_counts(sample, queries, eigenvalues, x) for x in each.regularization.values]
        assert (counts(each) >= exact).all() and (counts(each) == exact).mean() > 0.99


def test_depth_is_never_above_the_unrefined_and_never_rises_with_lambda():
    plain, refined = (analyze(walks(400), each, quantile_levels=LEVELS) for each in (False, True))
    assert (refined.depth <= plain.depth).all() and refined.depth.mean() < 0.8 * plain.depth.mean()
    assert (refined.depth.sortby("quantile_level").diff("quantile_level") <= 0).all()
    assert refined.refined.all() and "refined" not in plain
    assert_same(refined, plain, ["outlier", "outlyingness"])


def test_it_beats_many_directions_and_hardly_depends_on_the_seed():
    curves = rhd_dask.simulate(600).curves
    many = analyze(curves, False, n_directions=20_000)
    lambda_ = many.regularization.values
    one, two = (analyze(curves, regularization=lambda_, seed=seed).depth[0] for seed in (1, 2))
    assert one.mean() < many.depth.mean() and np.corrcoef(one, two)[0, 1] > 0.999


@pytest.mark.parametrize("whole", [20_000, 150])
def test_chunks_change_nothing_and_the_sample_scores_as_itself(whole):
    curves, rng = rhd_dask.simulate(400).curves.values, np.random.default_rng(0)
    curves[::50], curves[7] = curves[1], np.nan
    chunked = da.from_array(curves, [uneven_chunks(size, rng) for size in curves.shape])
    with whole_up_to(whole):
        result = analyze(curves, quantile_levels=[0.9, 0.5])
        with small_tiles():
            assert_same(analyze(chunked, quantile_levels=[0.9, 0.5]), result, REFINED)
        assert_same(rhd_dask.score(result, curves), result, ["depth", "depth_rank", "refined"])


def test_a_large_sample_has_both_ends_refined_and_marked():
    curves = rhd_dask.simulate(1500).curves
    plain = counts(analyze(curves, False))[0]
    with whole_up_to(400):
        result = analyze(curves)
    marked, found, order = result.refined.values[0], counts(result)[0], np.argsort(plain)
    assert marked[order[:200]].all() and marked[order[-200:]].all() and marked.mean() < 0.5
    np.testing.assert_array_equal(found[~marked], plain[~marked])
    assert (found[marked] < plain[marked]).mean() > 0.6
    assert f"{marked.sum()} refined" in summarize(result)


def test_a_top_that_mixes_refined_and_unrefined_curves_gets_a_warning():
    curves = np.random.default_rng(0).normal(size=(6000, 20))
    with whole_up_to(100), pytest.warns(rhd_dask.DataWarning, match="mixes the two"):
        analyze(curves, n_components=20)


@pytest.mark.parametrize(
    ("curves", "options"),
    [
        (walks(40), {"n_components": 1}),
        (walks(40), {"regularization": 1e200}),
        (walks(3), {}),
        (np.repeat(walks(8), 9, axis=0), {"n_components": 3}),
        (np.rint(walks(90, 2)), {"n_components": 2}),
        (np.vstack([walks(60), 1e12 * walks(1, seed=1)]), {}),
    ],
)
def test_awkward_samples(curves, options):
    plain, refined = (counts(analyze(curves, each, **options))[0] for each in (False, True))
    copies = (curves[:, None] == curves).all(axis=2).sum(axis=1)
    assert (copies <= refined).all() and (refined <= plain).all()


def test_from_the_command_line_to_a_table(rhd):
    sst_grid().to_netcdf("in.nc")
    assert "42 refined" in rhd("run", "in.nc", "-o", "out.nc", "--refine", "--factor", 3).out
    assert_same(rhd_dask.open_result("out.nc"), analyze(sst_grid(), n_directions=1000), REFINED)
    rhd("score", "out.nc", "in.nc", "-o", "again.zarr")
    assert_same(*map(rhd_dask.open_result, ("again.zarr", "out.nc")), ["depth", "refined"])
    rhd("export", "out.nc", "-o", "out.csv")
    assert pd.read_csv("out.csv")["refined"].sum() == 42


def test_a_job_keeps_refined_counts_as_a_checkpoint(job, monkeypatch):
    job.put("a.nc", sst_grid())
    job.run("--refine")
    first = job.result.load()
    monkeypatch.setattr(pipeline, "refine_counts", None)
    job.run("--refine", "--factor", 2)
    assert_same(job.result, first, ["depth", "refined"])
    job.run()
    assert (job.result.depth > first.depth).any()


@pytest.mark.slow
def test_on_a_cluster():
    from distributed import Client

    expected = analyze(walks(500))
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        assert_same(analyze(da.from_array(walks(500), (70, 5))), expected, REFINED)
