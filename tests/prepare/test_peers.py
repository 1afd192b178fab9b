"""The option ``by``: each curve among those that share its labels."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import (
    PER_CURVE,
    assert_same,
    day_of,
    fleet,
    planned,
    retune,
    sst_grid,
    uneven_chunks,
    walks,
)

import rhd_dask
from rhd_dask import plot
from rhd_dask.curves.axes import Axes
from rhd_dask.engine import tasks
from rhd_dask.prepare.peers import spreads
from rhd_dask.prepare.peers.groups import Groups, Members

QUICK = {"n_directions": 50}
DAYS = {"fold": "day", "by": "meter", **QUICK}
OF_PEERS = [*PER_CURVE, "p_value", "peer_distance", "peer_texture_distance", "peer_gain"]


def flagged(result):
    return {tuple(place) for place in np.argwhere(result.outlier.values[0]).tolist()}


def days(series):
    return series.values.reshape(len(series), -1, 24)


@pytest.fixture(scope="module")
def faulty():
    series = fleet()
    series[3, day_of(10)] = 0
    series[5, day_of(4)] *= 3
    series[8, day_of(20)] = series[8, day_of(20)].mean()
    return series


@pytest.fixture(scope="module")
def result(faulty):
    return rhd_dask.analyze(faulty, **DAYS)


def test_faults_are_found_in_meters_of_any_size(result):
    assert flagged(result) >= {(3, 10), (5, 4), (8, 20)} and len(flagged(result)) <= 9
    assert result.peer_name.values[result.peer_group[3]].tolist() == ["meter=m3"] * 30


def test_the_depth_is_that_of_the_departures(result, faulty):
    mean, scale = (result[name].values[result.peer_group] for name in ("peer_mean", "peer_scale"))
    departures = ((days(faulty) - mean) / scale).astype(np.float32)
    plain = rhd_dask.analyze(departures.reshape(-1, 24), rule="none", **QUICK)
    np.testing.assert_array_equal(plain.depth[0], result.depth.values.ravel())
    np.testing.assert_allclose(mean[0, 0], days(faulty)[0].mean(axis=0))
    np.testing.assert_allclose(mean[3, 0], np.delete(days(faulty)[3], 10, 0).mean(axis=0))
    np.testing.assert_allclose(scale[0, 0], days(faulty)[0].std(axis=0, ddof=1).mean(), 0.03)


def test_a_member_is_judged_as_if_it_had_been_left_out():
    values = walks(60, 5).reshape(10, 6, 5)
    everyone, groups = np.ones((10, 6), bool), np.zeros(10, int)
    whole = spreads.Spreads.fit(spreads.Moments.of(values, everyone), everyone.sum(1), groups)
    rest = spreads.Moments.of(values[:, 1:], everyone[:, 1:])
    without = replace(whole, mean=rest.mean, spread=rest.spread)
    first, own = values[:, 0], np.arange(10)
    np.testing.assert_allclose(
        whole.judge(first, own, np.full(10, 6), np.ones(10, bool))[0],
        without.judge(first, own, np.full(10, 5), np.zeros(10, bool))[0],
        rtol=1e-4,
    )


@pytest.mark.parametrize("heterogeneity", [0, 1])
def test_small_groups_borrow_their_scale_as_far_as_the_groups_are_alike(heterogeneity):
    rng = np.random.default_rng(0)
    truth = np.exp(heterogeneity * rng.normal(size=300))
    values = truth[:, None, None] * rng.normal(size=(300, 5, 2))
    moments = spreads.Moments.of(values, np.ones((300, 5), bool))
    fitted = spreads.Spreads.fit(moments, np.full(300, 5), np.zeros(300, int))
    own = np.sqrt((moments.spread**2).mean(axis=1))
    error, own_error = (np.log(scale / truth).std() for scale in (fitted.scale, own))
    assert error < own_error * (1 if heterogeneity else 0.4)
    assert fitted.pooled.shape == pytest.approx(1, abs=0.2)  # two degrees of freedom


def test_few_curves_are_flagged_at_every_size_of_group():
    sizes = np.repeat([5, 20, 500], [400, 100, 4])
    group, rng = np.repeat(np.arange(len(sizes)), sizes), np.random.default_rng(0)
    level, scale = rng.normal(0, 30, (len(sizes), 1)), rng.lognormal(0, 0.7, (len(sizes), 1))
    sample, new = (
        xr.DataArray((level[group] + walks(6000, 16, k)) * scale[group], {"g": ("dim_0", group)})
        for k in (1, 2)
    )
    result = rhd_dask.analyze(sample, by="g", **QUICK)
    for found in (result, rhd_dask.score(result, new)):
        assert found.outlier.values.reshape(3, -1).mean(axis=1).max() <= 0.012


def test_chunks_and_batches_change_nothing(result, faulty):
    rng = np.random.default_rng(0)
    chunked = faulty.chunk({dim: uneven_chunks(n, rng) for dim, n in faulty.sizes.items()})
    with planned(block_rows=128, stripe_bytes=20_000):
        assert_same(rhd_dask.analyze(chunked.T, **DAYS), result, OF_PEERS)


def test_groups_may_lie_across_the_rows(result, faulty):
    by_date = xr.DataArray(days(faulty), dims=("meter", "day", "hour")).transpose("day", ...)
    with planned(block_rows=128):
        other = rhd_dask.analyze(by_date.chunk(day=7), along="hour", by="meter", **QUICK)
    assert {(3, 10), (5, 4), (8, 20)} <= {place[::-1] for place in flagged(other)}
    np.testing.assert_allclose(other.peer_mean[1:], result.peer_mean[1:])


def test_the_tasks_do_not_grow_with_the_groups():
    def n_tasks(n_groups):
        data = xr.DataArray(walks(2000), {"g": ("dim_0", np.arange(2000) % n_groups)}).chunk(500)
        with mock.patch.object(tasks, "_run", wraps=tasks._run) as run:
            rhd_dask.analyze(data, by="g", rule="none", n_components=3, **QUICK)
        return run.call_count

    assert 0 < n_tasks(400) <= n_tasks(2)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_stored_model_judges_its_sample_as_before(result, faulty, name, tmp_path, monkeypatch):
    rhd_dask.save_result(result, tmp_path / name)
    retune(monkeypatch)
    assert_same(rhd_dask.score(tmp_path / name, faulty), result, OF_PEERS)
    assert rhd_dask.outliers(tmp_path / name).reason[0] == rhd_dask.outliers(result).reason[0]


def test_a_result_may_be_sorted_along_its_points(result, faulty):
    scored = rhd_dask.score(result.isel(time_of_day=slice(None, None, -1)), faulty)
    np.testing.assert_allclose(scored.outlyingness, result.outlyingness, rtol=1e-4)


def test_new_curves_meet_their_own_group_or_else_all(result):
    new = fleet(seed=1)[[7, 2, 4, 6], :72].assign_coords(meter=["m7", "m2", "new", "odd"])
    new[1, day_of(1)] = 0
    new[3, day_of(2)] = 1e5
    scored = rhd_dask.score(result, new)
    assert flagged(scored) == {(1, 1), (3, 2)}
    assert scored.peer_name.values[scored.peer_group[:, 0]].tolist() == [
        *("meter=m7", "meter=m2", "all", "all")
    ]
    assert "6 curves are judged against all" in rhd_dask.summary(scored)
    assert rhd_dask.outliers(scored).set_index("meter").against.to_dict() == {
        "m2": "its group",
        "odd": "all curves",
    }
    alone = rhd_dask.score(result, new.sel(meter="m2"))
    np.testing.assert_array_equal(alone.outlyingness[0], scored.outlyingness[0, 1])


def test_a_curve_is_shown_in_the_datas_units_against_its_group(result, faulty):
    curve, key = days(faulty)[5, 4], {"meter": "m5", "date": "2024-01-05"}
    why, usual = rhd_dask.explain(result, key), np.delete(days(faulty)[5], 4, 0)
    assert (why.attrs["group"], why.curve.attrs["units"]) == ("meter=m5", "kWh")
    np.testing.assert_allclose(why.curve, curve, 1e-6)
    np.testing.assert_allclose(why.median_curve, usual.mean(axis=0))
    np.testing.assert_allclose(why.group_spread, usual.std(axis=0, ddof=1), 1e-6)
    assert why.attrs["size"] == pytest.approx(
        (curve - why.baseline)[why.extent].mean().item(), 1e-5
    )
    xr.testing.assert_allclose(rhd_dask.explain(result, key, curve=curve), why)
    xr.testing.assert_allclose(rhd_dask.explain(result, key, data=faulty), why)
    drawn = {line.get_label(): line.get_ydata() for line in plot.explanation(result, key).lines}
    np.testing.assert_allclose(drawn["mean of meter=m5"], usual.mean(axis=0))
    reasons = rhd_dask.outliers(result).set_index(["meter", "date"]).reason
    assert reasons["m3", "2024-01-11"].startswith("it is 0 throughout, against a mean of")


def test_several_labels_combine_and_tiny_groups_join_their_family():
    series = fleet(8, 25)  # four each of Monday to Thursday, and three of the other days
    result = rhd_dask.analyze(series, fold="day", by=["dayofweek", "meter"], **QUICK)
    names = result.peer_name.values[result.peer_group[2]]
    assert names[[0, 1, 6]].tolist() == [
        *("dayofweek=Mon, meter=m2", "dayofweek=Tue, meter=m2", "meter=m2")
    ]
    assert result.outlier.sum() <= 2 and result.attrs["n_against_all"] == 0


def test_curves_without_a_label_or_with_gaps(faulty):
    kinds = np.array([*"aabbc", None, "", *["d"] * 13], object)
    series = faulty.assign_coords(kind=("meter", kinds)).copy()
    series[4, 5::24] = np.nan  # every day of the group c has a gap
    series[:, 3::24] = np.nan
    result = rhd_dask.analyze(series, fold="day", by="kind", **QUICK)
    assert result.peer_name.values.tolist() == ["all", "kind=a", "kind=b", "kind=d"]
    assert (result.attrs["n_against_all"], result.attrs["n_has_gaps"]) == (60, 30)
    assert result.peer_mean.isnull().any("peer_set").values.nonzero()[0].tolist() == [3]
    assert_same(rhd_dask.score(result, series), result, OF_PEERS)


def test_a_meter_that_never_varies_is_ordinary_until_it_does(faulty):
    series = faulty.copy()
    series[0], series[1] = 0, 0.1
    series[1, day_of(7)] = faulty[1, day_of(7)]
    result = rhd_dask.analyze(series, **DAYS)
    assert {place for place in flagged(result) if place[0] < 2} == {(1, 7)}
    assert flagged(result) >= {(3, 10), (5, 4), (8, 20)}


def test_a_meter_that_was_dead_for_weeks_is_flagged_on_each_day():
    series = fleet(40)
    series[2, 24 * 18 :] = 0
    assert rhd_dask.analyze(series, **DAYS).outlier[0, 2].values.tolist() == [0] * 18 + [1] * 12


def test_a_noisy_meter_among_smooth_ones_is_not_strange_every_day():
    values = walks(1200, 24).cumsum(axis=1).reshape(40, 30, 24)
    values[7] = np.random.default_rng(0).normal(size=(30, 24))
    values[9, 3, 12] += 10
    data = xr.DataArray(values, dims=("meter", "day", "hour"))
    result = rhd_dask.analyze(data, along="hour", by="meter", **QUICK)
    assert result.outlier[0, 7].sum() <= 2 and result.outlier[0, 9, 3]


def test_one_dead_sensor_among_several_is_named():
    data = xr.Dataset({"a": fleet(), "b": 1e6 * fleet(seed=5)})
    data.b[2, day_of(3)] = data.b[2].mean()
    first = rhd_dask.outliers(rhd_dask.analyze(data, var=["a", "b"], **DAYS)).iloc[0]
    assert (first.meter, first.date.day, first.variable) == ("m2", 4, "b")
    assert "throughout" in first.reason


@pytest.mark.parametrize("gaps", ["omit", "estimate"])
def test_maps_by_month(gaps):
    maps = sst_grid(240)
    noise = np.random.default_rng(0).normal(size=maps.shape)
    maps = 0 * maps + noise + 20 * np.sin(maps.time.dt.month)
    maps[30] += 4
    maps[40, 1, 1] = maps[230, 1, 1] = np.nan
    result = rhd_dask.analyze(maps[:216], along=["lat", "lon"], by="month", gaps=gaps, **QUICK)
    assert result.outlyingness[0].argmax("time") == 30
    maps[220] += 4
    scored = rhd_dask.score(result, maps[216:])
    assert flagged(scored) == {(4,)} and scored.attrs["n_used"] == 24
    assert rhd_dask.explain(scored, data=maps).attrs["size"] == pytest.approx(4, abs=1)


def test_members_are_spread_over_the_weekdays():
    each = xr.DataArray(np.zeros(448), {"g": ("dim_0", np.zeros(448))}, "dim_0")
    members = Members.choose(Groups.of(each, Axes.of(each), ["g"]), 4, 64)
    rows = members.rows[64:]
    assert len({*rows}) == 64 and np.bincount(rows % 7).min() >= 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "house", "fold": "day"}, "no label of the curves.*meter, date, dayofweek"),
        ({"by": "time_of_day", "fold": "day"}, "no label of the curves"),
        ({"by": "dayofweek"}, "needs a date for each curve"),
        ({"by": "meter"}, "20 curves into 20 groups.*add fold day"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(rhd_dask.InputError, match=message):
        rhd_dask.analyze(fleet().chunk(), **options)


def test_new_curves_need_the_label():
    data = xr.DataArray(walks(60), {"g": ("dim_0", np.arange(60) % 3)})
    with pytest.raises(rhd_dask.InputError, match="by='g' is no label"):
        rhd_dask.score(rhd_dask.analyze(data, by="g", **QUICK), data.drop_vars("g"))


def test_departures_have_no_units_and_new_curves_need_the_samples(result, faulty):
    assert "units" not in result.example_curve.attrs and result.peer_mean.attrs["units"] == "kWh"
    with pytest.raises(rhd_dask.InputError, match="kWh"):
        rhd_dask.score(result, faulty.assign_attrs(units="Wh"))


def cycles(lengths, **labels):
    """A long table of cycles that idle, and then rise."""
    rng = np.random.default_rng(len(lengths))
    runs = [
        pd.DataFrame(
            {
                "run": k,
                **{name: values[k] for name, values in labels.items()},
                "second": np.arange(n),
                "torque": np.arange(20 - n, 20).clip(0) + rng.normal(0, 0.3, n),
            }
        )
        for k, n in enumerate(lengths)
    ]
    return pd.concat(runs, ignore_index=True)


def test_a_strange_length_is_a_named_reason(monkeypatch):
    lengths = np.random.default_rng(0).integers(55, 66, 150)
    lengths[9] = 150  # it is cut, and looks like any other
    result = rhd_dask.analyze(cycles(lengths), align="end", **QUICK)
    first = rhd_dask.outliers(result).iloc[0]
    assert (first.run, first.recorded_length) == ("9", 150)
    assert first.reason == f"its length is 150, against a usual {np.median(lengths):g}"
    retune(monkeypatch)
    scored = rhd_dask.score(result, cycles([60, 25]), id_columns="run")
    assert flagged(scored) == {(1,)} and rhd_dask.explain(scored).attrs["test"] == "length"


@pytest.mark.parametrize("usual", [6, 60])
def test_a_reading_more_or_less_is_no_strange_length(usual):
    rng = np.random.default_rng(0)
    lengths = usual + rng.choice([-1, 0, 1], 200, p=[0.12, 0.8, 0.08])
    lengths[9] = 2 * usual
    curves = [rng.normal(rng.normal(1, 0.1), 0.05, length) for length in lengths]
    found = rhd_dask.outliers(rhd_dask.analyze(curves, align="end", **QUICK))
    assert [*found.recorded_length[found.reason.str.contains("length")]] == [lengths[9]]


def test_a_length_is_strange_for_its_own_group():
    machine = np.arange(160) % 2
    lengths = np.random.default_rng(0).integers(38, 43, 160) * (1 + machine)
    lengths[4] = 80
    table = cycles(lengths, machine=np.array(["short", "long"])[machine])
    result = rhd_dask.analyze(table, align="end", by="machine", transform="derivative", **QUICK)
    why = rhd_dask.explain(result)
    assert (why.run, why.attrs["departs"]) == ("4", "its length is 80, against a usual 40")
    assert result.outlier.sum() <= 3


def test_a_fill_value_is_not_hidden(faulty):
    with pytest.warns(rhd_dask.DataWarning, match="-999, which is often a fill value"):
        rhd_dask.analyze(faulty.where(faulty > 0, -999), **DAYS)


@pytest.mark.filterwarnings("ignore:About .* stand apart")
def test_the_summary_notices_labels_weekdays_and_size(faulty, result):
    def advice(data, **options):
        text = rhd_dask.summary(rhd_dask.analyze(data, **QUICK, **options))
        return text.partition("Advice")[2]

    assert "add --by meter" in advice(faulty, fold="day")
    sizes = np.random.default_rng(0).lognormal(size=(500, 1))
    assert "--transform log" in advice(sizes * (20 + walks(500)))
    one = fleet(1, 70)[0]
    assert not advice(one, fold="day") and "Advice" not in rhd_dask.summary(result)
    assert "--by dayofweek" in advice(one * (1 + (one.time.dt.dayofweek > 4)), fold="day")
    labelled = xr.DataArray(walks(40), {"g": ("dim_0", np.arange(40) % 10)})
    assert not advice(labelled)


def test_the_export_names_each_curves_group(rhd, faulty):
    faulty.to_netcdf("in.nc")
    assert "20 by meter" in rhd("run", "in.nc", "-o", "out", "--fold", "day", "--by", "meter").out
    rhd("export", "out", "-o", "out.csv")
    table = pd.read_csv("out.csv")
    assert (table.peer_group == "meter=" + table.meter).all()


@pytest.mark.slow
def test_a_monitor_alerts_once_when_a_meter_dies(job):
    series = fleet(12, 36)
    series[4, 24 * 31 : 24 * 34] = series[4, day_of(35)] = 0
    job.configure(
        preparation={"fold": "day", "by": "meter"},
        method={**QUICK, "false_flag_rate": 0.0005},
        output={"mode": "monitor", "alert": True},
    )
    job.put("0.nc", series[:, : 24 * 30])
    job.run()
    for first, last, alerts in [(30, 31, 0), (31, 33, 1), (33, 34, 0), (34, 35, 0), (35, 36, 1)]:
        job.put(f"{first}.nc", series[:, 24 * first : 24 * last])
        said = job.run(status=3 if alerts else 0).err
        assert said.count("alert: meter=m4") == said.count("it is 0 throughout") == alerts
        assert job.result.sizes["date"] == last - first
    assert job.history.outlier.sel(meter="m4").values.tolist() == [[0, 1, 1, 1, 0, 1]]
