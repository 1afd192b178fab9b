"""Repeated times, storage options and web servers."""

import asyncio
import json
import threading
from pathlib import Path

import numpy as np
import pytest
from aiohttp import web
from support import SECRET, assert_same, sst_grid

import rhd_dask

QUICK = {"factor": 3, "n_directions": 50}


@pytest.mark.parametrize(
    ("first", "second", "overlap", "winner"),
    [
        ("a.nc", "a_preliminary.nc", "refuse", 0),
        ("a.nc", "a_preliminary.nc", "last", 0),
        ("a_preliminary.nc", "a.nc", "first", 1),
        ("b.nc", "a.nc", "first", 0),
        ("b.nc", "a.nc", "last", 1),
        ("a.nc", "b_preliminary.nc", "refuse", None),
    ],
)
def test_one_rule_for_a_repeated_time(tmp_path, first, second, overlap, winner):
    """The loser still gives the times that it alone has."""
    data, other = sst_grid(), sst_grid(seed=1)
    data[:14].to_netcdf(tmp_path / first)
    other[10:].to_netcdf(tmp_path / second)
    files = [tmp_path / first, tmp_path / second]
    if winner is None:
        with pytest.raises(rhd_dask.InputError, match=r"2000-11-01 is repeated.*--overlap"):
            rhd_dask.analyze(files, overlap=overlap)
        return
    data[14 - 4 * winner :] = other[14 - 4 * winner :]
    assert_same(rhd_dask.analyze(files, overlap=overlap, **QUICK), rhd_dask.analyze(data, **QUICK))


@pytest.mark.parametrize("name", ["public.zarr", "public/*.nc"])
def test_storage_options_reach_the_store_and_no_result(s3, rhd, monkeypatch, name):
    """The environment has no keys, and names a port on loopback where nothing listens."""
    sst_grid().to_zarr("public.zarr", zarr_format=2)
    sst_grid().to_netcdf("a.nc")
    s3.put("public.zarr/", "bucket/public.zarr/", recursive=True, ACL="public-read")
    s3.put("a.nc", "bucket/public/a.nc", ACL="public-read")
    options = {"endpoint_url": s3.s3.meta.endpoint_url, "anon": "true", "token": SECRET}
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    source = {"path": f"s3://bucket/{name}", "storage_options": options}
    job = {"input": source, "method": QUICK, "output": {"path": "out", "report": True}}
    Path("job.yaml").write_text(json.dumps(job))
    done = rhd("reprocess", "job.yaml")
    assert_same(rhd_dask.open_result("out"), rhd_dask.analyze(sst_grid(), **QUICK))
    written = b"".join(path.read_bytes() for path in Path("out").rglob("*") if path.is_file())
    with pytest.raises(rhd_dask.InputError, match="does not exist") as error:
        rhd_dask.analyze("s3://bucket/absent.nc", storage_options=options)
    told = written.decode("latin1") + done.out + done.err + str(error.value)
    assert SECRET not in told and "options=" not in told

    flag = f"endpoint_url={options['endpoint_url']}"
    refused = rhd("run", source["path"], "-o", "a.zarr", "--storage-options", flag, status=2)
    assert "anon=true" in refused.err


def test_bad_storage_options_are_not_quoted(rhd):
    for text in (SECRET, f'{{"secret": {SECRET}}}'):
        done = rhd("run", "in.nc", "-o", "a.zarr", "--storage-options", text, status=2)
        assert "storage_options cannot be used" in done.err and SECRET not in done.err


@pytest.fixture
def site(tmp_path):
    application, loop = web.Application(), asyncio.new_event_loop()
    application.router.add_static("/listed", tmp_path, show_index=True)
    application.router.add_static("/plain", tmp_path)
    runner = web.AppRunner(application)
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0).start())
    threading.Thread(target=loop.run_forever, daemon=True).start()
    yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
    loop.call_soon_threadsafe(loop.stop)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_on_a_web_server(site, tmp_path, zarr_format):
    sst_grid().to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format)
    sst_grid().to_zarr(tmp_path / "loose.zarr", zarr_format=zarr_format, consolidated=False)
    expected = rhd_dask.analyze(sst_grid(), **QUICK)
    for folder in ("listed", "plain"):
        found = rhd_dask.analyze(f"{site}/{folder}/a.zarr", **QUICK)
        np.testing.assert_array_equal(found.depth, expected.depth)
    with pytest.raises(rhd_dask.InputError, match="consolidate_metadata"):
        rhd_dask.analyze(f"{site}/plain/loose.zarr")
