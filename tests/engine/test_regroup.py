"""The packed copy of an input: every value comes back, in little room."""

import collections
import gc
import os
import shutil
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PER_CURVE, assert_same, planned, sst_grid, uneven_chunks, walks

import rhd_dask
from rhd_dask.engine import regroup, resources, tasks
from rhd_dask.engine.records import Packing
from rhd_dask.engine.view import RowView, Storage
from rhd_dask.io.grids import stored
from rhd_dask.model import labelling

HUNDREDTHS = Packing(float(np.float32(0.01)), 0.0, -(2**15), 2**15 - 999)
KELVIN = Packing(0.001, 273.15, 0, 2**16 - 1)


@pytest.fixture
def scratch(tmp_path):
    with dask.config.set(temporary_directory=str(tmp_path / "scratch")):
        yield lambda: list(tmp_path.glob("scratch/**/*.records"))


def decoded(codes, packing, dtype):
    return codes.astype(dtype) * dtype(packing.scale) + dtype(packing.offset)


def values_of(kind, shape, dtype, rng):
    """With land, ice and gaps. Returns them and the packings that are claimed for them."""
    values = decoded(rng.integers(-(2**15), 2**15, shape), HUNDREDTHS, dtype)
    if kind == "per step":
        values[..., ::3] = decoded(rng.integers(0, 2**16, shape), KELVIN, dtype)[..., ::3]
    elif kind in ("floats", "wrong packing"):
        values[rng.random(shape) < 0.3] = rng.choice([np.pi, np.inf, -np.inf, 1e30])
    elif kind == "the fill value's number":
        values.flat[::7] = decoded(np.array(-999), HUNDREDTHS, dtype)
    values[0], values[-1, :3], values[rng.random(shape) < 0.02] = (
        np.nan,
        values[1, 0].flat[0],
        np.nan,
    )
    return values, () if kind == "floats" else (HUNDREDTHS, KELVIN)


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), n_row_axes=st.integers(1, 2), in_files=st.booleans())
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "kind", ["packed", "per step", "floats", "wrong packing", "the fill value's number"]
)
def test_every_value_comes_back(kind, dtype, seed, n_row_axes, in_files):
    rng = np.random.default_rng(seed)
    shape = rng.integers(4, 12), rng.integers(3, 12), rng.integers(1, 40)
    values, packings = values_of(kind, shape, dtype, rng)
    array = da.from_array(values, [uneven_chunks(size, rng, 4) for size in shape])
    view = RowView(array, n_row_axes, values.nbytes // 9, storage=Storage(packings, read_once=True))
    with (
        tasks.run_context(0),
        mock.patch.object(regroup, "workers_share_scratch", lambda: in_files),
        mock.patch.object(regroup, "_MOST_WAYS", 3),
    ):
        found = view.stripes.to_array(values.shape, n_row_axes, 1000).compute(scheduler="sync")
    assert found.dtype == dtype
    np.testing.assert_array_equal(found, values)


@pytest.mark.parametrize(("chunks", "reads"), [((500, 40), 3), ((9000, 1), 1)])
def test_reads_per_chunk(chunks, reads, tmp_path):
    seen = collections.Counter()

    def read(chunk, block_id):
        seen[block_id] += 1
        return chunk

    curves = walks(9000, 40)
    lazy = da.from_array(curves, chunks).map_blocks(read, meta=curves[:0, :0])
    with planned(stripe_bytes=200_000), dask.config.set(temporary_directory=str(tmp_path)):
        rhd_dask.analyze(lazy, n_directions=20)
    assert set(seen.values()) == {reads}
    gc.collect()
    assert not list(tmp_path.rglob("*.records"))


def test_long_rows_come_back_band_by_band():
    """Runs of land, ice and sea begin and end inside the bands of 8 rows, and across them."""
    rng = np.random.default_rng(0)
    values = decoded(rng.integers(-900, 900, (70, 9000)), HUNDREDTHS, np.float32)
    values[5:19], values[24:32], values[45, :4000] = np.nan, values[0, 0], np.nan
    array = da.from_array(values, (70, (3, 13, 4000, 4984)))
    view = RowView(array, 1, 2**20, storage=Storage((HUNDREDTHS,), read_once=True))
    with tasks.run_context(0):
        found = view.stripes.to_array(values.shape, 1, 2**20).compute(scheduler="sync")
    assert view.striping
    np.testing.assert_array_equal(found, values)


def test_the_exchange_between_machines_grows_gently_and_holds_little():
    def graph(n):
        holders = [
            regroup.LazyRecords(tasks.task(dict), dict.fromkeys(range(n), 100 / n))
            for _ in range(n)
        ]
        return tasks.graph_of(regroup.exchange(holders, range(n), 100))

    large = graph(256)
    assert len(large) < 40 * 256 and len(large) < 10 * len(graph(64))
    assert max(len(entry.dependencies) for entry in large.values()) <= 17


def packed_archive(folder, n_days=64):
    """Returns the bytes of the packed sea cells."""
    data = sst_grid(n_days, 40, 60, freq="D")
    data[:, :, :20], data[:, :3, 20:] = np.nan, 271.35
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 290.0, "_FillValue": -32768}
    folder.mkdir()
    for k in range(0, n_days, 8):
        data[k : k + 8].to_netcdf(folder / f"{k:02}.nc", encoding={"sst": packing})
    return 2 * int(data.count())


@pytest.mark.parametrize("options", [{}, {"along": "lat,lon", "detrend": True}, {"monthly": True}])
@pytest.mark.parametrize("opened", [False, True])
def test_one_copy_no_larger_than_the_packed_sea_serves_every_pass(
    options, opened, tmp_path, scratch, monkeypatch
):
    sea_bytes = packed_archive(tmp_path / "in")
    monkeypatch.setattr(resources, "MOST_STRIPE_BYTES", 150_000)
    sizes, save = collections.Counter(), regroup._save

    def measured(chunks, regions, striping, path):
        offsets = save(chunks, regions, striping, path)
        sizes[path] = os.path.getsize(path)
        return offsets

    monkeypatch.setattr(regroup, "_save", measured)
    with xr.open_mfdataset(tmp_path.glob("in/*.nc")) as dataset:
        result = rhd_dask.analyze(dataset if opened else tmp_path / "in", factor=3, **options)
        expected = rhd_dask.analyze(dataset.compute(), factor=3, **options)
    assert 0.8 * sea_bytes < sum(sizes.values()) <= sea_bytes
    assert_same(result, expected, [*PER_CURVE, "eigenfunction", "central_lower", "example_curve"])
    del result
    gc.collect()
    assert not scratch()


def test_a_large_climatology_is_computed_from_the_copy_when_it_is_asked_for(scratch, monkeypatch):
    monkeypatch.setattr(resources, "MOST_STRIPE_BYTES", 2000)
    monkeypatch.setattr(labelling, "IN_MEMORY_BYTES", 0)
    data = sst_grid(48)
    result = rhd_dask.analyze(data.chunk(time=1), anomalies=True, factor=3)
    gc.collect()
    expected = data.groupby("time.month").mean().transpose(..., "month")
    np.testing.assert_allclose(result.climatology, expected)
    for file in scratch():
        file.write_bytes(file.read_bytes()[:-8])
    with pytest.raises(OSError, match="is cut short"):
        result.climatology.compute()


def test_a_run_that_lacks_the_room_is_refused_before_it_copies(rhd, tmp_path, scratch, monkeypatch):
    sea_bytes = packed_archive(tmp_path / "in")
    monkeypatch.setattr(resources, "MOST_STRIPE_BYTES", 150_000)
    monkeypatch.setattr(stored, "READ_BYTES", 150_000)
    usage = shutil.disk_usage(tmp_path)

    def run(free, *flags, status=0):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=free))
        return rhd("run", "in", "-o", "out", "--factor", 3, *flags, status=status)

    assert "Scratch     up to 300.00 kiB, less for land" in run(2**20, "--dry-run").out
    for flags in ([], ["--dry-run"]):
        refusal = run(sea_bytes // 2, *flags, status=2).err
        assert "of scratch space, and there are 100.00 kiB free in" in refusal
        assert "Reading" not in refusal and not scratch()
    with pytest.raises(rhd_dask.InputError, match="Set TMPDIR"):
        rhd_dask.analyze("in")
    assert "1,600 used" in run(sea_bytes * 5 // 4).out  # less than the whole grid would take
    monkeypatch.setattr(resources, "MOST_STRIPE_BYTES", 2**25)  # a copy would now only save time
    assert "Reading" not in run(0, "--overwrite").err


def test_well_chunked_data_needs_no_scratch(rhd):
    sst_grid().to_zarr("in.zarr", zarr_format=2)
    assert "Scratch     none" in rhd("run", "in.zarr", "-o", "out", "--dry-run").out
