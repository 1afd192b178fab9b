"""The option gaps="estimate"."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import OSTIA, PER_CURVE, sst_grid, walks

from rhd_dask import DataWarning, InputError, analyze, open_result, score
from rhd_dask.prepare import gap_model
from rhd_dask.prepare.gap_model import GapModel
from rhd_dask.prepare.kernels import gaps


def with_holes(data, share=0.3, run=1):
    """Holes along the first dimension, in runs of that length."""
    shape = (data.shape[0] // run + 2, *data.shape[1:])
    rng = np.random.default_rng(0)
    holes = np.repeat(rng.random(shape) < share, run, axis=0)
    steps = np.arange(data.shape[0]).reshape(-1, *[1] * (data.ndim - 1))
    return data.where(~np.take_along_axis(holes, steps + rng.integers(run, size=shape[1:]), 0))


@pytest.mark.parametrize("run", [1, 6])
def test_ostia_with_a_third_removed(run):
    data = xr.load_dataset(OSTIA).surface_temperature
    whole, result = analyze(data), analyze(with_holes(data, run=run), gaps="estimate")
    used = result.status.values == 0
    assert used.sum() > 0.99 * whole.attrs["n_used"]
    for one, other in zip(whole.scores.values[:3], result.scores.values, strict=False):
        assert abs(np.corrcoef(one[used], other[used])[0, 1]) >= 0.98
    clean = used & ~whole.outlier.values[0]
    assert result.outlier.values[0][clean].mean() <= 2 * 0.007
    assert score(result, data).outlier.values[0][clean].mean() <= 2 * 0.007


def test_a_gap_gets_its_conditional_mean_and_draws_have_its_variance():
    rng = np.random.default_rng(0)
    mean, noise, loadings = rng.normal(size=9), rng.uniform(1, 2, 9), rng.normal(size=(9, 3))
    model = GapModel(mean, noise, loadings, (9,), np.zeros(1)).arrays()
    covariance = np.outer(noise, noise) * (loadings @ loadings.T + np.eye(9))
    curve, seen = rng.normal(size=9), np.arange(9) % 3 > 0
    slope = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen][:, ~seen]).T
    expected = mean[~seen] + slope @ (curve - mean)[seen]
    rows = np.tile(np.where(seen, curve, np.nan), (4000, 1))
    found = gaps.fill(rows[:1], model, 1, np.empty(0, np.uint64))[0]
    np.testing.assert_allclose(found[~seen], expected)
    np.testing.assert_array_equal(found[seen], curve[seen])
    drawn = gaps.fill(rows, model, 1, np.arange(4000, dtype=np.uint64) << np.uint64(32))[:, ~seen]
    np.testing.assert_allclose(drawn.mean(axis=0), expected, atol=0.15)
    variances = np.diag(covariance[np.ix_(~seen, ~seen)] - slope @ covariance[seen][:, ~seen])
    np.testing.assert_allclose(drawn.var(axis=0), variances, rtol=0.5)


@pytest.mark.parametrize(
    "options", [{}, {"along": "lat,lon", "anomalies": True}, {"fold": "year"}, {"detrend": True}]
)
def test_any_chunking_and_scoring_again_give_the_same_bits(options, monkeypatch):
    monkeypatch.setattr(gap_model, "_TRAINING_VALUES", 1500)  # so that points are fitted apart
    monkeypatch.setattr(gap_model, "_BLOCK_POINTS", 16)
    data = with_holes(sst_grid(48, 8, 9))
    result = analyze(data, gaps="estimate", **options)
    chunked = analyze(data.chunk(time=7, lat=3), gaps="estimate", **options)
    xr.testing.assert_equal(chunked[PER_CURVE], result[PER_CURVE])
    names = [*PER_CURVE, "share_observed"]
    xr.testing.assert_equal(score(result, data)[names], result[names])


def test_complete_curves_get_the_result_that_they_have_without_the_option():
    data = sst_grid()
    xr.testing.assert_equal(analyze(data, gaps="estimate")[PER_CURVE], analyze(data)[PER_CURVE])


def test_shares_rare_points_sparse_curves_and_a_gappy_outlier(rhd):
    curves = with_holes(xr.DataArray(walks(400, 40).T, dims=("time", "site"), name="y"))
    curves[:, 0] += 15 * np.sin(np.arange(40))
    curves[5:, 1], curves[-1, 3:], curves[7] = np.nan, np.nan, 0 * curves[7]
    curves.to_netcdf("in.nc")
    out = rhd("run", "in.nc", "-o", "out", "--gaps", "estimate").out
    assert "399 used, 1 left out (1 with gaps)" in out and "399 judged on the points" in out
    result = open_result("out")
    np.testing.assert_allclose(result.share_observed, curves[:-1].notnull().mean("time"))
    assert result.outlier[0, 0] and result.outlier.sum() < 8 and result.weights[-1] == 0
    rhd("export", "out", "-o", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv").share_observed, result.share_observed)


@pytest.mark.filterwarnings("ignore:About .* stand apart")  # those whose gaps the -999 spoils
def test_bad_data_is_named():
    data = with_holes(sst_grid())
    with pytest.raises(InputError, match="Too few values to estimate"):
        analyze(data[:, 0, :2], gaps="estimate")
    data[3, 1, 1] = -999
    with pytest.warns(DataWarning, match="--fill-values=-999"):
        analyze(data, gaps="estimate")


def test_a_monitor_judges_gappy_days_once(job):
    hours = pd.date_range("2021-01-01", periods=24 * 62, freq="h")
    load = with_holes(xr.DataArray(walks(62, 24).ravel(), {"time": hours}, name="load"), 0.2)
    load[-12:] += 60
    job.configure(
        preparation={"fold": "day", "gaps": "estimate"},
        method={},
        output={"mode": "monitor", "alert": True},
    )
    job.put("0.nc", load[:-48])
    job.run("--no-alert")
    job.put("1.nc", load[-48:])
    assert "2021-03-03" in job.run(status=3).err
    assert job.result.outlier.values.tolist() == [[False, True]]
    np.testing.assert_allclose(
        job.result.share_observed, load[-48:].notnull().coarsen(time=24).mean()
    )
