"""What could not be read is never data: on a disk, a web server or S3, and for every reader."""

import errno
import itertools
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import opened, walks
from web_server import serving

import rhd_dask
from rhd_dask.errors import AccessFailed, AccessRefused
from rhd_dask.files import faults, web, zarr_stores
from rhd_dask.model import pipeline

VALUES = walks(300, 40)
LAZY = ["v2.zarr", "v3.zarr", "sharded.zarr", "classic.nc", "deflated.nc", "plain.nc", "c.npy"]
EVERY = [*LAZY, "t.parquet", "t.csv", "t.csv.gz"]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Consolidated metadata")]


def write(folder, name, values=VALUES):
    path, data = Path(folder, name), xr.Dataset({"v": (("curve", "time"), values)})
    if name.endswith(".zarr"):
        layout = {"chunks": (50, 20), **({"shards": (100, 40)} if "shard" in name else {})}
        data.to_zarr(path, zarr_format=2 if "v2" in name else 3, encoding={"v": layout})
    elif name.endswith(".nc"):
        form = "NETCDF3_64BIT" if "classic" in name else "NETCDF4"
        packing = {"zlib": True, "chunksizes": (50, 40)} if "deflated" in name else {}
        data.to_netcdf(path, format=form, encoding={"v": packing})
    elif name.endswith(".npy"):
        np.save(path, values)
    else:
        table = pd.DataFrame(values, columns=[str(k) for k in range(values.shape[1])])
        table.to_parquet(path) if "parquet" in name else table.to_csv(path, index=False)
    return path


def remove(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def assert_read(location, values=VALUES):
    np.testing.assert_allclose(opened(location).values, values, rtol=1e-15)


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(faults, "RETRY_PAUSES", (0, 0, 0))


@pytest.fixture
def site(tmp_path):
    with serving(tmp_path) as server:
        yield server


@pytest.fixture(params=["disk", "web", "s3"])
def place(request, tmp_path):
    """Gives the location of a file, and a function that removes it or a part of it."""

    def put(path):
        if request.param == "s3":
            system, key = request.getfixturevalue("s3"), f"bucket/{tmp_path.name}/{path.name}"
            system.put(str(path), key, recursive=path.is_dir())
            return f"s3://{key}", lambda part="": system.rm(key + part, recursive=True)
        root = tmp_path if request.param == "disk" else request.getfixturevalue("site").url
        return f"{root}/{path.name}", lambda part="": remove(Path(f"{path}{part}"))

    return put


@pytest.mark.parametrize("name", LAZY)
def test_an_input_that_vanishes_once_it_is_open_is_an_error(name, place, tmp_path):
    location, vanish = place(write(tmp_path, name))
    array = opened(location)
    vanish()
    with pytest.raises(AccessFailed, match=f"{name} cannot be read.* not there"):
        array.compute()


@pytest.mark.parametrize("name", LAZY[:3])
def test_a_chunk_that_a_store_leaves_out_is_its_fill_value(name, place, tmp_path):
    values = VALUES.copy()
    values[100:200] = np.nan
    path = write(tmp_path, name, values)
    n_chunks = sum(
        file.name.replace(".", "").isdigit() for file in path.rglob("*") if file.is_file()
    )
    assert n_chunks == (2 if "shard" in name else 8)
    assert_read(place(path)[0], values)


@pytest.mark.parametrize(
    ("name", "chunk"), [("v2.zarr", "v/4.1"), ("v3.zarr", "v/c/4/1"), ("sharded.zarr", "v/c/2/0")]
)
def test_a_chunk_that_vanishes_from_a_store_with_others_left_out(name, chunk, tmp_path):
    values = VALUES.copy()
    values[:100] = np.nan
    array = opened(write(tmp_path, name, values))
    (tmp_path / name / chunk).unlink()
    with pytest.raises(AccessFailed, match=f"its chunk {chunk} is not there"):
        array.compute()
    (tmp_path / name / chunk).symlink_to("elsewhere")
    with pytest.raises(AccessFailed, match=f"its chunk {chunk} is not there"):
        opened(tmp_path / name).compute()


def test_a_store_of_too_many_chunks_to_list_must_stay_in_sight(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_stores, "MAX_LISTED_CHUNKS", 1)
    values = VALUES.copy()
    values[:100] = np.nan
    array = opened(path := write(tmp_path, "v2.zarr", values))
    np.testing.assert_array_equal(array, values)
    remove(path)
    with pytest.raises(AccessFailed, match="it is not there"):
        array.compute()


@pytest.mark.parametrize(
    "open_it",
    [
        xr.open_zarr,
        lambda path: xr.open_zarr(path)["v"] + 0,
        lambda path: xr.open_zarr(path, chunks=None)["v"].chunk(),
        lambda path: da.from_zarr(zarr.open_array(path / "v", mode="r")),
    ],
)
def test_a_store_that_the_user_opened_is_checked_too(open_it, tmp_path):
    array = opened(open_it(path := write(tmp_path, "v2.zarr")))
    np.testing.assert_array_equal(array, VALUES)
    remove(path)
    with pytest.raises(AccessFailed, match=r"v2\.zarr.* cannot be read"):
        array.compute()


def test_a_stored_result_that_vanishes_gives_no_values(tmp_path, rhd):
    np.save("in.npy", walks(25_000, 8))
    rhd("run", "in.npy", "-o", "out", "--factor", 3, "--directions", 10, "--components", 6)
    result = rhd_dask.open_result("out")
    assert result["scores"].chunks
    assert result["scores"].data.name != rhd_dask.open_result("out")["scores"].data.name
    remove(tmp_path / "out" / "scores")
    with pytest.raises(AccessFailed, match="its chunk scores/"):
        result["scores"].compute()


@pytest.mark.parametrize("name", ["classic.nc", "c.npy"])
def test_a_file_that_is_cut_short_once_it_is_open(name, tmp_path):
    array = opened(path := write(tmp_path, name))
    os.truncate(path, 5000)
    with pytest.raises((AccessFailed, rhd_dask.InputError), match=f"{name} cannot be read"):
        array.compute()


def test_a_file_that_shrinks_during_a_read_is_not_taken_to_end_there(tmp_path):
    path = write(tmp_path, "t.csv")
    with pytest.raises(AccessFailed, match="cut short"), faults.reading(str(path)):
        os.truncate(path, 5000)


@pytest.mark.parametrize("name", ["v2.zarr", "c.npy", "t.parquet", "t.csv.gz"])
def test_a_disk_that_fails_is_no_damaged_file(name, rhd, tmp_path, monkeypatch):
    write(tmp_path, name)

    def stale(*_, **__):
        raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))

    monkeypatch.setattr("fsspec.implementations.local.LocalFileOpener._open", stale)
    monkeypatch.setattr("fsspec.implementations.local.LocalFileSystem.cat_ranges", stale)
    monkeypatch.setattr("zarr.storage._local._get", stale)
    told = rhd("run", name, "-o", "out", status=1).err
    assert f"{name} cannot be read" in told
    assert "Stale file handle" in told


def test_no_checkpoint_keeps_what_two_passes_disagree_on(job, tmp_path, monkeypatch):
    """As when a mount shows one worker an older copy, which the client cannot see."""
    job.configure(input={"path": str(write(tmp_path, "c.npy"))})
    original = pipeline.compute_scores

    def of_another_copy(*args):
        with monkeypatch.context() as patch:
            other = VALUES.copy()
            other[:100] = np.nan
            patch.setattr("rhd_dask.io.grids.stored.NpyArray.read", lambda _, at: other[at])
            return original(*args)

    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "compute_scores", of_another_copy)
        assert "do not all see the same" in job.run(status=1).err
    assert job.names("checkpoints") == []
    job.run()
    assert job.summary["curves"]["used"] == len(VALUES)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("ranges", ["kept", "ignored", "capped"])
def test_a_web_server_gives_the_right_bytes_whatever_it_makes_of_ranges(
    name, ranges, site, tmp_path
):
    write(tmp_path, name)
    site.ranges = ranges
    assert_read(f"{site.url}/{name}")


def test_without_ranges_the_rows_of_a_region_share_a_request(site, tmp_path):
    values = walks(50, 2000)
    write(tmp_path, "c.npy", values)
    site.ranges = "ignored"
    array = opened(f"{site.url}/c.npy")
    site.requests.clear()
    np.testing.assert_array_equal(array[:, 700:710], values[:, 700:710])
    assert len(site.requests) <= 2


@pytest.mark.parametrize("ranges", ["shifted", "ignored"])
def test_ranges_that_cannot_be_had_are_refused(ranges, site, tmp_path, monkeypatch):
    monkeypatch.setattr(web, "MAX_SKIPPED_BYTES", 100)
    write(tmp_path, "c.npy")
    site.ranges = ranges
    with pytest.raises(AccessRefused, match="range"):
        opened(f"{site.url}/c.npy").compute()


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.csv.gz"])
def test_a_table_of_untold_size_is_read_whole(name, site, tmp_path):
    write(tmp_path, name)
    site.ranges, site.tells_size = "ignored", False
    assert_read(f"{site.url}/{name}")


@pytest.mark.parametrize("name", EVERY)
def test_passing_faults_are_retried(name, site, tmp_path):
    write(tmp_path, name)
    turns = {}

    def fault(request):
        cycle = itertools.cycle([503, None, 409, "reset", None, "cut", 429, None])
        return next(
            turns.setdefault((request.command, request.path, request.headers["Range"]), cycle)
        )

    site.fault = fault
    assert_read(f"{site.url}/{name}")


@pytest.mark.parametrize("name", ["v2.zarr", "deflated.nc", "c.npy", "t.parquet", "t.csv.gz"])
@pytest.mark.parametrize(
    ("fault", "error", "told"),
    [
        (503, AccessFailed, "503 Service Unavailable"),
        (401, AccessRefused, "401 Unauthorized"),
        ("reset", AccessFailed, "cannot be reached"),
    ],
)
def test_a_fault_that_stays_is_told_as_the_server_tells_it(
    name, fault, error, told, site, tmp_path
):
    """From the first request on, from the middle one, and from the last."""
    write(tmp_path, name)
    assert_read(f"{site.url}/{name}")
    n_requests = len(site.requests)
    for first in (0, n_requests // 2, n_requests - 1):
        site.requests.clear()
        site.fault = lambda _, first=first: fault if len(site.requests) > first else None
        with pytest.raises(error, match=told):
            opened(f"{site.url}/{name}").compute()


@pytest.mark.parametrize(("answer", "status"), [(503, 1), (401, 2), (404, 2)])
def test_the_exit_status_says_whether_to_try_again(answer, status, site, rhd):
    site.fault = lambda _: answer
    told = rhd("run", f"{site.url}/in.zarr", "-o", "out", status=status).err
    assert ("does not exist" if answer == 404 else f"answers {answer}") in told


def test_a_server_that_refuses_what_it_lacks_still_gives_its_files(site, tmp_path):
    write(tmp_path, "t.csv").rename(tmp_path / "export")
    site.fault = lambda request: None if request.path == "/export" else 403
    assert_read(f"{site.url}/export")


@pytest.fixture
def s3_answers(s3, monkeypatch):
    """Has S3 answer with an error where a function of the request's method and path gives one."""
    from moto.s3.responses import S3Response

    def install(fault):
        original = S3Response.key_response

        def answer(self, request, url, headers):
            if not (found := fault(request.method, request.path)):
                return original(self, request, url, headers)
            return found[0], {}, f"<Error><Code>{found[1]}</Code><Message>No.</Message></Error>"

        monkeypatch.setattr(S3Response, "key_response", answer)

    # botocore draws the length of its first pause before a retry, and doubles it.
    monkeypatch.setattr("botocore.retryhandler.random", SimpleNamespace(random=lambda: 0.001))
    return install


@pytest.mark.parametrize("name", ["v2.zarr", "deflated.nc", "c.npy", "t.parquet"])
def test_s3_is_asked_again_and_then_quoted(name, s3, s3_answers, tmp_path):
    path, location = write(tmp_path, name), f"s3://bucket/{tmp_path.name}/{name}"
    s3.put(str(path), location, recursive=path.is_dir())
    turns, passing = {}, [(409, "OperationAborted"), (503, "ServiceUnavailable"), None]

    def fault(method, path):
        return next(turns.setdefault((method, path), itertools.cycle(passing)))

    s3_answers(fault)
    assert_read(location)
    turns.clear()
    passing[:] = [(409, "OperationAborted")]
    with pytest.raises(AccessFailed, match="answers 409"):
        opened(location).compute()
