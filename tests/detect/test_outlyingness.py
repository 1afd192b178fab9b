"""Outlyingness as a size, and the p-values of a sample that is known to be clean."""

import numpy as np
import pytest
from scipy import stats
from support import PER_CURVE, assert_same, shared, walks
from validation.generators import clean_curves

import rhd_dask


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clean": True},
        {"false_flag_rate": 0.1},
        {"false_flag_rate": 0.05, "clean": True},
        {"false_discovery_rate": 0.2},
        {"factor": 1.5, "rule": "bulk", "quantile_levels": [0.9, 0.3]},
    ],
    ids=str,
)
def test_it_is_never_negative_and_over_1_exactly_where_flagged(options):
    curves = walks(600, 20)
    curves[:12] += np.linspace(5, 30, 12)[:, None]
    curves[20, 3] = np.nan
    result = rhd_dask.analyze(curves, n_directions=50, **options)
    assert result.outlyingness.min() >= 0 and result.outlier.any()
    assert result.outlyingness[:, 20].isnull().all() and result.p_value[:, 20].isnull().all()
    np.testing.assert_array_equal(result.outlier, result.outlyingness > 1)
    np.testing.assert_array_equal(result.outlier, result.p_value < result.p_value_limit)
    assert (result.decisive_test.values[result.outlier] >= 0).all()
    assert_same(rhd_dask.score(result, curves), result, [*PER_CURVE, "p_value"])


def test_it_grows_with_the_departure_while_the_rank_stays():
    sizes = []
    for height in (3, 4, 5, 8, 30):
        curves = clean_curves("Gaussian", 34, 50, 0)
        curves[0] += height
        outlyingness = rhd_dask.analyze(curves, n_directions=50).outlyingness.values[0]
        assert outlyingness.argmax() == 0
        sizes.append(outlyingness[0])
    assert (np.diff(sizes) > 0.05).all()


def test_the_record_year_is_stranger_than_any_ordinary_model_run():
    years = {"fold": "year", "first_month": 7, "regional_mean": True, "anomalies": True}
    tasman = rhd_dask.analyze(shared("data/oisst_tasman.nc"), **years).outlyingness[0]
    members = rhd_dask.analyze(shared("data/ensembles/cesm_le_sst.nc")).outlyingness
    assert tasman.idxmax() == 2015 and tasman.max() > members.max() + 0.05


def test_a_clean_sample_keeps_its_subgroup_and_gives_uniform_p_values(tmp_path):
    curves = clean_curves("Gaussian", 3000, 30, 0)
    curves[::20] += 8 * np.sin(np.arange(30))
    sample, new = curves[:1000], curves[1000:]
    assert rhd_dask.score(rhd_dask.analyze(sample), new).outlier[0, ::20].all()
    rhd_dask.save_result(rhd_dask.analyze(sample, clean=True), tmp_path / "clean.nc")
    scored = rhd_dask.score(tmp_path / "clean.nc", new)
    assert scored.outlier.mean() < 0.012 and "clean sample" in rhd_dask.summary(scored)
    assert stats.kstest(scored.p_value.values[0], "uniform").statistic < 0.05
    assert rhd_dask.score(
        tmp_path / "clean.nc", new[1:20] + 8 * np.cos(np.arange(30))
    ).outlier.all()


def test_the_p_values_of_a_clean_sample_are_its_ranks():
    result = rhd_dask.analyze(clean_curves("t(5)", 200, 30, 0), clean=True, n_directions=50)
    in_order = result.p_value.values[0][np.argsort(-result.outlyingness.values[0])]
    np.testing.assert_allclose(in_order[10:] * 201, np.arange(11, 201), atol=1.6)


def test_clean_is_a_flag_and_has_no_effect_under_the_papers_rule(rhd):
    np.save("in.npy", walks(50))
    assert "clean sample" in rhd("run", "in.npy", "-o", "out.nc", "--clean").out
    with pytest.warns(rhd_dask.DataWarning, match="clean has no effect under the paper's rule"):
        rhd_dask.analyze(walks(50), rule="paper", factor=3, clean=True)


def test_the_few_days_that_differ_between_two_versions_are_flagged():
    difference = np.zeros((1000, 30))
    difference[100:190, :15] = 0.3 + 1e-6 * walks(90, 15)
    flagged = rhd_dask.analyze(difference).outlier.values[0]
    np.testing.assert_array_equal(flagged, difference.any(axis=1))


def test_a_group_in_a_small_sample_gets_a_warning():
    curves = clean_curves("Gaussian", 90, 100, 1)
    curves[70:, 45:55] += 6
    with pytest.warns(rhd_dask.DataWarning, match="About 22% of the curves stand apart"):
        rhd_dask.analyze(curves, n_directions=50)
