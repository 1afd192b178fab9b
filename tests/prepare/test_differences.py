"""``minus``: two versions of an archive, against NumPy and as users store them."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from support import assert_same, planned, prepared, shared, sst_grid, walks

import rhd_dask
from rhd_dask import DataWarning, InputError

QUICK = {"n_directions": 20, "rule": "none"}
MAPS = {"along": ["lat", "lon"]}
IDENTICAL, DIFFERS, ONLY_FIRST, ONLY_SECOND = range(4)


def compare(new, old, **options):
    return rhd_dask.analyze(new, minus=old, **{**QUICK, **options})


def differing(result):
    return np.flatnonzero(result.compared_status == DIFFERS).tolist()


def packed(path, data, scale, offset=0.0):
    packing = {"scale_factor": np.float32(scale), "add_offset": np.float32(offset)}
    data.to_netcdf(path, encoding={data.name: {"dtype": "int16", "_FillValue": -32768, **packing}})
    return path


@pytest.fixture
def old():
    return sst_grid(20, freq="D").round(2)


@pytest.fixture
def new(old):
    """Four cells on both sides of Greenwich are 0.5 warmer from 6 to 8 January."""
    new = old.copy()
    new[5:8, 1:3, [0, 7]] += 0.5
    return new


@pytest.mark.parametrize("chunked", [False, True])
def test_every_figure_is_that_of_numpy(old, chunked):
    rng = np.random.default_rng(0)
    new = old + rng.normal(size=old.shape) * (rng.random(old.shape) < 0.3)
    new[9:12] = old[9:12]
    new[4, 0, 0] = old[5, 1, 1] = old[5, 2, 1] = np.nan
    first, second = new[:-3], old[2:]
    with planned(stripe_bytes=2000):
        pair = (first.chunk(time=1), second.chunk(lat=2)) if chunked else (first, second)
        result = compare(*pair)

    one, other = first.values[2:], second.values[:-3]
    changes = np.ma.masked_equal(np.ma.masked_invalid(one - other), 0)
    maps = {
        "difference_count": changes.count((1, 2)),
        "common_count": np.isfinite(one - other).sum((1, 2)),
        "only_first_count": (np.isfinite(one) & np.isnan(other)).sum((1, 2)),
        "only_second_count": (np.isnan(one) & np.isfinite(other)).sum((1, 2)),
        "difference_mean": changes.mean((1, 2)),
        "difference_rms": (changes**2).mean((1, 2)) ** 0.5,
        "difference_min": changes.min((1, 2)),
        "difference_max": changes.max((1, 2)),
    }
    for name, expected in maps.items():
        np.testing.assert_allclose(result[name][2:-3], np.ma.filled(expected, 0), err_msg=name)
    in_both = [DIFFERS] * 7 + [IDENTICAL] * 3 + [DIFFERS] * 5
    assert [*result.compared_status.values] == [ONLY_FIRST] * 2 + in_both + [ONLY_SECOND] * 3
    np.testing.assert_array_equal(result.compared_time, old.time)
    counts = changes.count(0) + (np.isnan(one) != np.isnan(other)).sum(0)
    np.testing.assert_array_equal(result.cell_difference_count, counts)
    land = 0 * old.values[0]
    np.testing.assert_allclose(result.cell_difference_mean, changes.mean(0).filled(0) + land)
    np.testing.assert_allclose(
        abs(result.cell_difference_peak), abs(changes).max(0).filled(0) + land
    )
    assert_same(result, rhd_dask.analyze(first - second, **QUICK), ["depth", "status", "scores"])


def test_the_summary_says_when_where_and_by_how_much(new, old):
    new[12, 4, 4] = np.nan
    lines = [line[12:] for line in rhd_dask.summary(compare(new[1:], old)).splitlines()]
    assert lines[:6] == [
        "the input minus an array: 4 of the 19 times in both differ",
        "  2000-01-06 to 2000-01-08 (3 times): 4 of 42 cells by +0.5 K; "
        "from 30°S, 45°W to 10°S, 0°E",
        "  2000-01-13: 1 cell missing in the input; at 30°N, 180°W",
        "the largest difference is +0.5 K, at 2000-01-06, 30°S, 0°E",
        "identical at 15 times: 2000-01-02 to 2000-01-05, 2000-01-09 to 2000-01-12, "
        "2000-01-14 to 2000-01-20",
        "only minus has 1 time: 2000-01-01",
    ]


FORMS = {
    "Celsius": lambda x: (x - 273.15).assign_attrs(units="degC"),
    "float32": lambda x: x.astype("float32"),
    "flipped latitude": lambda x: x.isel(lat=slice(None, None, -1)),
    "signed longitudes": lambda x: x.assign_coords(lon=(x.lon + 180) % 360 - 180).sortby("lon"),
    "other names": lambda x: x.rename(lat="latitude", lon="longitude", time="t").rename("tos"),
    "transposed, backwards": lambda x: x[::-1].T,
    "noon": lambda x: x.assign_coords(time=x.time + np.timedelta64(12, "h")),
    "noleap": lambda x: x.convert_calendar("noleap"),
    "a level": lambda x: x.expand_dims(zlev=[0.0], axis=1),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_second_input_changes_nothing(form, new, old):
    found = prepared(new, {"minus": FORMS[form](old)})
    np.testing.assert_allclose(found, (new - old).transpose(*found.dims), atol=1e-4)
    assert np.count_nonzero(found.fillna(0)) == 12


@pytest.mark.parametrize(("scale", "offset"), [(0.01, 0), (0.001, 17.3), (0.0037, 20)])
def test_other_packing_is_no_change_and_hides_none_of_one_step(scale, offset, old, tmp_path):
    new = old.copy()
    new[3, 0, 0] += 0.01
    first = packed(tmp_path / "new.nc", new, 0.01, 273.15)
    second = packed(tmp_path / "old.nc", FORMS["Celsius"](old), scale, offset)
    assert compare(first, second).difference_count.values.tolist() == [0] * 3 + [1] + [0] * 16


def test_values_that_are_stored_alike_must_agree_to_the_last_bit(old):
    new = old.copy()
    new[3, 0, 0] = np.nextafter(new.values[3, 0, 0], 0)
    assert differing(compare(new, old)) == [3]


def test_months_are_matched_whatever_their_stamps():
    old = sst_grid(6)
    new = old.assign_coords(time=old.time + np.timedelta64(14, "D"))
    assert (compare(new, old).compared_status == IDENTICAL).all()


def test_a_curvilinear_grid_and_plain_arrays(new, old):
    def curved(data):
        lat, lon = xr.broadcast(data.lat, data.lon)
        coords = {"lat": (("y", "x"), lat.values), "lon": (("y", "x"), (lon + lat / 9).values)}
        return xr.DataArray(data.values, {"time": data.time, **coords}, ("time", "y", "x"))

    assert differing(compare(curved(new), curved(old))) == [5, 6, 7]
    with pytest.raises(InputError, match="another grid"):
        compare(curved(new), curved(old)[:, ::-1])
    assert differing(compare(walks(9) + np.eye(9, 12, 10), walks(9))) == [10, 11]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda new, old: (old, old), "no two values differ"),
        (lambda new, old: (old + 0.2, old), "all values differ by the same amount"),
        (lambda new, old: (new[6], old[6]), "fewer than 3 curves"),
        (lambda new, old: (new[:7].chunk(), old[6:]), "fewer than 3 curves"),
    ],
)
def test_differences_without_an_order_are_still_told(change, reason, new, old, tmp_path):
    result = compare(*change(new, old))
    rhd_dask.save_result(result, tmp_path / "r.nc")
    text = rhd_dask.summary(tmp_path / "r.nc")
    assert text == rhd_dask.summary(result) and f"nothing was ranked, as {reason}" in text
    with pytest.raises(InputError, match=f"ranks no curves: {reason}"):
        rhd_dask.outliers(result)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[:, ::2], "another grid"),
        (lambda x: x.assign_coords(lon=x.lon + 5), "another grid: lon runs from 5"),
        (lambda x: x.expand_dims(member=2), "another grid"),
        (lambda x: x.assign_attrs(units="degF"), "Only kelvin and Celsius"),
        (lambda x: x.assign_coords(time=x.time + np.timedelta64(99, "D")), "no time in common"),
        (lambda x: x[[0, 1, 1, 2]], "more than once"),
        (lambda x: x.assign_coords(time=np.arange(20)), "Convert one"),
        (lambda x: sst_grid(20, freq="6h"), "Average the finer input"),
        (lambda x: 273.15, "should be an input"),
        (lambda x: "absent/*.nc", "minus: "),
    ],
)
def test_what_cannot_be_compared_is_refused(change, message, new, old):
    with pytest.raises(InputError, match=message):
        compare(new, change(old))


def test_a_unit_that_outlived_a_conversion_gets_a_warning(new, old):
    with pytest.warns(DataWarning, match="as kelvin and Celsius do"):
        compare(new, (old - 273.15).assign_attrs(units="K"))


def test_both_inputs_are_selected_and_the_differences_are_prepared(new, old):
    old[0, 1, 0] = -999
    options = {"box": (-40, 0, -50, 50), "time_range": ",2000-01-10", "detrend": True}
    expected = prepared(new - old.where(old > 0), **options)
    xr.testing.assert_allclose(prepared(new, {"minus": old}, fill_values=-999, **options), expected)


@pytest.mark.slow
def test_new_differences_are_scored_and_none_is_suspect():
    old = sst_grid(120, freq="D")
    new = old + 0.1 * np.random.default_rng(1).normal(size=old.shape)
    result = compare(new, old, rule="bulk", **MAPS)
    scored = rhd_dask.score(result, new[:5, ::-1], minus=old)
    assert_same(scored, result.isel(time=slice(5)), ["depth", "outlier"])
    assert scored.cell_difference_peak.sel(lat=-50, lon=0) == pytest.approx(
        max((new - old).values[:5, 0, 0], key=abs)
    )
    assert "suspect" not in result
    with pytest.raises(InputError, match="needs a second input"):
        rhd_dask.score(result, new)
    with pytest.raises(InputError, match="holds values, not differences"):
        rhd_dask.score(rhd_dask.analyze(old, **QUICK), new, minus=old)


@pytest.mark.slow
def test_the_command_compares_daily_files_and_spares_them(rhd, new, old, tmp_path):
    for name, data in (("new", new[4:8]), ("old", FORMS["noon"](old)[3:7])):
        (tmp_path / name).mkdir()
        for k, day in enumerate(data):
            day.to_netcdf(tmp_path / name / f"{k}.nc")
    command = "run", "new/*.nc", "--minus", "old", "--rule", "none", "-o"
    assert "2 of the 3 times in both differ" in rhd(*command, "r.zarr").out
    assert json.loads(rhd_dask.open_result("r.zarr").attrs["minus"]) == [str(tmp_path / "old")]
    assert "overlaps the input" in rhd(*command, "old/r.zarr", status=2).err
    assert "Leave --minus out" in rhd("ingest", *command[1:4], "-o", "i.zarr", status=2).err


@pytest.mark.slow
def test_a_job_runs_again_when_the_second_input_changes(job, new, old):
    job.put("sst.nc", new)
    new.to_netcdf("old.nc")
    job.configure(input={"minus": "old.nc"})
    assert "identical at all 20 times" in job.run().out
    assert "unchanged" in job.run().out
    old.to_netcdf("old.nc")
    assert "3 of the 20 times in both differ" in job.run().out
    assert "a monitor cannot" in job.run("--mode", "monitor", status=2).err


@pytest.mark.slow
def test_92_changed_days_of_real_sst(tmp_path):
    old = xr.open_dataset(shared("data/oisst_tasman.nc")).sst.sel(time=slice("2012", "2014")).load()
    new = old.copy()
    new.loc["2013-06":"2013-08", -42:-40, 150:153] += 0.3
    kelvin = FORMS["noon"]((old + 273.15).assign_attrs(units="K")[:, ::-1])
    paths = packed(tmp_path / "a.nc", new, 0.01), packed(tmp_path / "b.nc", kelvin, 0.001, 298.15)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        result = rhd_dask.analyze(paths[0], minus=paths[1], **MAPS)
    assert differing(result) == np.flatnonzero((abs(new - old) > 0).any(["lat", "lon"])).tolist()
    text = "2013-06-01 to 2013-08-31 (92 times): 96 of 941 cells by +0.3 degC"
    assert text in rhd_dask.summary(result)
    rhd_dask.write_report(result, tmp_path / "r.html")
    assert text in (tmp_path / "r.html").read_text()
    for day in result.time.values[[3, 530]]:  # one of them, at least, is read again
        expected = (new - old).sel(time=day)
        np.testing.assert_allclose(
            rhd_dask.explain(result, {"time": day}).curve, expected, atol=1e-4
        )


def test_a_change_in_one_year_is_no_event_in_the_others():
    old = sst_grid(1096, freq="D")
    new = old.copy()
    new[400:492, :2] += 0.3
    result = compare(new, old, **MAPS)
    (event,) = rhd_dask.events(result).itertuples()
    assert (event.start, event.n_times) == (old.indexes["time"][400], 92)
    assert "Events" not in rhd_dask.summary(result)
