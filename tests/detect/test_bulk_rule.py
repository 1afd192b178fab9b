"""The default flags: what they find, how often they are false, and their p-values."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import OSTIA, assert_same, planned, shared, walks
from validation.generators import clean_curves, daily_maps, fdaoutlier_model, with_patches

import rhd_dask
from rhd_dask.detect.flags import OutlierKind
from rhd_dask.view.summary import summarize


def simulated(n, **options):
    return rhd_dask.simulate(n, **options).compute()


def flags(curves, **options):
    return rhd_dask.analyze(curves, **options).outlier.values[0]


@pytest.mark.parametrize("n", [100, 1000, 1001])
def test_the_models_of_fdaoutlier_at_any_size(n):
    for model in range(1, 9):
        curves, outlier = fdaoutlier_model(model, n, 0)
        flagged = flags(curves)
        assert flagged[outlier].mean() >= 0.8 and flagged[~outlier].mean() < 0.025, model


@pytest.mark.parametrize(("n", "p"), [(10, 12), (30, 365), (50, 3000)])
def test_new_curves_of_a_small_sample_are_seldom_flagged(n, p):
    shares = []
    for seed in range(4):
        sample, new = np.split(clean_curves("Gaussian", n + 300, p, seed), [n])
        shares.append(rhd_dask.score(rhd_dask.analyze(sample), new).outlier.mean())
    assert np.mean(shares) < 0.012


@pytest.mark.parametrize(("n_years", "anomalies"), [(3, True), (2, True), (1, False)])
def test_ordinary_days_pass_and_a_patch_is_found_and_placed(n_years, anomalies):
    maps = daily_maps(n_years + 1, 0.93, 0)
    sample, new = maps[: 365 * n_years], maps[365 * n_years :]
    result = rhd_dask.analyze(sample, along=["lat", "lon"], anomalies=anomalies)
    ordinary = rhd_dask.score(result, new)
    assert ordinary.outlier.mean() < 0.03 and 0.2 < ordinary.p_value.median() < 0.8
    assert rhd_dask.score(result, with_patches(new, 2, 6, 0)).outlier.mean() > 0.9
    new = new[:20].copy()
    new[3, 10:16, 20:26] += 5
    new[4, 2, 7] -= 5
    scored = rhd_dask.score(result, new)
    fault = rhd_dask.explain(scored, 3).fault.values
    assert fault.sum() == fault[10:16, 20:26].sum() == 36
    assert rhd_dask.explain(scored, 4).attrs["where"] == "lat=2, lon=7"
    assert " against the expected curve at lat=2, lon=7" in summarize(scored)


def test_real_months_pass_and_a_patch_is_found():
    sst = xr.load_dataset(shared("data/cobe_atlantic.nc")).sst.squeeze(drop=True)
    odd = sst.time.dt.year % 2 == 1
    result = rhd_dask.analyze(sst[odd], along=["lat", "lon"], anomalies=True)
    assert rhd_dask.score(result, sst[~odd]).outlier.mean() <= 0.04
    assert rhd_dask.score(result, with_patches(sst[~odd], 3, 5, 0)).outlier.mean() >= 0.95


def test_one_cell_is_found_in_maps_too_fine_for_the_windows():
    maps = xr.DataArray(np.random.default_rng(0).normal(size=(90, 100, 150)), dims=["n", "y", "x"])
    result = rhd_dask.analyze(maps[:80], along=["y", "x"], n_components=6)
    maps[85, 60, 70] += 9
    scored = rhd_dask.score(result, maps[80:])
    assert np.flatnonzero(scored.outlier).tolist() == [5]
    why = rhd_dask.explain(scored).attrs
    assert (why["test"], why["where"]) == ("spike", "y=60, x=70")


def test_constant_curves_bring_no_flags_to_a_small_sample():
    curves = np.vstack([clean_curves("Gaussian", 80, 120, 0), np.zeros((20, 120))])
    assert flags(curves).sum() <= 1


@pytest.mark.parametrize("rule", ["bulk", "paper"])
def test_p_values_of_new_curves_are_about_uniform_and_follow_the_outlyingness(rule):
    sample, new = np.split(clean_curves("Gaussian", 8000, 30, 1), 2)
    fixed = {"factor": 3} if rule == "paper" else {}
    scored = rhd_dask.score(rhd_dask.analyze(sample, rule=rule, **fixed), new)
    p_values = scored.p_value.values[0]
    assert stats.kstest(p_values, "uniform").statistic < 0.03
    assert (p_values < 0.005).mean() < 0.008
    assert (np.diff(p_values[np.argsort(scored.outlyingness.values[0])]) <= 1e-15).all()


def test_the_false_discovery_rate_is_benjamini_and_hochbergs():
    curves = clean_curves("Gaussian", 40_000, 30, 0)
    options = {"false_discovery_rate": 0.05, "quantile_levels": [0.95, 0.5], "n_directions": 100}
    assert flags(curves, **options).sum() <= 1
    curves[:100, 10:13] += np.linspace(2, 9, 100)[:, None]
    with planned(block_rows=9000):
        result = rhd_dask.analyze(curves, **options)
    expected = stats.false_discovery_control(result.p_value.values, axis=1) <= 0.05
    np.testing.assert_array_equal(result.outlier, expected)
    np.testing.assert_array_equal(result.outlier, result.outlyingness > 1)
    assert expected[0, 50:100].all() and expected[0, 100:].sum() < 10
    assert_same(rhd_dask.score(result, curves[:200]), result.isel(curve=slice(200)))
    with pytest.raises(rhd_dask.InputError, match="false_flag_rate or false_discovery_rate"):
        rhd_dask.analyze(curves, false_flag_rate=0.01, **options)


def test_the_summary_sets_the_flags_beside_chance():
    result = rhd_dask.analyze(walks(3000), false_flag_rate=0.01)
    assert "; chance would give up to 30\n" in summarize(result)


def test_a_given_factor_adds_a_fence():
    curves = walks(2000)
    plain, fenced = (rhd_dask.analyze(curves, factor=factor) for factor in ("auto", 1.5))
    projections = plain.scores.values.T @ plain.directions.values.T
    low, high = plain.lower_quartile.values, plain.upper_quartile.values
    distance = np.nanmax(np.maximum(projections - high, low - projections) / (high - low), axis=1)
    assert fenced.factor == 1.5 and fenced.outlier[0, distance > 1.5].all()
    assert not (fenced.outlier & ~plain.outlier)[0, distance <= 1.5].any()
    assert plain.factor.isnull()
    assert_same(rhd_dask.score(fenced, curves), fenced)


@pytest.mark.parametrize(
    ("share", "found", "warning"),
    [(0.12, 1, None), (0.2, 1, "near the fifth"), (0.3, 0, "too many")],
)
def test_a_fifth_of_outliers_is_borne_and_more_get_a_warning(share, found, warning, recwarn):
    curves, outlier = fdaoutlier_model(3, 1500, 0, share)
    assert flags(curves)[outlier].mean() == pytest.approx(found, abs=0.05)
    messages = [str(w.message) for w in recwarn if w.category is rhd_dask.DataWarning]
    assert len(messages) == bool(warning) and all(warning in message for message in messages)


@pytest.mark.parametrize("share", [0.001, 0.01, 0.05])
def test_the_detection_benchmark(share):
    data = simulated(20_000, outlier_fraction=share)
    result = rhd_dask.analyze(data.curves, n_components=6)
    flagged, truth = result.outlier.values[0], data.true_kind.values
    assert flagged[truth == 0].mean() <= 0.007
    assert all(flagged[truth == kind].mean() >= 0.9 for kind in range(1, 9))
    np.testing.assert_array_equal(flagged, result.outlyingness[0] > 1)
    np.testing.assert_array_equal(flagged, result.outlier_kind[0] > 0)
    kinds = result.outlier_kind.values[0]
    assert (
        kinds[truth == 1] == OutlierKind.MAGNITUDE
    ).all() and OutlierKind.MAGNITUDE not in kinds[truth > 1]


@pytest.mark.parametrize(("model", "most"), [("gaussian", 0.01), ("rough", 0.01), ("t5", 0.015)])
def test_false_flags_in_the_sample_and_on_fresh_curves(model, most):
    result = rhd_dask.analyze(simulated(30_000, model=model).curves, n_directions=300)
    fresh = rhd_dask.score(result, simulated(30_000, model=model, seed=1).curves)
    assert 0.0025 < result.outlier.mean() < most
    assert float(fresh.outlier.mean()) == pytest.approx(float(result.outlier.mean()), abs=0.002)


def test_the_false_flag_rate_is_obeyed():
    curves = simulated(20_000, model="gaussian").curves
    for rate in (0.001, 0.05):
        assert rate / 4 < flags(curves, false_flag_rate=rate).mean() < 1.5 * rate


@pytest.mark.parametrize("n", [1100, 20_000])
def test_copies_of_an_outlier_do_not_hide_each_other(n):
    curves = simulated(n).curves.values
    curves[:50] = simulated(1, outlier_fraction=1, outliers="quadratic").curves
    assert flags(curves)[:50].all()


@pytest.mark.parametrize("share", [0.04, 0.3, 0.8])
def test_ice_brings_no_flood_of_flags(share, recwarn):
    curves = 10 + simulated(8000, model="gaussian").curves.values
    curves[: int(share * 8000)] = -1.8
    curves[-1] += 4 * np.sin(np.linspace(0, 20, 50))
    result = rhd_dask.analyze(curves)
    assert result.outlier[0, -1] and result.outlier.mean() < 0.012
    assert any("80% of the curves are equal" in str(w.message) for w in recwarn) == (share > 0.5)
    assert np.isfinite(result.outlyingness).all()
    assert_same(rhd_dask.score(result, curves), result)


def test_a_few_curves_among_equal_ones():
    curves = np.ones((3000, 12))
    curves[:5] = walks(5)
    assert np.flatnonzero(flags(curves)).tolist() == [0, 1, 2, 3, 4]


def test_a_residual_of_zero():
    curves = 280 + np.random.default_rng(0).normal(size=(5000, 3)) @ walks(3, 40)
    result = rhd_dask.analyze(curves)
    assert result.attrs["n_components"] == 3 and result.outlier.mean() < 0.01
    assert OutlierKind.RESIDUAL not in result.outlier_kind.values
    curves[0, 7] += 0.01
    assert rhd_dask.score(result, curves[:2]).outlier_kind.values.tolist() == [
        [OutlierKind.RESIDUAL, 0]
    ]


def test_an_enormous_value_hides_no_other_outlier():
    data = simulated(10_000, outlier_fraction=0.01)
    curves = data.curves.values
    curves[3, 3] = 1e12
    flagged = flags(curves, n_components=6)
    assert flagged[3] and flagged[data.true_outlier].mean() > 0.85 and flagged.mean() < 0.02


def test_bulk_flags_do_not_depend_on_the_tiles():
    curves = simulated(6000, outlier_fraction=0.02).curves
    options = {"quantile_levels": [0.95, 0.5], "n_directions": 100}
    with planned(block_rows=1100, tile_directions=30):
        tiled = rhd_dask.analyze(curves.chunk(curve=777), **options)
    whole = rhd_dask.analyze(curves, **options)
    assert_same(tiled, whole)
    assert_same(tiled, whole, ["p_value", "decisive_test"])
    assert_same(tiled, whole, ["test_limit", "example_curve", "central_lower", "central_upper"])


def test_ostia_flags_are_calibrated():
    assert 0.002 < rhd_dask.analyze(OSTIA).outlier.sum() / 5721 < 0.015
