"""Climate archives, read as they come."""

import fsspec
import numpy as np
import pytest
import xarray as xr
from support import IRIS, assert_same, shared, sst_grid

import rhd_dask
from rhd_dask import InputError

RANKING = ["depth", "depth_rank", "outlier", "status"]


def analyze(data, **options):
    return rhd_dask.analyze(data, **{"factor": 3, "n_directions": 200, **options})


def daily_files(folder, data, **settings):
    folder.mkdir(exist_ok=True)
    for k in range(data.sizes["time"]):  # names that sort against time
        data.isel(time=[k]).to_netcdf(folder / f"{99 - k}.nc", **settings)
    return folder


def test_the_tasmanian_cells(rhd):
    assert "12 used, 20 left out" in rhd("run", shared("data/oisst_2003_2004.nc"), "-o", "out").out


def test_one_day_makes_no_curve_and_a_folder_of_days_runs(rhd, tmp_path):
    path = shared("data/oisst_one_day.nc")
    for flags in ([], ["--var", "sst"]):
        assert "ne time step makes no curve" in rhd("run", path, "-o", "x", *flags, status=2).err
    (tmp_path / "days").mkdir()
    day = xr.load_dataset(path)
    for k in range(4):
        noise = np.random.default_rng(k).normal(size=day.sst.shape)
        later = day.assign_coords(time=day.time + np.timedelta64(k, "D"))
        later.assign(sst=later.sst.copy(data=later.sst.values + noise)).to_netcdf(f"days/{k}.nc")
    assert "sst, anom, err, ice" in rhd("run", "days", "-o", "x", status=2).err
    rhd("run", "days", "-o", "out", "--var", "sst")
    result = rhd_dask.open_result("out")
    assert result.depth.dims == ("quantile_level", "lat", "lon")
    assert result.depth.count() == day.sst.count()
    assert not {"scale_factor", "add_offset"} & {
        k for v in result.variables.values() for k in v.encoding
    }


def test_nemo_months_on_their_curvilinear_grid():
    files = sorted((IRIS / "NEMO").glob("*.nc"), reverse=True)
    cells = analyze(files)
    assert cells.depth.dims == ("quantile_level", "y", "x") and cells.nav_lat.dims == ("y", "x")
    assert cells.time_counter.dt.month.values.tolist() == [1, 2, 3]
    maps = analyze(str(IRIS / "NEMO/*.nc"), along=("y", "x"))
    # The tropics hold about two fifths of the ocean; the cells there are not two fifths.
    assert float(maps.weights.where(abs(maps.nav_lat) < 23.5).sum()) == pytest.approx(
        0.43, abs=0.02
    )
    box = analyze(files, region="nino34")
    inside = (abs(cells.nav_lat) <= 5) & (abs(cells.nav_lon + 145) <= 25) & (cells.status == 0)
    assert box.attrs["n_used"] == inside.sum()


def test_a_360_day_projection():
    result = analyze(IRIS / "A1B_north_america.nc")
    assert result.depth.shape == (1, 37, 49) and result.depth.notnull().all()
    np.testing.assert_allclose(result.weights, 1 / 240)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4", 2, 3])
@pytest.mark.parametrize("remote", [False, True])
def test_every_format_gives_the_same_result(tmp_path, form, remote):
    data, path = sst_grid(), tmp_path / "in"
    stored = data.transpose("lon", "time", "lat")
    if isinstance(form, int):
        stored.chunk(time=1, lon=3).to_zarr(path, zarr_format=form, consolidated=False)
    else:
        stored.to_netcdf(path, format=form)
    url = f"memory://{tmp_path.name}/in"
    fsspec.filesystem("memory").put(str(path), url, recursive=True)
    assert_same(analyze(url if remote else path), analyze(data), RANKING)


def test_files_in_any_order_with_jitter_and_their_own_packing(tmp_path):
    data = sst_grid(8).expand_dims(zlev=[0.0], axis=1)
    decoded = []
    for k in range(8):
        day = data.isel(time=[k]).assign_coords(lat=data.lat + 1e-6 * k).to_dataset()
        day["time_bnds"] = ("time", "nv"), [[0, 1]]
        packing = {
            "dtype": "int16",
            "scale_factor": 0.01 / (k + 1),
            "add_offset": 290 - k,
            "_FillValue": -32768,
        }
        flipped = day.isel(lat=slice(None, None, -1 if k % 2 else 1))
        flipped.to_netcdf(tmp_path / f"{k}.nc", encoding={"sst": packing})
        decoded.append(xr.load_dataset(tmp_path / f"{k}.nc").sst.sortby("lat").values[0, 0])
    result = analyze([tmp_path / f"{k}.nc" for k in (0, 7, 3, 1, 2, 6, 5, 4)])
    assert_same(result, analyze(sst_grid(8).copy(data=decoded)))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda day, path: day.to_netcdf(path.with_name("again.nc")),
            "2000-03-01 is repeated, in .*97.nc and in .*again",
        ),
        (lambda day, path: path.write_bytes(b""), "97.nc is empty"),
        (lambda day, path: path.write_bytes(path.read_bytes()[:-8]), "97.nc cannot be read"),
        (lambda day, path: path.write_bytes(path.read_bytes()[:60]), "97.nc cannot be read"),
        (
            lambda day, path: day.assign_coords(lat=day.lat + 2).to_netcdf(path),
            "97.nc lies on another grid",
        ),
        (lambda day, path: day[:, 1:].to_netcdf(path), "97.nc lies on another grid"),
        (lambda day, path: day.assign_attrs(units="degC").to_netcdf(path), "97.nc: the units"),
        (lambda day, path: day.rename("tos").to_netcdf(path), "97.nc has no variable 'sst'"),
        (
            lambda day, path: day.assign_coords(
                time=xr.date_range("2000-02-15", periods=1, calendar="noleap")
            ).to_netcdf(path),
            "97.nc gives time as dates of the noleap",
        ),
    ],
)
@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4"])
def test_the_bad_file_is_named(tmp_path, spoil, message, form):
    data = sst_grid(4)
    daily_files(tmp_path, data, format=form, unlimited_dims=["time"])
    spoil(data.isel(time=[2]), tmp_path / "97.nc")
    with pytest.raises(InputError, match=message):
        analyze(tmp_path)


def test_a_damaged_chunk_is_named(tmp_path):
    sst_grid().chunk(time=6).to_zarr(tmp_path / "in.zarr", zarr_format=2)
    (tmp_path / "in.zarr/sst/2.0.0").write_bytes(b"no chunk at all, just some text")
    with pytest.raises(InputError, match=r"in\.zarr cannot be read"):
        analyze(tmp_path / "in.zarr")


def test_files_with_a_scalar_time_and_batches_of_curves(tmp_path):
    data = sst_grid(5)
    stations = data.isel(lat=0, drop=True).rename(lon="id").assign_coords(id=list("abcdefgh"))
    for k in range(5):
        data[k].to_netcdf(tmp_path / f"day{k}.nc")
        stations[:, 2 * k : 2 * k + 2].to_netcdf(tmp_path / f"batch{k}.nc")
    assert_same(analyze(tmp_path / "day*.nc"), analyze(data))
    assert_same(analyze(tmp_path / "batch[0-3].nc"), analyze(stations))


@pytest.mark.parametrize("offset", [0, 0.5])
def test_months_since(tmp_path, offset):
    data = sst_grid()
    raw = data.assign_coords(
        time=(
            "time",
            480 + offset + np.arange(24),
            {"units": "months since 1960-01-01", "calendar": "360"},
        )
    )
    raw.to_netcdf(tmp_path / "in.nc")
    assert_same(analyze(tmp_path / "in.nc", fold="year"), analyze(data, fold="year"))


def test_a_cell_area_variable_weighs_the_maps(tmp_path):
    data = sst_grid().assign_attrs(cell_measures="area: areacello")
    area = xr.DataArray(np.arange(1.0, 49).reshape(6, 8), dims=("lat", "lon"))
    xr.Dataset({"sst": data, "areacello": area}).to_netcdf(tmp_path / "in.nc")
    expected = area * data[0].notnull()
    np.testing.assert_allclose(
        analyze(tmp_path / "in.nc", along="lat,lon").weights, expected / expected.sum()
    )


def test_plain_arrays_on_disk(tmp_path):
    import zarr

    curves = np.random.default_rng(0).normal(size=(30, 9))
    np.save(tmp_path / "a.npy", curves)
    zarr.save_array(tmp_path / "a.zarr", curves)
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    assert_same(analyze(tmp_path / "a.npy"), analyze(curves))
    assert_same(analyze(tmp_path / "a.zarr"), analyze(curves))
    with pytest.raises(InputError, match="plain numbers"):
        analyze(tmp_path / "objects.npy")


def test_several_variables_make_one_curve_whatever_their_units():
    both = xr.Dataset({"sst": sst_grid(), "wind": sst_grid(seed=1).assign_attrs(units="m/s")})
    result = analyze(both, var=["sst", "wind"], rule="bulk")
    assert result.mean_curve.dims == ("variable", "time")
    other = analyze(both.assign(wind=both.wind * 1e6 + 5), var=["sst", "wind"], rule="bulk")
    assert_same(other, result, RANKING)
    np.testing.assert_allclose(other.outlyingness, result.outlyingness, rtol=1e-6)
    variance = both.to_dataarray().var(["lat", "lon"], ddof=1)
    np.testing.assert_allclose((variance * result.weights).sum("time"), [0.5, 0.5])
    assert_same(rhd_dask.score(result, both), result)
    with pytest.raises(InputError, match="The new wind: the units"):
        rhd_dask.score(result, both.assign(wind=both.wind.assign_attrs(units="knots")))


def test_a_result_as_netcdf(rhd):
    sst_grid(48).to_netcdf("in.nc")
    flags = ["--fold", "year", "--anomalies", "--rule", "bulk"]
    for output in ("a.nc", "a.nc", "a.zarr"):
        rhd("run", "in.nc", "-o", output, "--overwrite", *flags)
    result = rhd_dask.open_result("a.nc")
    xr.testing.assert_equal(result, rhd_dask.open_result("a.zarr"))
    assert (
        result.attrs["Conventions"].startswith("CF")
        and result.lat.attrs["units"] == "degrees_north"
    )
    assert all("long_name" in variable.attrs for variable in result.data_vars.values())
    rhd("score", "a.nc", "in.nc", "-o", "b.nc")
    assert_same(rhd_dask.open_result("b.nc"), result)
    assert "overlaps" in rhd("run", "*n.nc", "-o", "again.nc", status=2).err


def test_ingest_turns_days_into_whole_curves(rhd, tmp_path):
    data = sst_grid(6)
    rhd("ingest", daily_files(tmp_path / "days", data), "-o", "curves.zarr")
    stored = xr.open_zarr("curves.zarr").sst
    assert stored.chunksizes["time"] == (6,) and stored.attrs["units"] == "K"
    assert_same(analyze("curves.zarr"), analyze(data))
