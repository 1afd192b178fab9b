"""The held-out statistics: against NumPy, and the same however the curves are read."""

import itertools

import numpy as np
import pytest
import xarray as xr
from support import PER_CURVE, assert_same, planned, sst_grid, walks
from validation.generators import daily_maps

import rhd_dask
from rhd_dask.detect import coarse
from rhd_dask.detect.fold_models import Training, fit_fold_models
from rhd_dask.detect.folds import Climatology, Folds, Timeline, Trend
from rhd_dask.detect.measuring import Statistics
from rhd_dask.detect.windows import Windows
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.plan import make_plan
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.tasks import compute
from rhd_dask.fpca.score_blocks import compute_scores
from rhd_dask.model.model import Model

JUDGED = [*PER_CURVE, "p_value", "decisive_test"]
MAPS = {"along": ["lat", "lon"], "n_directions": 50}


def grid_of(result):
    model = Model.of(result)
    held_out = model.detector.held_out
    return model, coarse.CoarseGrid.of(held_out.layout, held_out.step, model.basis)


@pytest.mark.parametrize("most", [4096, 40])
def test_the_statistics_are_those_of_numpy(most, monkeypatch):
    monkeypatch.setattr(coarse, "MOST_POINTS", most)
    data = sst_grid(150, 9, 11).drop_vars("time")
    model, grid = grid_of(rhd_dask.analyze(data, n_components=4, **MAPS))
    held_out, basis, curves = model.detector.held_out, model.basis, data.values.reshape(150, -1)
    assert (grid.step, grid.size) == ((1, 90) if most == 4096 else (2, 30))
    matrix = Matrix(curves, 1, make_plan(curves.shape, 4, 50, 0, Resources(1, 2**30)))
    scored = compute_scores(matrix, basis)
    found = Statistics.of(*compute(held_out.measure(matrix, basis, scored, None)))

    used, models = basis.weights > 0, held_out.models
    members = (grid.terms.columns[used] == np.arange(grid.size)[:, None]) * basis.weights[used]
    values = (curves - basis.mean * (grid.step > 1))[:, used] @ members.T / members.sum(1) ** 0.5
    first_scores = np.nansum((curves - basis.mean) * basis.weights * basis.eigenfunctions[0], 1)
    spread = basis.total_variance**0.5
    for row, rank in enumerate(np.argsort(np.argsort(first_scores))):
        fold = rank % 5
        centred, deviations = values[row] - models.mean[fold], models.deviations[fold]
        scores = models.components[fold] @ centred
        residual = centred - scores[:4] @ models.components[fold, :4]
        heights = np.abs(Windows.of(grid.whole).sums(residual[None])[:, 0]) / models.scales[fold]
        halfway = np.append(scores**2 / deviations, residual @ residual / deviations[-1])
        expected = Statistics(
            magnitude=abs(scores[0]) / deviations[0],
            ellipsoid=np.linalg.norm(scores[:4] / deviations[:4]),
            residual=np.linalg.norm(residual) / spread,
            local=heights.max() / np.sqrt((1 + np.mean(heights[: grid.size] ** 2)) / 2),
            texture=0,
            distance=np.sqrt(halfway.sum() / deviations[0]),
        )
        np.testing.assert_allclose([own[row] for own in found], expected, 1e-5, 3e-6)


def test_the_windows_are_rectangles_of_the_sea_and_reach_every_patch():
    _, grid = grid_of(rhd_dask.analyze(sst_grid(20, 13, 18), **MAPS))
    windows, sea = Windows.of(grid.whole), grid.numbers >= 0
    members = windows.sums(np.eye(grid.size))
    sums = np.flatnonzero((members >= 0).all(axis=1))
    assert (members[sums] <= 1).all()
    np.testing.assert_array_equal(np.delete(members, sums, axis=0).sum(axis=1), 0)
    for window in sums:
        np.testing.assert_array_equal(windows.points(window), np.flatnonzero(members[window]))
        rows, columns = np.nonzero(np.isin(grid.numbers, windows.points(window)))
        box = sea[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
        assert box.sum() == len(rows)
    for size, top, left in itertools.product((2, 5, 7), range(5), range(3, 9)):
        patch = np.isin(range(grid.size), grid.numbers[top : top + size, left : left + size])
        overlap = members[sums] @ patch / np.sqrt(members[sums].sum(axis=1) * size**2)
        assert overlap.max() > 0.65


def test_no_window_runs_from_one_variable_into_another():
    data = xr.Dataset({name: (("curve", "time"), walks(40, 9, k)) for k, name in enumerate("ab")})
    _, grid = grid_of(rhd_dask.analyze(data, var=["a", "b"], n_directions=50))
    reach = np.abs(Windows.of(grid.whole).sums(np.eye(18))).reshape(-1, 2, 9).any(axis=2)
    np.testing.assert_array_equal(reach.sum(axis=1), 1)


@pytest.mark.parametrize("shape", [(30, 50), (70, 90)])
def test_maps_are_judged_alike_in_any_chunks_and_by_points_or_curves(shape):
    data = sst_grid(60, *shape)
    data[7, 20:24, 30:34] += 40
    data[9, 3, 5] = np.nan
    options = {"anomalies": True, **MAPS}
    whole = rhd_dask.analyze(data, **options)
    assert whole.outlier[0, 7] and np.isnan(whole.p_value[0, 9])
    with planned(stripe_bytes=50_000, block_rows=25):
        assert_same(rhd_dask.analyze(data.chunk(time=7, lat=11), **options), whole, JUDGED)
    assert_same(rhd_dask.score(whole, data[5:12]), whole.isel(time=slice(5, 12)), JUDGED)
    with planned(transposed=False):
        assert_same(rhd_dask.score(whole, data), whole, JUDGED)


def test_the_order_of_the_curves_and_missing_ones_change_no_flag():
    curves = rhd_dask.simulate(3000, outlier_fraction=0.02, model="rough").curves.values
    order = np.random.default_rng(0).permutation(3000)
    one = rhd_dask.analyze(curves)
    other = rhd_dask.analyze(np.vstack([np.full((40, 50), np.nan), curves[order]]))
    np.testing.assert_allclose(other.outlyingness[0, 40:], one.outlyingness[0, order], atol=1e-3)


def test_a_result_whose_points_were_reordered_judges_as_before():
    data = sst_grid(60, 8, 10)
    result = rhd_dask.analyze(data, **MAPS)
    turned = result.sortby("lat", ascending=False).transpose("lon", ...)
    np.testing.assert_allclose(rhd_dask.score(turned, data).p_value, result.p_value, 1e-6)
    with pytest.raises(rhd_dask.InputError, match="cut along its points"):
        rhd_dask.score(result.isel(lat=slice(4)), data.isel(lat=slice(4)))


@pytest.mark.parametrize(
    ("n_years", "anomalies", "n_folds", "same_a_year_on"),
    [(7, True, 5, False), (3, False, 3, False), (2, True, 5, True), (0.5, False, 5, False)],
)
def test_days_are_folded_in_runs(n_years, anomalies, n_folds, same_a_year_on):
    rows = np.arange(int(360 * n_years))
    times = Timeline(2000 + rows / 360, 1)
    climatology = Climatology(times.times, n_years * anomalies)
    folds = Folds.of(rows * 1.0, rows, times, climatology).on(times).folds(rows, rows * 1.0)
    assert set(folds) == set(range(n_folds)) and np.count_nonzero(np.diff(folds)) < 20
    assert (n_years > 1 and (folds[360:] == folds[:-360]).all()) == same_a_year_on


def test_a_stray_date_leaves_no_fold_without_training_curves():
    rows, times = np.arange(50), Timeline(np.append(1990, 2000 + np.arange(49) / 365), 1)
    folds = Folds.of(rows * 1.0, rows, times, Climatology()).on(times).folds(rows, rows * 1.0)
    np.testing.assert_array_equal(np.bincount(folds), 10)


def less_fit(values, design):
    return values - design @ np.linalg.lstsq(design, values)[0]


@pytest.mark.parametrize(("n_members", "n_seasons"), [(1, 0), (2, 3)])
def test_a_fold_leaves_no_trace_in_its_model_through_the_trend(n_members, n_seasons):
    rows = np.arange(n := 30 * n_members)
    seasons = np.arange(30) % n_seasons if n_seasons else None
    timeline = Timeline(2000 + np.arange(30) / 3, 1, seasons, is_detrended=True)
    folds, cycles = rows % 30 // 3 % 5, timeline.cycles(rows)
    training = Training(folds, 5, np.ones(n), cycles, timeline.lines(rows), clean=True)
    lines = np.kron(np.eye(n_members), np.vander(timeline.times - 2000, 2))

    def deviations(values):
        if n_seasons:
            values = less_fit(values, 1.0 * (cycles[:, None] == np.unique(cycles)))
        models = fit_fold_models(less_fit(values, lines), training, np.ones(n, bool), 3, 1e-9)
        return models.deviations

    before = deviations(walks(n, 8))
    after = deviations(walks(n, 8) + 5 * walks(n, 8, seed=1) * (folds == 0)[:, None])
    np.testing.assert_allclose(after[0], before[0], rtol=1e-8)
    assert not np.allclose(after[1], before[1], rtol=0.1)


@pytest.mark.parametrize("run", [1, 10])
def test_the_gains_of_a_trend_restore_the_variance(run):
    """Each value lasts for ``run`` times. The points are 4,000 independent trials."""
    values = np.random.default_rng(0).normal(size=(400 // run, 4000)).repeat(run, axis=0)
    times, rows = np.arange(400.0), np.arange(0, 200, 2)
    slope, level = np.polyfit(times[:200], values[:200], 1)
    left = values - level - slope * times[:, None]
    timeline = Timeline(times[:200], 1, is_detrended=True)
    trend = Trend.measured(left[rows], timeline.lines(rows), timeline.times)
    assert trend.slope_variance == pytest.approx(slope.var(), rel=0.15)
    variances = (left.var(axis=1) * trend.gains(times) ** 2).reshape(-1, 20).mean(axis=1)
    np.testing.assert_allclose(variances, 1, atol=0.13)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"climatology_window": 31}, {"detrend": True}])
def test_later_maps_have_even_p_values_after_a_window_or_a_trend(options, tmp_path):
    maps = daily_maps(6, 0.5, 0)[:, :12, :12]
    sample, later = maps.sel(time=slice("2003")), maps.sel(time="2006")
    result = rhd_dask.analyze(sample, anomalies=True, **options, **MAPS)
    rhd_dask.save_result(result, tmp_path / "r.nc")
    assert 0.3 < rhd_dask.score(tmp_path / "r.nc", later).p_value.median() < 0.7
    again = rhd_dask.score(tmp_path / "r.nc", sample[:50])
    np.testing.assert_allclose(again.p_value, result.p_value[:, :50], rtol=1e-4)
    assert_same(rhd_dask.analyze(sample.chunk(time=100), anomalies=True, **options, **MAPS), result)
