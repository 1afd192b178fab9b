import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter
from support import shared, sst_grid, walks
from validation import choosing, drift

import rhd_dask
from rhd_dask.depth import rank_test


def test_the_statistic_is_the_share_of_pairs_in_which_the_new_curve_is_deeper():
    result = rhd_dask.analyze(walks(150), factor=3)
    scored = rhd_dask.score(result, walks(80, seed=1))
    old, new = np.rint(result.depth.values * 150) - 1, np.rint(scored.depth.values.T * 150)
    expected = (old < new).mean() + (old == new).mean() / 2
    assert rhd_dask.drift_test(result, scored).statistic.item() == pytest.approx(expected)


@pytest.mark.slow
def test_it_holds_its_level_and_sees_a_change_of_shape():
    null, changed = [], []
    for seed in range(60):
        curves = rhd_dask.simulate(300, seed=seed).curves.values
        result = rhd_dask.analyze(curves[:200], factor=3, n_directions=200)
        null.append(rhd_dask.drift_test(result, curves[200:]))
        if seed < 10:
            tilted = curves[200:] + np.linspace(-1, 1, 50)
            changed.append(rhd_dask.drift_test(result, tilted).p_value.item())
    assert np.mean([test.statistic for test in null]) == pytest.approx(0.5, abs=0.015)
    assert sum(test.p_value.item() < 0.05 for test in null) <= 7
    assert np.mean(np.array(changed) < 0.05) >= 0.9


def test_a_batch_scored_against_another_sample_is_refused():
    one, other = (rhd_dask.analyze(walks(50, seed=seed), factor=3) for seed in (0, 1))
    with pytest.raises(rhd_dask.InputError, match="not scored against this"):
        rhd_dask.drift_test(one, rhd_dask.score(other, walks(20)))


def days(n, seed):
    """Curves of consecutive days, each much like the last."""
    values = lfilter([1], [1, -0.95], walks(n + 100, seed=seed), axis=0)[100:]
    return xr.DataArray(values, {"day": xr.date_range("2001-01-01", periods=n)}, ("day", "point"))


@pytest.mark.slow
def test_the_serial_form_holds_its_level_on_consecutive_days():
    serial, independent, changed = [], [], []
    for seed in range(5):
        curves = days(2400, seed)
        result = rhd_dask.analyze(curves[:1500], along="point", n_directions=200)
        same, wider = (rhd_dask.score(result, curves[1500:] * scale) for scale in (1, 2))
        serial += [drift.by_batch(result, same, 30)]
        independent += [drift.by_batch(result, same, 30, serial=False)]
        changed += [drift.by_batch(result, wider, 90)]
    rates = [np.mean(np.array(each) < 0.05) for each in (serial, independent, changed)]
    assert rates[0] < 0.09 and rates[1] > 0.2 and rates[2] > 0.9


def test_the_form_follows_the_sample():
    def form(curves, **options):
        result = rhd_dask.analyze(curves, n_directions=100, **options)
        return tuple(rhd_dask.drift_test(result, curves).attrs.values())

    assert form(days(400, 0), along="point") == ("serial", "p_value")
    assert form(days(400, 0).values) == ("serial", "depth")
    assert form(walks(400)) == form(sst_grid()) == ("independent", "depth")
    with pytest.raises(rhd_dask.InputError, match="a series has one dimension"):
        rhd_dask.drift_test(rhd_dask.analyze(sst_grid()), sst_grid(), serial=True)


@pytest.mark.slow
def test_the_level_of_most_power_is_low_for_a_shift_and_high_for_a_tilt():
    shift, tilt = (np.mean([choosing.powers(k, seed) for seed in range(2)], 0) for k in (0, 1))
    assert shift[0, :3].sum() == 1 and tilt[0, 3:].sum() == 1
    assert np.abs(tilt[1] - tilt[2]).max() < 0.25


def test_choosing_a_level_needs_several():
    with pytest.raises(rhd_dask.InputError, match="one quantile level"):
        rhd_dask.choose_quantile_level(rhd_dask.analyze(walks(50)), walks(20, seed=1))


def test_the_spread_test_is_students_on_the_capped_roots():
    old, new = np.split(np.random.default_rng(0).lognormal(size=50), [40])
    cap = np.quantile([*old, *new], 0.95)
    expected = stats.ttest_ind(new.clip(max=cap), old.clip(max=cap))
    assert rank_test.spread_test(old**2, new**2) == pytest.approx((expected.statistic, expected.df))


def test_only_the_two_sided_test_tells_an_ensembles_mean_from_a_run():
    runs = np.random.default_rng(0).normal(size=(40, 60))
    result, mean = rhd_dask.analyze(runs[:30], n_directions=100), runs[:30].mean(0, keepdims=True)
    assert rhd_dask.drift_test(result, mean).p_value > 0.9
    narrow, same, wide = (
        rhd_dask.drift_test(result, batch, alternative="two-sided")
        for batch in (mean, runs[30:], 1.5 * runs[30:])
    )
    assert narrow.p_value < 0.001 and same.p_value > 0.05 and same.statistic > 0.6
    assert wide.p_value < 0.001
    old, new = np.split(np.linalg.norm(runs - mean, axis=1), [30])
    assert same.spread_ratio == pytest.approx(new.mean() / old.mean() * 29 / 30, rel=0.01)
    with pytest.raises(rhd_dask.InputError, match="'one-sided' or 'two-sided'"):
        rhd_dask.drift_test(result, mean, alternative="both")


@pytest.mark.slow
def test_the_two_sided_test_on_a_real_ensemble_and_on_consecutive_days():
    shared("data/ensembles/cesm_le_sst.nc")
    same, *_, mean = np.transpose([drift.both_sides("CESM", 29, 5, seed) for seed in range(20)])
    assert (same < 0.05).sum() <= 3 and (mean < 0.001).all()
    curves = days(4500, 0)
    result = rhd_dask.analyze(curves[:1500], along="point", n_directions=200)
    same, narrow = (
        drift.by_batch(
            result, rhd_dask.score(result, scale * curves[1500:]), 75, alternative="two-sided"
        )
        for scale in (1, 0.3)
    )
    assert (same < 0.05).mean() <= 0.1 and (narrow < 0.05).mean() > 0.8
