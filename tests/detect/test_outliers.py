"""The choice of the rule and of the factor, and the reasons for a flag."""

import numpy as np
import pytest
import xarray as xr
from support import shared, walks

import rhd_dask
from rhd_dask.detect import factor
from rhd_dask.detect.flags import OutlierKind


def simulated(n, **options):
    return rhd_dask.simulate(n, **options).compute()


def flags(curves, **options):
    return rhd_dask.analyze(curves, **options).outlier.values[0]


@pytest.mark.filterwarnings("ignore:factor auto stopped")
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


def test_the_papers_rule_is_for_those_who_name_its_factor_for_up_to_a_thousand_curves():
    cases = [(1000, {}), (1000, {"factor": 3}), (1001, {"factor": 3})]
    cases += [(100, {"factor_criterion": "curve"})]
    rules = [rhd_dask.analyze(walks(n), **options).attrs["rule"] for n, options in cases]
    assert rules == ["bulk", "paper", "bulk", "paper"]


@pytest.mark.parametrize(
    ("idle", "options"),
    [
        ("false_flag_rate", {"rule": "paper", "factor": 3, "false_flag_rate": 0.01}),
        ("false_discovery_rate", {"factor": 3, "false_discovery_rate": 0.01}),
        ("factor_criterion", {"factor": 3, "factor_criterion": "curve"}),
        ("factor_criterion", {"rule": "bulk", "factor_criterion": "curve"}),
        ("count_directions", {"directions": np.eye(3), "count_directions": "accepted"}),
        ("seed", {"directions": np.eye(3), "seed": 1}),
    ],
)
def test_an_option_without_effect_gets_a_warning(idle, options):
    with pytest.warns(rhd_dask.DataWarning, match=f"^{idle} has no effect") as caught:
        rhd_dask.analyze(walks(60), **options)
    assert len(caught) == 1


def test_a_factor_that_stops_short_of_its_aim_gets_a_warning():
    with pytest.warns(rhd_dask.DataWarning, match=r"stopped at 3.5, where \d\d.\d% of clean"):
        assert rhd_dask.analyze(walks(30, 365), factor="auto").attrs["rule"] == "paper"


def test_envelopes_and_examples_are_those_of_the_data():
    curves = walks(2000)
    result = rhd_dask.analyze(curves)
    for share in (0.5, 0.9):
        inside = curves[((result.depth_order > 2000 - share * 2000) & ~result.outlier).values[0]]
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
        assert (values < values[index]).mean() > 0.98 or why.attrs["test"] == "texture"
        assert float((why.direction**2 * result.weights).sum()) == pytest.approx(1)
        assert why.attrs["kind"] == OutlierKind(result.outlier_kind.values[0, index]).name.lower()


def test_a_spike_is_explained_where_it_is():
    curves = simulated(5000, model="rough").curves
    curves[17, 30] += 6
    result = rhd_dask.analyze(curves.assign_coords(curve=[f"c{k}" for k in range(5000)]))
    why = rhd_dask.explain(result, {"curve": "c17"})
    assert (why.attrs["kind"], why.attrs["label"]) == ("residual", "curve=c17")
    assert np.argmax(why.departure.values) == 30
    bare = result.isel(example=result.example_index != 17)
    with pytest.raises(rhd_dask.InputError, match="Pass them as curve"):
        rhd_dask.explain(bare, 17)
    xr.testing.assert_equal(rhd_dask.explain(bare, 17, curve=curves[17]), why)
    with pytest.raises(rhd_dask.InputError, match="No single curve"):
        rhd_dask.explain(result, {"curve": "nobody"})
