"""``transform``, against NumPy."""

import json

import numpy as np
import pytest
import xarray as xr
from support import assert_same, prepared, retune, sst_grid, uneven_chunks, walks

import rhd_dask
from rhd_dask.view.drawing import quantity_name

QUICK = {"rule": "none", "n_directions": 50}


def standardized(x, axis=-1):
    return (x - np.nanmean(x, axis, keepdims=True)) / np.nanstd(x, axis, keepdims=True)


def meters(n=6, days=20):
    values = np.exp(walks(n, 6 * days) / 4).round(1) * (walks(n, 6 * days, 1) > -8)
    time = xr.date_range("2020-01-06", periods=6 * days, freq="4h")
    coords = {"meter": np.arange(n), "time": time}
    return xr.DataArray(values, coords, name="energy", attrs={"units": "kWh"})


@pytest.mark.parametrize("is_lazy", [False, True])
def test_they_apply_in_the_order_given_on_an_uneven_grid(is_lazy):
    rng = np.random.default_rng(0)
    at, x = rng.uniform(1, 2, 12).cumsum()[::-1], np.exp(walks(30))
    data = xr.DataArray(x, {"nm": at}, ("sample", "nm"))
    if is_lazy:
        data = data.chunk({dim: uneven_chunks(size, rng) for dim, size in data.sizes.items()})
    for transform, expected in {
        "log": np.log(x),
        "log,derivative,standardize": standardized(np.gradient(np.log(x), at, axis=1)),
        "standardize,derivative": np.gradient(standardized(x), at, axis=1),
    }.items():
        np.testing.assert_allclose(prepared(data, transform=transform), expected, atol=1e-12)


def test_log_of_zeros_and_negative_values_is_stated_and_stored(monkeypatch):
    data = meters()
    data[0, 0] = -3
    result = rhd_dask.analyze(data, fold="day", transform="log", **QUICK)
    (floor,) = json.loads(result.attrs["log_floors_0"])
    assert 0.8 * np.quantile(data.values[data.values > 0], 0.01) < floor < 0.3
    assert f"{int((data == 0).sum())} zeros and 1 negative" in rhd_dask.summary(result)
    logs, x = prepared(data, transform="log").values, data.values
    np.testing.assert_array_equal(logs[x >= floor], np.log(x[x >= floor]))
    np.testing.assert_allclose(logs[x == 0], np.log(floor) - 1)
    assert logs[0, 0] == pytest.approx(2 * np.log(floor) - 2 - np.log(3))
    retune(monkeypatch)
    np.testing.assert_array_equal(rhd_dask.score(result, data[2:4]).scores, result.scores[:, 2:4])


def test_a_new_curve_of_zeros_is_judged_though_the_sample_had_none():
    result = rhd_dask.analyze(np.exp(walks(300) / 10), transform="log")
    scored = rhd_dask.score(result, np.zeros((1, 12)))
    assert scored.outlier.all() and "log is continued below" in rhd_dask.summary(scored)


def test_log_warns_of_what_it_would_hide_and_refuses_nothing_but_zeros():
    with pytest.warns(rhd_dask.DataWarning, match="are negative where log"):
        prepared(walks(30), transform="log")
    for transform in ("log", "standardize", "derivative"):
        with pytest.warns(rhd_dask.DataWarning, match="-999, which is often a fill value"):
            prepared(np.where(np.eye(30, 12), -999, np.exp(walks(30))), transform=transform)
    with pytest.raises(rhd_dask.InputError, match="no logarithm"):
        prepared(np.zeros((5, 4)), transform="log")


def test_anomalies_are_those_of_the_logarithms():
    data = sst_grid(48)
    expected = standardized(prepared(np.log(data), anomalies=True)[:, 3:].values)
    found = prepared(data.chunk(time=7), anomalies=True, transform="log,standardize")
    np.testing.assert_allclose(found[:, 3:], expected, atol=1e-9)


def test_constant_curves_and_gaps():
    x = walks(6)
    x[0], x[1, 5], x[:, 8] = 0.1, np.nan, np.nan
    found = prepared(x, transform="standardize").values
    assert not np.nan_to_num(found[0]).any()
    np.testing.assert_allclose(found[1:], standardized(x[1:]))
    slopes = prepared(x, transform="derivative").values
    np.testing.assert_array_equal(np.isnan(slopes), np.isnan(x))
    np.testing.assert_allclose(slopes[2:, :8], np.gradient(x[2:, :8], axis=1))
    line = np.outer([0.1, 0.7, 3], np.arange(12))
    assert not prepared(line, transform="derivative,standardize").any()


def test_each_variable_is_transformed_alone_and_keeps_its_floor():
    a, b = meters(40, 2), meters(40, 2)[::-1].assign_coords(meter=np.arange(40)) * 1000
    data = xr.Dataset({"b": b.assign_attrs(units="W"), "a": a})
    both = prepared(data.chunk(meter=7), {"var": "b,a"}, transform="log,standardize")
    for name in "ab":
        alone = prepared(data[name], transform="log,standardize")
        np.testing.assert_array_equal(both.sel(variable=name), alone)
    result = rhd_dask.analyze(data, var="b,a", transform="log,derivative", **QUICK)
    assert result.variable_units.values.tolist() == ["log(W) per day", "log(kWh) per day"]
    assert_same(rhd_dask.score(result, data, var="a,b"), result)


def test_maps_are_standardized_and_have_no_derivative():
    data = sst_grid()
    found = prepared(data.chunk(lon=3), {"along": "lat,lon"}, transform="standardize")
    np.testing.assert_allclose(found, standardized(data.values, (1, 2)))
    with pytest.raises(rhd_dask.InputError, match="one ordered axis"):
        prepared(data, {"along": "lat,lon"}, transform="derivative")


@pytest.mark.parametrize("gaps", ["omit", "estimate"])
def test_folded_series_in_any_chunks_are_scored_and_explained_alike(gaps, monkeypatch):
    data = meters(20) + 0.5
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.03).assign_attrs(units="kWh")
    options = {"fold": "day", "transform": "log,derivative,standardize", "gaps": gaps, **QUICK}
    result = rhd_dask.analyze(data, **options)
    assert_same(rhd_dask.analyze(data.chunk(meter=4, time=50), **options), result)
    retune(monkeypatch)
    assert_same(rhd_dask.score(result, data.chunk(time=33)), result)
    row = int(np.setdiff1d(np.flatnonzero(result.status == 0), result.example_index)[0])
    assert rhd_dask.explain(result, row, data=data).curve.std() == pytest.approx(1)


def test_units_follow_and_new_data_must_have_those_of_the_input(rhd):
    meters(30, 2).to_netcdf("a.nc")
    rhd("run", "a.nc", "-o", "out", "--transform", "log,derivative", "--rule", "none")
    result = rhd_dask.open_result("out")
    assert quantity_name(result) == "slope of log energy (log(kWh) per day)"
    assert_same(rhd_dask.score(result, "a.nc"), result)
    with pytest.raises(rhd_dask.InputError, match="'Wh', where 'kWh' is expected"):
        rhd_dask.score(result, meters(30, 2).assign_attrs(units="Wh"))
