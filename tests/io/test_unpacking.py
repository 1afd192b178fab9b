"""Compressed inputs, archives, their limits, and formats that are only named."""

import bz2
import gc
import gzip
import lzma
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr
from support import opened, sst_grid

from rhd_dask import DataWarning, InputError, analyze
from rhd_dask.io import reading, unpacking


@pytest.fixture
def halves(tmp_path):
    for k in (0, 1):
        sst_grid()[12 * k : 12 * k + 12].to_netcdf(tmp_path / f"half{k}.nc")
    return [tmp_path / f"half{k}.nc" for k in (0, 1)]


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_netcdf(read, halves, module):
    found = read(module.compress(halves[0].read_bytes()), "download")
    xr.testing.assert_equal(found, sst_grid()[:12])


def test_a_folder_holds_gzipped_files_unless_they_are_unpacked_too(tmp_path, halves):
    for half in halves:
        half.with_suffix(".nc.gz").write_bytes(gzip.compress(half.read_bytes()))
    halves[1].unlink()
    xr.testing.assert_equal(opened(tmp_path).compute(), sst_grid())


def test_a_zip_of_grids(tmp_path, halves, monkeypatch):
    members = {half.name: half.read_bytes() for half in halves} | {"README": "text"}
    path = zipped(tmp_path / "download.nc", members)
    xr.testing.assert_equal(opened(path), sst_grid())
    xr.testing.assert_equal(opened(f"zip://half1.nc::{path}"), sst_grid()[12:])
    held = analyze(path, factor=3)
    monkeypatch.setattr(reading, "_HELD_BYTES", 0)
    gc.collect()
    xr.testing.assert_equal(analyze(path, factor=3).depth, held.depth)


def test_a_zipped_zarr_store(tmp_path):
    sst_grid().to_zarr(tmp_path / "in.zarr", zarr_format=2)
    path = shutil.make_archive(tmp_path / "store", "zip", tmp_path / "in.zarr")
    xr.testing.assert_equal(opened(path), sst_grid())


def test_a_zip_of_tables_is_read_whole_or_asked_about(tmp_path):
    members = {"a.csv": "id,1,2\na,1,2\nb,3,4\n", "b.csv": "id,1,2\nc,5,6\nd,7,8\n"}
    assert opened(zipped(tmp_path / "in.zip", members)).id.values.tolist() == [*"abcd"]
    path = zipped(tmp_path / "in.zip", members | {"codes.csv": "id,name\na,Ann\n"})
    with pytest.raises(InputError, match=r"--member.*a\.csv, b\.csv, codes\.csv"):
        opened(path)
    np.testing.assert_array_equal(opened(path, member="b.csv"), [[5, 6], [7, 8]])


def test_an_error_names_the_member_and_no_scratch_file(tmp_path, halves):
    path = zipped(tmp_path / "in.zip", {"sub/cut.nc": halves[0].read_bytes()[:900]})
    with pytest.raises(InputError, match=r"in\.zip/sub/cut\.nc cannot be read") as error:
        opened(path)
    assert "scratch" not in str(error.value)


def test_a_member_cannot_leave_the_scratch_folder(tmp_path):
    target = tmp_path / "escaped.csv"
    path = zipped(tmp_path / "in.zip", {"../" * 9 + str(target): "id,1,2\na,1,2\nb,3,4\n"})
    assert opened(path).shape == (2, 2) and not target.exists()


def test_what_unpacks_to_a_huge_size_is_refused(read, tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "ANY_RATIO_BYTES", 2**16)
    zeros = b"0" * 2**22
    for name in ("t.csv", "xl/workbook.xml"):
        with pytest.raises(InputError, match="200 times its size"):
            opened(zipped(tmp_path / "in.zip", {name: zeros}))
    with pytest.raises(InputError, match="200 times its size"):
        read(gzip.compress(zeros))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(bytes(range(256)) * 9)[:-20], "cannot be unpacked.*truncated"),
        (b"PK\3\4" + bytes(50), "cannot be unpacked.*truncated"),
        (gzip.compress(gzip.compress(b"id,1,2\n")), "inside an archive"),
        (b"GRIB\0\0\0\2", "backend cfgrib"),
        (b"\x0e\3\x13\1", "HDF4.*h4tonccf"),
        (b"\xd0\xcf\x11\xe0", r"Save it as \.xlsx"),
        (b"x" * 257 + b"ustar\0", "tar -xf"),
    ],
    ids=range(7),
)
def test_what_is_not_read_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, "input")


@pytest.mark.parametrize(
    ("name", "value"), [("member", "r1"), ("sheet", "Data"), ("group", "ocean"), ("rows", (2, 5))]
)
def test_a_choice_for_another_kind_of_file_gets_a_warning(tmp_path, name, value):
    np.save(tmp_path / "curves.npy", np.arange(60.0).reshape(10, 6))
    with pytest.warns(DataWarning, match=f"--{name} has no effect.*--select"):
        assert opened(tmp_path / "curves.npy", **{name: value}).shape == (10, 6)
