"""A model stores what its verdicts depend on; and the seams for rules and for tests."""

import json

import numpy as np
import pytest
import xarray as xr
from support import PER_CURVE, assert_same, retune, sst_grid, walks

import rhd_dask
from rhd_dask import plot
from rhd_dask.detect.outlier_tests import TESTS, OutlierTest, Suspect
from rhd_dask.model.model import Model
from rhd_dask.view.report.page import render

MAPS = {"along": ["lat", "lon"], "n_directions": 50}
PLAIN = [name for name, test in TESTS.items() if test.trait is None]


def with_holes(data, share, seed=0):
    return data.where(np.random.default_rng(seed).random(data.shape) > share)


@pytest.mark.parametrize(
    "options",
    [
        {"anomalies": True, "detrend": True},
        {"gaps": "estimate"},
        {"rule": "paper", "factor": 2},
        {"refine": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_retuning_changes_no_verdict_of_a_stored_model(options, monkeypatch):
    data = sst_grid(400)
    sample, new = data[:360], with_holes(data[360:], 0.03)
    result = rhd_dask.analyze(with_holes(sample, 0.001), **MAPS, **options)
    before = rhd_dask.score(result, new)
    retune(monkeypatch)
    xr.testing.assert_identical(rhd_dask.score(result, new), before)


def test_retuning_changes_no_verdict_on_textures_or_variables(monkeypatch):
    data = xr.Dataset({k: (("curve", "time"), walks(260, 20, ord(k))) for k in "ab"})
    result = rhd_dask.analyze(data.isel(curve=slice(200)), var=["a", "b"], n_directions=50)
    before = rhd_dask.score(result, data)
    retune(monkeypatch)
    xr.testing.assert_identical(rhd_dask.score(result, data), before)


def test_retuning_does_change_a_new_fit(monkeypatch):
    before = rhd_dask.analyze(walks(400))
    retune(monkeypatch)
    assert not np.allclose(rhd_dask.analyze(walks(400)).p_value, before.p_value)


@pytest.mark.parametrize(
    ("attr", "change"),
    [
        ("rule_details", {"outer": 0.05}),
        ("rule_details", {"powers": [1] * len(PLAIN)}),
        ("rule_details", {"shares": dict.fromkeys(PLAIN, 0.01)}),
        ("map_filling", {"most_missing": 0.01}),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_verdicts_follow_the_stored_constants(attr, change):
    result = rhd_dask.analyze(sst_grid(200), **MAPS)
    new = with_holes(sst_grid(260)[200:] + np.random.default_rng(0).normal(size=(6, 8)), 0.03)
    new[::5, 3, 4] += 30
    altered = result.assign_attrs({attr: json.dumps(json.loads(result.attrs[attr]) | change)})
    assert not rhd_dask.score(altered, new).p_value.equals(rhd_dask.score(result, new).p_value)


def test_a_loaded_model_saves_what_it_was_loaded_from():
    data = with_holes(sst_grid(96), 0.05)
    result = rhd_dask.analyze(
        data, gaps="estimate", anomalies=True, quantile_levels=[0.9, 0.5], **MAPS
    )
    variables, attrs = Model.of(result).save()
    assert attrs.items() <= result.attrs.items()
    for name, values in variables.items():
        np.testing.assert_array_equal(np.ravel(values), result[name].values.ravel(), name)


def test_one_record_adds_a_test_and_earlier_models_do_without_it(monkeypatch, tmp_path):
    """The new test looks for maps too near the mean, which none of the others does."""
    curves = sst_grid(600).drop_vars("time").copy(data=walks(600 * 48, 1).reshape(600, 6, 8))
    curves[7] *= 0.01
    earlier = rhd_dask.analyze(curves, **MAPS)
    too_typical = OutlierTest(
        "too_typical",
        statistic=lambda found: 1 / found.held_out.distance,
        direction=Suspect.fpca_residual,
        within_components=False,
    )
    monkeypatch.setitem(TESTS, too_typical.name, too_typical)
    rhd_dask.save_result(rhd_dask.analyze(curves, **MAPS), tmp_path / "out.nc")
    scored = rhd_dask.score(tmp_path / "out.nc", curves)
    assert scored.outlier[0, 7] and rhd_dask.explain(scored, 7).attrs["test"] == "too_typical"
    assert not earlier.outlier[0, 7]
    assert_same(rhd_dask.score(earlier, curves), earlier, [*PER_CURVE, "p_value"])
    monkeypatch.undo()
    with pytest.raises(rhd_dask.InputError, match=r"outlier test 'too_typical'.*Upgrade"):
        rhd_dask.score(tmp_path / "out.nc", curves)


@pytest.mark.parametrize("refine", [False, True])
def test_rule_none_gives_the_same_depths_and_flags_nothing(refine):
    curves = walks(300)
    curves[7] += 100
    curves[9, 3] = np.nan
    options = {"quantile_levels": [0.9, 0.4], "refine": refine, "n_directions": 100}
    result = rhd_dask.analyze(curves, rule="none", **options)
    assert_same(result, rhd_dask.analyze(curves, **options), ["depth", "depth_rank", "scores"])
    assert not result.outlier.any() and not {"p_value", "factor"} & {*result}
    np.testing.assert_array_equal(result.outlyingness, 1 - result.depth)
    assert_same(rhd_dask.score(result, curves), result)
    assert not rhd_dask.score(result, curves + 1000).outlier.any()
    why = rhd_dask.explain(result, 7)
    projections = np.nan_to_num(curves - result.mean_curve.values) @ why.direction.values
    assert (why.attrs["test"], why.attrs["kind"], projections.argmax()) == ("depth", "magnitude", 7)


def test_rule_none_serves_every_command(rhd, tmp_path):
    sst_grid(40).to_netcdf("a.nc")
    assert "not sought" in rhd("run", "a.nc", "-o", "out", "--rule", "none").out
    assert "not sought" in rhd("score", "out", "a.nc", "-o", "new.nc").out
    rhd("export", "out", "-o", "out.csv")
    result = rhd_dask.open_result("out")
    assert b"ranked by depth" in render(result) and plot.curves(result) is not None
    assert rhd_dask.drift_test(result, "a.nc").p_value > 0.1
    (tmp_path / "job.yaml").write_text(
        "input: {path: '?.nc', along: [lat, lon]}\nmethod: {rule: none}\n"
        "output: {path: job, mode: monitor, alert: true}"
    )
    rhd("reprocess", "job.yaml")
    (sst_grid(42)[40:] + 50).to_netcdf("b.nc")
    rhd("reprocess", "job.yaml")
    history = rhd_dask.open_result("job", history=True)
    assert history.depth.values.tolist() == [[0, 0]] and not history.alert.any()


def test_rule_none_warns_of_the_options_of_other_rules():
    with pytest.warns(rhd_dask.DataWarning, match="factor has no effect under rule none"):
        rhd_dask.analyze(walks(50), rule="none", factor=3)
