"""Every input form and command, on two worker processes: who reads what, and what is sent."""

import gc
import json
import os
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import dask
import fsspec
import netCDF4
import numpy as np
import pytest
import spies
import xarray as xr
from distributed import Client, LocalCluster
from support import assert_same, opened, shared, walks

import rhd_dask
from rhd_dask.engine import plan
from rhd_dask.engine.resources import Resources
from rhd_dask.io.grids import stored
from rhd_dask.ops.clusters.cluster import MANY_FILES
from rhd_dask.prepare.gap_model import FIT_BYTES

pytestmark = pytest.mark.slow

N, P = 4096, 128
DATA_BYTES = 8 * N * P
MEMORY = 32 * 2**20  # what the plan is told that a thread has; a stripe is a fortieth of it
QUICK = {"n_components": 3, "n_directions": 20, "rule": "bulk"}
FLAGS = ["--components", 3, "--directions", 20, "--rule", "bulk"]
SMALL_CLUSTER = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "preload": ["rhd_dask.ops.clusters.worker_imports"],
}

# The form of the input, and how often a fit reads each of its chunks.
READS = {
    "curves.zarr": 3,
    "days.zarr": 1,
    "one.nc": 3,
    "classic.nc": 3,
    "files": 1,
    "plain.npy": 3,
    "s3/curves.zarr": 3,
    "s3/one.nc": 3,
    "s3/classic.nc": 3,
    "s3/files": 1,
    "s3/plain.npy": 3,
}


def sample(n=N, p=P):
    time = xr.date_range("2001-01-01", periods=p)
    return xr.DataArray(walks(n, p), {"time": time}, ("curve", "time"), "x")


def write_forms(folder, data):
    plain = {"zarr_format": 2, "encoding": {"x": {"compressors": None}}}
    with dask.config.set(scheduler="threads"):
        data.chunk(curve=1024).to_zarr(folder / "curves.zarr", **plain)
        data.chunk(time=2**17 // len(data)).to_zarr(folder / "days.zarr", **plain)
    deflated = {"x": {"zlib": True, "complevel": 1, "chunksizes": (1024, 32)}}
    data.to_netcdf(folder / "one.nc", encoding=deflated)
    data.to_netcdf(folder / "classic.nc", format="NETCDF3_64BIT")
    np.save(folder / "plain.npy", data.values)
    (folder / "files").mkdir()
    for k, days in enumerate(np.array_split(range(data.sizes["time"]), 4)):
        data.isel(time=days).T.to_netcdf(folder / f"files/{k}.nc")


def published(folder, data, s3):
    """A function from a form to its location."""
    write_forms(folder, data)
    s3.put(f"{folder}/", f"bucket/{folder.name}/", recursive=True)
    return lambda form: (
        f"s3://bucket/{folder.name}/{form[3:]}" if form.startswith("s3/") else str(folder / form)
    )


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, s3):
    return published(tmp_path_factory.mktemp("small"), sample(), s3)


@pytest.fixture(scope="module")
def shorter_inputs(tmp_path_factory):
    """A folder of the forms, with a quarter of the points."""
    write_forms(folder := tmp_path_factory.mktemp("shorter"), sample(p=P // 4))
    return folder


@pytest.fixture(scope="module")
def larger_inputs(tmp_path_factory, s3):
    """Of more values than the plan lets a task hold."""
    return published(tmp_path_factory.mktemp("larger"), sample(8 * N, 80), s3)


@pytest.fixture(scope="module")
def expected():
    with dask.config.set(scheduler="threads"):
        return rhd_dask.analyze(sample(), **QUICK)


@pytest.fixture(scope="module")
def cluster(s3):
    with (
        LocalCluster(**SMALL_CLUSTER) as workers,
        Client(workers) as client,
        mock.patch.object(Resources, "available", lambda: Resources(2, MEMORY)),
        mock.patch.object(stored, "READ_BYTES", 2**19),
    ):
        client.run(lambda: fsspec.filesystem("s3").ls("bucket"))  # which sets a session up
        client.run(gc.freeze)
        client.run(gc.set_threshold, *gc.get_threshold())
        yield client


@contextmanager
def watching(cluster, task_bytes=0):
    """Afterwards: bytes read by path, bytes of the graphs sent, and the plans.

    With ``task_bytes``, which any task may hold, also the tasks' peaks.
    """
    seen = SimpleNamespace(graphs=0, plans=[])
    send, make = Client._send_to_scheduler, plan.Plan

    def counting(self, message):
        if message["op"] == "update-graph":
            seen.graphs += sum(memoryview(frame).nbytes for frame in message["expr_ser"].frames)
        return send(self, message)

    spies.watch_reads()
    cluster.run(spies.watch_reads)
    if task_bytes:
        cluster.run(spies.watch_tasks, task_bytes)
    try:
        with (
            mock.patch.object(Client, "_send_to_scheduler", counting),
            mock.patch.object(plan, "Plan", lambda **k: seen.plans.append(k) or make(**k)),
        ):
            yield seen
    finally:
        spies.stop()
        cluster.run(spies.stop)
        seen.client, _ = spies.collect()
        (one, peaks), (other, more) = cluster.run(spies.collect).values()
        seen.workers, seen.peaks = one + other, peaks | more


def check(seen, location, reads):
    """The client read headers at most, the graphs held no values, and the workers read each
    chunk or file that many times."""
    system, root = fsspec.core.url_to_fs(location)
    sizes = {
        location + path[len(root) :]: info["size"]
        for path, info in system.find(root, detail=True).items()
        if info["size"] > DATA_BYTES // 50
    }
    assert sum(sizes.values()) > DATA_BYTES // 2
    assert sum(seen.client[path] for path in sizes) < DATA_BYTES // 20
    assert seen.graphs < DATA_BYTES // 4
    found = {path: seen.workers[path] / size for path, size in sizes.items()}
    assert found == pytest.approx(dict.fromkeys(sizes, reads), abs=0.4)


@pytest.mark.parametrize("form", ["curves.zarr", "files"])
def test_every_command_leaves_the_values_to_the_workers(form, inputs, expected, cluster, rhd):
    location, reads = inputs(form), READS[form]
    joined = ["--scheduler", cluster.scheduler.address]
    job = {"input": location, "output": "job", "method": QUICK}
    with open("job.yaml", "w") as stream:
        json.dump(job, stream)
    for command, times in [
        (["run", location, "-o", "run.zarr", *FLAGS, "--dry-run"], 0),
        (["run", location, "-o", "run.zarr", *FLAGS], reads),
        (["score", "run.zarr", location, "-o", "score.zarr"], min(reads, 3)),
        (["ingest", location, "-o", "ingest.zarr"], 1),
        (["reprocess", "job.yaml"], reads),
    ]:
        with watching(cluster) as seen:
            rhd(*command, *joined)
        check(seen, location, times)
    for output in ("run.zarr", "score.zarr", "job"):
        assert_same(rhd_dask.open_result(output), expected, ["depth"])


@pytest.mark.parametrize("form", READS)
def test_every_form_is_left_to_the_workers(form, inputs, shorter_inputs, expected, cluster):
    """The commands share one reader, so a fit stands for them all."""
    with watching(cluster) as seen:
        result = rhd_dask.analyze(inputs(form), **QUICK)
    check(seen, inputs(form), READS[form])
    assert_same(result, expected, ["depth"])
    if form in ("curves.zarr", "one.nc", "files", "plain.npy"):
        # The graphs do not grow with the values, but only with the eigenfunctions.
        with watching(cluster) as shorter:
            rhd_dask.analyze(shorter_inputs / form, **QUICK)
        assert shorter.graphs > 0 and seen.graphs - shorter.graphs < DATA_BYTES // 50


@pytest.mark.parametrize(("form", "other"), [("files", "curves.zarr"), ("one.nc", "days.zarr")])
def test_two_inputs_are_compared_in_one_read_of_each(form, other, inputs, cluster, tmp_path):
    changed = sample()
    changed[:, 40:50] += walks(N, 10, seed=1)
    write_forms(tmp_path, changed)
    with watching(cluster) as seen:
        result = rhd_dask.analyze(tmp_path / form, minus=inputs(other), **QUICK)
    check(seen, str(tmp_path / form), 1)
    check(seen, inputs(other), 1)
    assert np.flatnonzero(result.compared_status).tolist() == [*range(40, 50)]


def test_no_task_holds_either_of_two_inputs(larger_inputs, cluster):
    with watching(cluster, task_bytes=2**23) as seen:
        rhd_dask.analyze(larger_inputs("files"), minus=larger_inputs("curves.zarr"), **QUICK)
    assert 0 < max(seen.peaks.values()) < 8 * 8 * N * 80 / 2


@pytest.mark.parametrize(("form", "reads"), [("curves.zarr", 4), ("files", 2)])
def test_monitoring_reports_and_exports_leave_them_too(form, reads, inputs, cluster, rhd):
    location = inputs(form)
    with open("job.yaml", "w") as stream:
        json.dump({"input": location, "output": "job"}, stream)
    with dask.config.set(scheduler="threads"):
        rhd_dask.analyze(sample()[:50] + 1, **QUICK).to_zarr("reference.zarr", zarr_format=2)
    monitor = ["--mode", "monitor", "--reference", "reference.zarr"]
    with watching(cluster) as seen:
        rhd("reprocess", "job.yaml", *monitor, "--scheduler", cluster.scheduler.address)
        rhd("report", "job", "-o", "report.html")
        rhd("export", "job", "-o", "table.csv")
    check(seen, location, reads)


@pytest.mark.parametrize("form", ["curves.zarr", "days.zarr"])
def test_a_dask_backed_array_is_left_to_the_workers(form, inputs, cluster):
    data = xr.open_zarr(inputs(form)).x
    with watching(cluster) as seen:
        result = rhd_dask.analyze(data, **QUICK)
    check(seen, inputs(form), READS[form])
    with watching(cluster) as seen:
        assert rhd_dask.drift_test(result, data).p_value > 0.5
    check(seen, inputs(form), min(READS[form], 3))


@pytest.mark.parametrize(
    ("form", "options"),
    [
        *((form, {}) for form in READS if not form.startswith("s3/")),
        ("s3/one.nc", {}),
        ("files", {"detrend": True, "gaps": "interpolate"}),
        ("files", {"along": "curve"}),
        ("curves.zarr", {"by": "group"}),
        ("days.zarr", {"along": "curve", "detrend": True}),
    ],
)
def test_no_task_holds_more_than_the_plan_says(form, options, larger_inputs, cluster, monkeypatch):
    for module in ("engine.plan", "detect.training"):  # or the pilot would be all of this input
        monkeypatch.setattr(f"rhd_dask.{module}.EXCERPT_VALUES", 2**19)
    data = larger_inputs(form)
    if form.startswith("s3/"):  # a traced request is slow, and a part shows how a file is read
        data = opened(data)[:N]
    if "by" in options:  # groups of 16 that lie across all the stripes
        data = opened(data).assign_coords(group=("curve", np.arange(8 * N) % (N // 2)))
    with watching(cluster, task_bytes=2**23) as seen:  # no plan allows less
        # The rules' tasks are the same for every form, so each rule runs once in each orientation.
        rule = "bulk" if form == "curves.zarr" or "along" in options else "none"
        rule = {"rule": "paper", "factor": 3} if form == "plain.npy" else {"rule": rule}
        rhd_dask.analyze(data, **QUICK | rule, **options)
    assert 2**19 < max(seen.peaks.values()) <= seen.plans[-1]["task_bytes"] < 8 * 8 * N * 80


@pytest.mark.parametrize("along", ["time", "curve"])
def test_gaps_are_estimated_on_the_workers_in_bounded_memory(along, larger_inputs, cluster):
    """The fit takes 8,192 curves or points at most, and as much memory in every round."""
    data = xr.open_zarr(larger_inputs("curves.zarr")).x[: 10 * 1024]
    cluster.run(exec, "from rhd_dask.prepare import factors; factors._ROUNDS = 2")
    with watching(cluster, task_bytes=FIT_BYTES) as seen:
        gappy = data.where(data % 1 > 0.3)
        result = rhd_dask.analyze(gappy, gaps="estimate", along=along, **QUICK | {"rule": "none"})
    assert result.attrs["n_filled"] == result.status.size
    assert max(seen.peaks.values()) <= FIT_BYTES
    assert sum(seen.client.values()) < data.nbytes // 20


def write_one_step(whole, k, path):
    with netCDF4.Dataset(path, "w") as file:
        for name, dimension in whole.dimensions.items():
            file.createDimension(name, 1 if name == "time" else len(dimension))
        for name, old in whole.variables.items():
            attrs = old.__dict__
            new = file.createVariable(
                name, old.dtype, old.dimensions, fill_value=attrs.pop("_FillValue", None)
            )
            new.setncatts(attrs)
            new.set_auto_maskandscale(False)
            new[:] = old[k : k + 1] if old.dimensions[:1] == ("time",) else old[:]


def test_real_months_in_a_file_each_give_the_depths_of_the_single_file(cluster, rhd, monkeypatch):
    monkeypatch.setattr(Resources, "available", lambda: Resources(2, 2**30))
    path, n_months = shared("data/cobe_atlantic.nc"), MANY_FILES + 8
    os.mkdir("months")
    with netCDF4.Dataset(path) as whole:
        whole.set_auto_maskandscale(False)
        for k in range(n_months):
            write_one_step(whole, k, f"months/{k}.nc")
    with xr.open_dataset(path) as whole:
        same_months = ["--time-range", f",{whole.time.dt.strftime('%Y-%m').values[n_months - 1]}"]
    for flags in ([], ["--along", "lat,lon", "--anomalies", "--factor", 3]):
        rhd(
            "run",
            "months",
            "-o",
            "many.zarr",
            "--overwrite",
            *flags,
            "--scheduler",
            cluster.scheduler.address,
        )
        with dask.config.set(scheduler="threads"):
            rhd("run", path, "-o", "one.zarr", "--overwrite", *same_months, *flags)
        assert_same(rhd_dask.open_result("many.zarr"), rhd_dask.open_result("one.zarr"))
