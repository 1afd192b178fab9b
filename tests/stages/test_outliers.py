"""The choice of the factor, the bulk rule, and the reasons for a flag."""

import numpy as np
import pytest
import xarray as xr
from support import OSTIA, assert_same, planned, shared, walks

import rhd_dask
from rhd_dask.stages.outliers import factor
from rhd_dask.stages.outliers.flags import OutlierKind
from rhd_dask.stages.outliers.tails import tail_limit


def simulated(n, **options):
    return rhd_dask.simulate(n, **options).compute()


def flags(curves, **options):
    return rhd_dask.analyze(curves, **options).outlier.values[0]


@pytest.mark.parametrize(("criterion", "expected"), [("dataset", 3.5), ("curve", 2.5)])
def test_the_factor_of_the_medflies(criterion, expected):
    curves = xr.load_dataset(shared("reference/medfly.nc")).curves
    result = rhd_dask.analyze(curves, n_components=8, factor_criterion=criterion)
    assert result.factor.item() == expected and result.attrs["rule"] == "paper"


def test_drawing_only_the_outermost_curves_flags_as_many_as_whole_samples(monkeypatch):
    vectors = np.random.default_rng(0).normal(size=(60, 4)).astype(np.float32)
    frame = vectors / np.linalg.norm(vectors, axis=1, keepdims=True), np.array([10, 60])
    tails = factor._simulate(frame, 8000, 150, (0,)).mean(axis=0)
    monkeypatch.setattr(factor, "_WHOLE_UP_TO", 10**6)
    np.testing.assert_allclose(
        tails, factor._simulate(frame, 8000, 150, (1,)).mean(axis=0), 0.08, 0.4
    )


def test_the_factor_of_a_large_sample():
    curves = simulated(30_000, model="gaussian").curves
    options = {"rule": "paper", "n_directions": 100}
    chosen = [
        rhd_dask.analyze(curves, factor_criterion=c, **options).factor.item()
        for c in ("dataset", "curve")
    ]
    assert chosen == [3.5, 1.5]


def test_the_rule_changes_above_a_thousand_curves():
    rules = [rhd_dask.analyze(walks(n), factor=3).attrs["rule"] for n in (1000, 1001)]
    assert rules == ["paper", "bulk"]


@pytest.mark.parametrize(
    ("draw", "rate"), [("exponential", 0.002), ("normal", 0.0014), ("lognormal", 0.004)]
)
def test_a_tail_limit_holds_its_rate_and_ignores_outliers(draw, rate):
    """Exact for an exponential tail; under the rate for a lighter one, over it for a heavier."""
    values = getattr(np.random.default_rng(0), draw)(size=200_000)
    limit = tail_limit(values, 0.002)
    assert (values > limit).mean() == pytest.approx(rate, rel=0.25)
    assert tail_limit(np.append(values, np.full(15_000, 2 * limit)), 0.002) == pytest.approx(
        limit, 0.02
    )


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
def test_ice_brings_no_flood_of_flags(share):
    curves = 10 + simulated(8000, model="gaussian").curves.values
    curves[: int(share * 8000)] = -1.8
    curves[-1] += 4 * np.sin(np.linspace(0, 20, 50))
    result = rhd_dask.analyze(curves)
    assert result.outlier[0, -1] and result.outlier.mean() < 0.012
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
    assert_same(tiled, whole, ["test_limit", "example_curve", "central_lower", "central_upper"])


def test_ostia_flags_are_calibrated():
    assert 0.002 < rhd_dask.analyze(OSTIA).outlier.sum() / 5721 < 0.015


def test_envelopes_and_examples_are_those_of_the_data():
    curves = walks(2000)
    result = rhd_dask.analyze(curves)
    for share in (0.5, 0.9):
        inside = curves[((result.depth_rank > (1 - share) * 2000) & ~result.outlier).values[0]]
        np.testing.assert_array_equal(
            result.central_lower.sel(central_share=share), inside.min(axis=0)
        )
        np.testing.assert_array_equal(
            result.central_upper.sel(central_share=share), inside.max(axis=0)
        )
    np.testing.assert_array_equal(result.example_curve, curves[result.example_index])
    np.testing.assert_array_equal(
        result.example_index[:200], np.argsort(-result.outlyingness.values[0])[:200]
    )


@pytest.mark.parametrize("rule", ["paper", "bulk"])
def test_the_exposing_direction_sets_a_curve_apart(rule):
    data = simulated(2000, outlier_fraction=0.004, model="gaussian")
    result = rhd_dask.analyze(data.curves, rule=rule, factor=2)
    assert result.outlier.sum() >= 5
    for index in np.flatnonzero(result.outlier[0]):
        why = rhd_dask.explain(result, index)
        values = (data.curves * why.direction * result.weights).sum("time").values
        assert (values < values[index]).mean() > 0.98
        assert float((why.direction**2 * result.weights).sum()) == pytest.approx(1)
        assert why.attrs["kind"] == OutlierKind(result.outlier_kind.values[0, index]).name.lower()


def test_a_spike_is_explained_where_it_is():
    curves = simulated(5000, model="rough").curves
    curves[17, 30] += 6
    result = rhd_dask.analyze(curves.assign_coords(curve=[f"c{k}" for k in range(5000)]))
    why = rhd_dask.explain(result, {"curve": "c17"})
    assert (why.attrs["kind"], why.attrs["label"]) == ("residual", "curve=c17")
    assert np.argmax(why.departure.values) == 30
    bare = result.assign(example_index=result.example_index * 0)
    with pytest.raises(rhd_dask.InputError, match="Pass them as curve"):
        rhd_dask.explain(bare, 17)
    xr.testing.assert_equal(rhd_dask.explain(bare, 17, curve=curves[17]), why)
    with pytest.raises(rhd_dask.InputError, match="No single curve"):
        rhd_dask.explain(result, {"curve": "nobody"})
