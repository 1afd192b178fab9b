"""``depth_order``, and what follows it."""

import shutil

import brute_force
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from support import ROOT, assert_same, planned, small_tiles, sst_grid

import rhd_dask
from rhd_dask.depth import ranks, ties
from rhd_dask.engine.plan import make_plan
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.tasks import compute, task
from rhd_dask.view.report.page import render

RANKING = ["depth", "depth_rank", "depth_order"]
QUICK = {"rule": "none", "n_directions": 200}


def rough(n, seed=0):
    return np.random.default_rng(seed).normal(size=(n, 24))


@pytest.mark.parametrize("refine", [False, True])
def test_the_order_is_that_of_brute_force_in_any_ranges(refine, monkeypatch):
    curves = rough(150)
    curves[::5], curves[[3, 77]] = curves[0], np.nan
    new = np.vstack([curves, rough(20, 1), 50 * rough(2, 2)])
    options = {"quantile_levels": [0.95, 0.3], "refine": refine, **QUICK}
    result = rhd_dask.analyze(curves, **options)
    scored = rhd_dask.score(result, new)
    for level in range(2):
        np.testing.assert_array_equal(result.depth_order[level], brute_force.order(result, level))
        expected = brute_force.order_of_new(result, scored, level)
        np.testing.assert_array_equal(scored.depth_order[level], expected)
    first_copy = np.where(np.arange(150) % 5, np.arange(150), 0)
    np.testing.assert_array_equal(scored.depth_order[:, :150], result.depth_order[:, first_copy])
    assert not scored.depth[:, -2:].any() and (scored.depth_order[:, -2:] == 1).all()

    monkeypatch.setattr(ranks, "_STRIDE", 13)
    monkeypatch.setattr(ranks, "_COUNTS_PER_CURVE", 1)
    with small_tiles(group=2, batch_pairs=128 if refine else 26, tile_directions=200):
        assert_same(rhd_dask.analyze(da.from_array(curves, (33, 9)), **options), result, RANKING)
        assert_same(rhd_dask.score(result, da.from_array(new, (41, 24))), scored, RANKING)


@pytest.mark.parametrize("n_equal", [0, 18_000])
def test_no_task_sorts_all_the_curves_that_tie(n_equal, monkeypatch):
    n, sizes, sort = 20_000, [], ranks._farthest_first
    monkeypatch.setattr(ranks, "_farthest_first", lambda d: sizes.append(len(d)) or sort(d))
    counts, distances = np.ones((1, n), np.int32), np.random.default_rng(0).random((1, n))
    distances[0, :n_equal] = 0.5
    parts = [[task(np.copy, part) for part in np.hsplit(a, 4)] for a in (counts, distances)]
    with planned(batch_pairs=4000):
        plan = make_plan((n, 4), 2, 10, 0, Resources(1, 2**30))
    rank, order = np.dstack(compute(ranks.rank_counts(*parts, [n // 4] * 4, plan)))[:, 0]
    assert (rank == 1).all() and max(sizes) < 8000
    np.testing.assert_array_equal(order.argsort(), np.argsort(-distances[0], kind="stable"))


def test_a_sorted_sample_keeps_the_median_that_it_was_ordered_by(monkeypatch):
    monkeypatch.setattr(ties, "_MEDIAN_CURVES", 20)
    curves = rough(100)
    result = rhd_dask.analyze(curves, **QUICK)
    scored = rhd_dask.score(result.isel(curve=slice(None, None, -1)), curves)
    assert_same(scored, result, ["depth_order", "score_median"])


@pytest.mark.parametrize("rule", ["bulk", "paper", "none"])
def test_the_central_regions_hold_their_shares_where_most_curves_tie(rule):
    curves = rough(30)
    result = rhd_dask.analyze(curves, rule=rule, **({} if rule == "none" else {"factor": 3}))
    assert result.tied_share > 0.7
    order, outlier = brute_force.order(result), result.outlier.values[0]
    for k, n_inside in enumerate([15, 27]):
        inside = curves[(order > 30 - n_inside) & ~outlier]
        np.testing.assert_array_equal(result.central_lower[k], inside.min(axis=0))
        np.testing.assert_array_equal(result.central_upper[k], inside.max(axis=0))


def test_the_most_central_curve_is_named_and_the_table_has_the_order():
    data = sst_grid()
    data[:, 1, 3], data[:, 4, 5] = data.median(["lat", "lon"]), data[:, 4, 5] + 50
    result = rhd_dask.analyze(data, factor=3)
    assert "lat=-30, lon=135 is the most central" in rhd_dask.summary(result)
    assert rhd_dask.summary(result.chunk(lon=3)) == rhd_dask.summary(result)
    assert b'"central":11,' in render(result)
    assert rhd_dask.outliers(result).depth_order[0] == 1


@pytest.mark.parametrize("version", [1, 2])
def test_new_curves_are_ordered_against_a_result_that_has_no_order(version, tmp_path):
    shutil.unpack_archive(ROOT / f"tests/fixtures/format-{version}-models.zip", tmp_path)
    new = min(tmp_path.glob("*-new.nc"))
    result = rhd_dask.open_result(str(new).replace("-new", "")).load()
    scored = rhd_dask.score(result, new)
    expected = brute_force.order_of_new(result, scored)
    np.testing.assert_array_equal(scored.depth_order.values[0].ravel(), expected)
    assert "most central" not in rhd_dask.summary(result)
    assert "depth_order" not in rhd_dask.outliers(result)


def test_a_history_without_the_order_carries_on(rhd, tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/format-2-monitor.zip", tmp_path)
    last = xr.load_dataarray("in/0.nc")
    last.assign_coords(time=last.time + np.timedelta64(4, "D")).to_netcdf("in/4.nc")
    rhd("reprocess", "job.yaml", "--quiet")
    expected = rhd_dask.score(min(tmp_path.glob("out/runs/*")), "in/4.nc").depth_order.item()
    history = rhd_dask.open_result("out", history=True)
    assert expected > 0 and history.depth_order.values.tolist() == [[0, 0, 0, 0, expected]]
