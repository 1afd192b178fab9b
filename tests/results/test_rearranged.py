"""Whatever xarray has done to a result gives the right answer or a clear error."""

import re
import shutil

import numpy as np
import pytest
import xarray as xr
from support import IRIS, OSTIA, ROOT, assert_same, sst_grid, walks

import rhd_dask
from rhd_dask import InputError, explain
from rhd_dask.results.examples import with_examples_found
from rhd_dask.view.report.page import render

CHANGES = {
    "sorted": lambda r: r.sortby("lat", ascending=False),
    "transposed": lambda r: r.transpose(),
    "rolled": lambda r: r.roll(lon=3, roll_coords=True),
    "one variable transposed": lambda r: r.assign(scores=r.scores.T, outlier=r.outlier.T),
    "points reversed": lambda r: r.isel(time=slice(None, None, -1)),
    "own labels sorted": lambda r: r.sortby(
        ["component", "outlier_test", "season", "quantile_level"], ascending=False
    ),
    "examples sorted": lambda r: r.sortby("example_index"),
    "chunked": lambda r: r.assign(r[["scores", "status"]].chunk(lat=8)).sortby(
        "lon", ascending=False
    ),
}


@pytest.fixture(scope="module")
def data():
    data = sst_grid(36, 20, 24)
    data[7, 3:5, 9] += 60, 50
    return data


@pytest.fixture(scope="module")
def result(data):
    return rhd_dask.analyze(data, anomalies=True, quantile_levels=[0.5, 0.95], n_directions=100)


@pytest.fixture(scope="module")
def explanations(result):
    """Pairs of a choice of curve and its explanation: the default, and the last example."""
    last = np.unravel_index(result.example_index.values[-1], result.status.shape)
    place = {"lat": result.lat.values[last[0]], "lon": result.lon.values[last[1]]}
    return [(which, explain(result, which)) for which in (None, place)]


def largest_departures(result):
    return re.findall(rb'"largest":"(.*?)"', render(result))[:5]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
def test_a_rearranged_result_gives_the_same_answers(result, data, explanations, change, tmp_path):
    changed = CHANGES[change](result)
    changed.compute().drop_encoding().to_netcdf(tmp_path / "by_xarray.nc")
    rhd_dask.save_result(changed, tmp_path / "by_us.zarr")
    stored = [rhd_dask.open_result(tmp_path / name) for name in ("by_xarray.nc", "by_us.zarr")]
    for own, (which, expected) in zip([changed, changed, *stored], explanations * 2, strict=True):
        found = explain(own, which).sortby("time")
        xr.testing.assert_allclose(found, expected)
        assert found.attrs["p_value"] == expected.attrs["p_value"]
    columns = ["name", "n_cells", "departs_at"]
    assert rhd_dask.regions(changed)[columns].equals(rhd_dask.regions(result)[columns])
    assert largest_departures(changed) == largest_departures(result)
    scored = rhd_dask.score(changed, data).sortby("quantile_level")
    scored = scored.sortby(["lat", "lon"])
    assert_same(scored, result, ["outlier"])
    # Summed in another order, a curve's scores may miss themselves by the last bit.
    assert abs(scored.depth - result.depth).max() * 460 <= 1.01 * (change == "points reversed")


def test_a_selection_is_explained_and_listed_but_not_reported(result):
    south, north = result.sel(lat=slice(None, 0)), result.sel(lat=slice(0, None))
    for part in (south, south.stack(cell=["lat", "lon"]), result.sel(lon=135)):
        xr.testing.assert_equal(explain(part).curve.variable, explain(result).curve.variable)
    assert "lat=-" not in explain(north).attrs["label"]
    assert (rhd_dask.outliers(south).lat < 0).all()
    with pytest.raises(InputError, match="a selection"):
        render(south)


@pytest.mark.parametrize(
    "change",
    [
        lambda r: r.where(r.lat > 0),
        lambda r: r.mean("lon", keep_attrs=True),
        lambda r: r.sel(component=1),
        lambda r: r.isel(lat=3, lon=9),
        lambda r: r.isel(time=slice(9)),
        lambda r: r.isel(component=slice(2)),
        lambda r: r.drop_vars("scores"),
        lambda r: r.expand_dims(run=2),
    ],
)
def test_what_is_no_result_any_more_is_refused(result, data, change):
    for function in (explain, rhd_dask.summary, lambda r: rhd_dask.score(r, data)):
        with pytest.raises(InputError):
            function(change(result))


def test_a_result_of_format_1_may_be_sorted_too(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/format-1.zip", tmp_path)
    result = rhd_dask.open_result(tmp_path / "bulk.nc")
    turned = result.isel({dim: slice(None, None, -1) for dim in result.status.dims})
    xr.testing.assert_identical(explain(turned), explain(result))


def test_longitudes_wrap_and_a_place_off_the_grid_is_refused():
    result = rhd_dask.analyze(OSTIA, box=(-90, 90, 265, 10), rule="paper", factor=3)
    label = explain(result, {"latitude": 2.2, "longitude": -90}).attrs["label"]
    assert label == "latitude=2.2222, longitude=270"
    assert explain(result, {"latitude": 0, "longitude": 359.9}).attrs["label"].endswith("=0")
    for latitude, longitude in [(60, 270), (5, 270), (0, 180), (0, 12), (np.nan, 0)]:
        with pytest.raises(InputError, match=r"off the grid|No single curve"):
            explain(result, {"latitude": latitude, "longitude": longitude})


def test_a_cell_of_a_curvilinear_grid_is_found_by_its_place():
    result = rhd_dask.analyze(IRIS / "NEMO", box=(0, 60, -80, 0), n_directions=50)
    why = explain(result, {"nav_lat": 30, "nav_lon": 320})
    latitude, longitude = (float(text.split("=")[1]) for text in why.attrs["label"].split(",")[2:])
    assert abs(latitude - 30) < 0.6 and abs(longitude + 40) < 0.6 and "curve" in why
    with pytest.raises(InputError, match="off the grid"):
        explain(result, {"nav_lat": -30, "nav_lon": 100})


def with_wild_value():
    curves = walks(400)
    curves[5, 7] = 1e9
    return curves


SAMPLES = {
    "variables": lambda: (
        xr.Dataset({"a": sst_grid(), "b": 1e6 * sst_grid(seed=1)}),
        {"var": "a,b"},
    ),
    "long curves": lambda: (walks(40, 1500).astype("f4"), {}),
    "equal curves": lambda: (np.repeat(walks(30), 9, axis=0), {}),
    "a wild value": lambda: (with_wild_value(), {}),
    "weights": lambda: (walks(50), {"weights": np.arange(12.0)}),
    "a large offset": lambda: (1e9 + walks(50), {}),
}


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.slow
def test_every_example_is_found_again(name):
    data, options = SAMPLES[name]()
    result = rhd_dask.analyze(data, factor=3, n_directions=50, **options)
    assert with_examples_found(result).example_index.equals(result.example_index)
    turned = result.isel({dim: slice(None, None, -1) for dim in result.status.dims})
    found = with_examples_found(turned)
    assert len({*found.example_index.values}) == result.sizes["example"]
    first = [r.scores[0].values.ravel()[r.example_index] for r in (found, result)]
    np.testing.assert_array_equal(*first)
