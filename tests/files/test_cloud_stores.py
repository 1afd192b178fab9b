"""Google's and Azure's stores, as emulators on loopback. scripts/try-stores installs those."""

import base64
import shutil
import socket
import socketserver
import subprocess
import uuid
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
from job_folder import QUICK, Folder
from support import SECRET, assert_same, opened, sst_grid

import rhd_dask
from rhd_dask.errors import JobError
from rhd_dask.files.locations import lies_within, split_location, with_options_of
from rhd_dask.ops.state import locks

KEY = base64.b64encode(SECRET.encode()).decode()
FLAGS = "--factor", 3, "--directions", 100


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def google(patch):
    """The emulator lacks conditional writes and refusals, so they are added here."""
    port = free_port()
    patch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{port}")
    patch.setenv("FSSPEC_GS_TOKEN", "anon")  # for workers
    for scheme in ("gs", "gcs"):
        patch.setitem(fsspec.config.conf, scheme, {"token": "anon"})
    pytest.importorskip("gcsfs")
    server = pytest.importorskip("gcp_storage_emulator.server")
    objects, upload, handle = server.objects, server.objects._multipart_upload, server.Router.handle

    def conditional(request, response, storage):
        name, bucket = request.data["meta"]["name"], request.params["bucket_name"]
        is_exclusive = request.query.get("ifGenerationMatch") == ["0"] and "lax" not in name
        if is_exclusive and name in storage.objects.get(bucket, {}):
            response.status = HTTPStatus.PRECONDITION_FAILED
        else:
            upload(request, response, storage)

    def guarded(router, method):
        if "private" in router._request_handler.path:
            return router._request_handler.send_error(403)
        return handle(router, method)

    patch.setattr(socketserver.TCPServer, "request_queue_size", 512)
    patch.setattr(socketserver.TCPServer, "handle_error", lambda *_: None)  # gcsfs drops requests
    patch.setattr(objects, "_multipart_upload", conditional)
    patch.setattr(server.Router, "handle", guarded)
    with server.create_server("127.0.0.1", port, in_memory=True, default_bucket="bucket"):
        yield "gs://bucket"


@contextmanager
def azure(patch):
    pytest.importorskip("adlfs")
    if not shutil.which("azurite-blob"):
        pytest.skip("Azurite is absent; scripts/try-stores installs it")
    port = free_port()
    patch.setenv("AZURITE_ACCOUNTS", f"dummy:{KEY}")
    patch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection(port, KEY))
    command = f"azurite-blob --blobHost 127.0.0.1 --blobPort {port} --inMemoryPersistence --silent"
    command += " --skipApiVersionCheck --disableTelemetry"
    with subprocess.Popen(command.split(), stdout=subprocess.PIPE, text=True) as server:
        try:
            next(line for line in server.stdout if "listens" in line)
            fsspec.filesystem("az").mkdir("bucket")
            yield "az://bucket"
        finally:
            server.kill()


def connection(port, key):
    return f"AccountName=dummy;AccountKey={key};BlobEndpoint=http://127.0.0.1:{port}/dummy;"


@pytest.fixture(
    scope="module", params=[pytest.param(s, marks=pytest.mark.slow) for s in (google, azure)]
)
def bucket(request):
    with pytest.MonkeyPatch.context() as patch, request.param(patch) as url:
        yield url


@pytest.fixture
def root(bucket):
    return f"{bucket}/{uuid.uuid4().hex}"


def put(path, url):
    system, place = fsspec.core.url_to_fs(url)
    for file in [Path(path)] if Path(path).is_file() else Path(path).rglob("*"):
        if file.is_file():
            name = "" if file == Path(path) else f"/{file.relative_to(path)}"
            system.pipe_file(place + name, file.read_bytes())


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_every_kind_of_input(root, tmp_path):
    data = sst_grid()
    for version in (2, 3):
        data.chunk(time=6).to_zarr(tmp_path / f"v{version}.zarr", zarr_format=version)
    (tmp_path / "nc").mkdir()
    data[:12].to_netcdf(tmp_path / "nc/a.nc", format="NETCDF3_64BIT")
    data[12:].to_netcdf(tmp_path / "nc/b.nc", encoding={"sst": {"zlib": True}})
    table = pd.DataFrame(data[:, :, 0].values, data.indexes["time"], [*"abcdef"])
    table.to_parquet(tmp_path / "a.parquet")
    table.to_csv(tmp_path / "a.csv")
    put(tmp_path, root)
    for name in ("v2.zarr", "v3.zarr", "nc", "nc/*.nc"):
        np.testing.assert_array_equal(opened(f"{root}/{name}"), data)
    for name in ("a.parquet", "a.csv"):
        np.testing.assert_array_equal(opened(f"{root}/{name}"), table)
    with pytest.raises(rhd_dask.InputError, match="does not exist"):
        opened(f"{root}/absent.nc")


def test_from_input_to_result_on_workers(root, rhd):
    sst_grid().chunk(time=6).to_zarr("in.zarr", zarr_format=2)
    put("in.zarr", f"{root}/in.zarr")
    run = "run", f"{root}/in.zarr", "-o", f"{root}/out.zarr", *FLAGS
    rhd(*run, "--workers", 2, "--report")
    assert "cannot replace" in rhd(*run, "--overwrite", status=2).err
    assert_same(rhd_dask.open_result(f"{root}/out.zarr"), rhd_dask.analyze(sst_grid(), **QUICK))


def test_a_job_sees_each_change_and_keeps_its_last_runs(root, rhd):
    job, data = Folder(rhd, root), sst_grid()
    job.configure(output={"keep": 2})
    job.put("a.nc", data[:12])
    job.run()
    assert "unchanged" in job.run().out
    for k in (1, 2):
        data[12:, 3, 3] += k
        job.put("b.nc", data[12:])
        job.run()
        assert_same(job.result, rhd_dask.analyze(data, **QUICK))
    assert [name[:6] for name in job.names()] == ["000002", "000003"]


def test_a_monitor(root, rhd):
    job, data = Folder(rhd, root), sst_grid(42)
    job.configure(input={"along": ["lat", "lon"]}, output={"mode": "monitor"})
    job.put("a.nc", data[:40])
    job.run()
    for k in (40, 41):
        job.put(f"b{k}.nc", data[k : k + 1])
        job.run()
    expected = rhd_dask.score(rhd_dask.analyze(data[:40], along=("lat", "lon"), **QUICK), data[40:])
    np.testing.assert_array_equal(job.history.depth[:, -2:], expected.depth)


def test_one_job_at_a_time(root):
    with locks.locked(root, 0):
        late = locks._Lease(root)
        late._numbers = list  # it listed before the other one wrote
        assert not late.acquire()
        with pytest.raises(JobError, match="Another job"):
            locks.locked(root, 0).__enter__()
    with locks.locked(root, 0) as check:
        check()


def test_a_store_that_cannot_lock_is_refused(root, rhd):
    if not root.startswith("gs"):
        pytest.skip("Azurite always honours conditions")
    job = Folder(rhd, f"{root}/lax")
    job.put("a.nc", sst_grid())
    assert "cannot give a job's lock" in job.run(status=2).err
    assert not job.system.find(job.output)


def test_refusals_name_the_remedy(root, rhd, monkeypatch):
    sst_grid().to_netcdf("a.nc")
    if root.startswith("az"):
        port = fsspec.filesystem("az").connection_string.rpartition(":")[2].partition("/")[0]
        monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection(port, "d3Jvbmc="))
    kind = type(fsspec.core.url_to_fs(root)[0])
    kind.clear_instance_cache()
    job = Folder(rhd, f"{root}/private")
    job.configure(input={"path": "a.nc"})
    for command in (
        ["run", f"{root}/private/a.nc", "-o", "out.zarr"],
        ["run", f"{root}/private/*.nc", "-o", "out.zarr"],
        ["run", "a.nc", "-o", f"{root}/private/out.zarr"],
        ["reprocess", "job.yaml"],
    ):
        assert "credentials" in rhd(*command, status=2).err, command
    kind.clear_instance_cache()


def test_a_public_bucket(root, rhd, monkeypatch):
    sst_grid().to_netcdf("a.nc")
    options = "anon=true"
    if root.startswith("az"):
        from azure.storage.blob import BlobServiceClient

        service = BlobServiceClient.from_connection_string(
            fsspec.filesystem("az").connection_string
        )
        service.create_container("public", public_access="container")
        root, options = "az://public", f"anon=true,connection_string=BlobEndpoint={service.url}"
    put("a.nc", f"{root}/a.nc")
    monkeypatch.setitem(fsspec.config.conf, "gs", {"token": "no such file"})
    monkeypatch.setitem(fsspec.config.conf, "gcs", {"token": "no such file"})
    rhd("run", f"{root}/*.nc", "-o", "out.zarr", "--storage-options", options, *FLAGS)
    assert_same(rhd_dask.open_result("out.zarr"), rhd_dask.analyze(sst_grid(), **QUICK))


def test_spellings_of_one_place():
    assert lies_within("gcs://bucket/in/out", "gs://bucket/in")
    assert lies_within("az://bucket/in/out", "abfss://bucket@dummy.dfs.core.windows.net/in")
    assert not lies_within("gs://bucket/in/out", "az://bucket/in")
    member = with_options_of("abfss://bucket@dummy.dfs.core.windows.net/in", "abfs://bucket/in/a")
    assert split_location(member) == ("abfs://bucket/in/a", {"account_name": "dummy"})


def test_a_released_job_on_s3_that_ignores_conditions_only_warns(monkeypatch, caplog):
    memory = fsspec.filesystem("memory")
    monkeypatch.setattr(memory, "pipe_file", lambda path, data, mode: memory.touch(path))
    monkeypatch.setattr(locks, "filesystem", lambda url: (memory, f"/{uuid.uuid4().hex}"))
    with locks.locked("s3://bucket/out", 0):
        assert "ignores conditional writes" in caplog.text
    with pytest.raises(rhd_dask.InputError, match="cannot give a job's lock"):
        locks.locked("gs://bucket/out", 0).__enter__()
