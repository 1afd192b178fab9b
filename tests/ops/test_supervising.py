"""Workers that are paused, hang, freeze, come late, have another version or lack the input."""

import os
import signal
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, Nanny, Status, get_worker
from support import walks

from rhd_dask.engine.resources import Resources
from rhd_dask.errors import ClusterError
from rhd_dask.ops.clusters import supervisor
from rhd_dask.ops.clusters.cluster import connect, expected_resources
from rhd_dask.ops.clusters.watchdog import under_supervision
from rhd_dask.options import ClusterOptions

pytestmark = pytest.mark.slow

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@contextmanager
def started(n_workers):
    settings = {"worker_dashboard_address": "127.0.0.1:0", **LOOPBACK}
    with LocalCluster(n_workers=n_workers, threads_per_worker=1, **settings) as cluster:
        with Client(cluster) as client:
            client.run(exec, "import rhd_dask.ops.clusters.supervisor")
        yield cluster


@pytest.fixture(scope="module")
def pair():
    with started(2) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(supervisor, "_MIN_PATIENCE", 2.0)
    monkeypatch.setattr(supervisor, "_PAUSE_SECONDS", 0.5)


@contextmanager
def supervised(cluster, timeout=2):
    with Client(cluster.scheduler_address) as client, under_supervision(client, timeout):
        yield client


def tasks():
    """Functions that are sent by value: the workers cannot import this module."""

    def wait_on(address, gate):
        while address in (None, get_worker().address) and not os.path.exists(gate):
            time.sleep(0.1)
        return get_worker().address

    def compute_for(seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            np.sort(np.random.default_rng(0).random(10**5))
        return get_worker().address

    def sleep_for(seconds):
        time.sleep(seconds)
        return get_worker().address

    def set_paused(paused, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-9 if paused else 0.8
        dask_worker.status = Status.paused if paused else Status.running

    return wait_on, compute_for, sleep_for, set_paused


wait_on, compute_for, sleep_for, set_paused = tasks()


@pytest.fixture
def gate(tmp_path):
    yield str(tmp_path / "gate")
    (tmp_path / "gate").touch()


def prefer(client, address, function, *args):
    return client.submit(function, *args, workers=[address], allow_other_workers=True, pure=False)


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_the_work_of_a_paused_worker_moves(pair, gate, caplog, monkeypatch):
    one, other = pair.scheduler.workers
    monkeypatch.setattr(pair.scheduler.extensions["stealing"], "move_task_request", lambda *_: "")
    with supervised(pair, 30) as client:
        first = prefer(client, one, wait_on, one, gate)
        until(lambda: pair.scheduler.workers[one].executing)
        second = prefer(client, one, compute_for, 0)
        until(lambda: len(pair.scheduler.workers[one].processing) == 2)
        client.run(set_paused, True, workers=[one])
        Path(gate).touch()
        try:
            assert (first.result(), second.result()) == (one, other)
            until(lambda: f"{one} (" in caplog.text and "is paused" in caplog.text)
        finally:
            client.run(set_paused, False)


def test_with_every_worker_paused_the_run_fails_and_names_them(pair):
    with Client(pair) as other_user:
        try:
            with pytest.raises(ClusterError) as raised, supervised(pair, 1) as client:
                client.run(set_paused, True)
                until(lambda: not pair.scheduler.running)
                client.submit(compute_for, 0).result()
        finally:
            other_user.run(set_paused, False)
    assert "every worker has been out of memory" in str(raised.value)
    assert all(address in str(raised.value) for address in pair.scheduler.workers)


def test_the_work_of_a_hanging_worker_moves_and_it_returns_once_it_is_free(pair, gate):
    one, other = pair.scheduler.workers
    with supervised(pair) as client:
        assert prefer(client, one, wait_on, one, gate).result() == other
        assert [state.address for state in pair.scheduler.running] == [other]
        Path(gate).touch()
        until(lambda: len(pair.scheduler.running) == 2)


def test_a_task_that_hangs_everywhere_fails_the_run_and_frees_the_scheduler(pair, gate):
    with pytest.raises(ClusterError) as raised, supervised(pair) as client:
        client.submit(wait_on, None, gate).result()
    assert "no task has advanced" in str(raised.value)
    for address in pair.scheduler.workers:
        assert f"{address} ({pair.scheduler.workers[address].name}) hangs" in str(raised.value)
    until(lambda: len(pair.scheduler.running) == 2)


def test_a_long_computation_and_another_users_waiting_task_are_left_alone(pair, gate, caplog):
    one, other = pair.scheduler.workers
    with Client(pair) as other_user:
        theirs = prefer(other_user, other, wait_on, other, gate)
        with supervised(pair) as client:
            assert prefer(client, one, compute_for, 5).result() == one
        Path(gate).touch()
        assert theirs.result() == other
    assert "its work moves" not in caplog.text


def test_workers_that_are_still_to_come_are_planned_for(pair):
    with connect(ClusterOptions(scheduler=pair.scheduler_address, max_workers=7)):
        assert Resources.available().threads == 7
    with connect(ClusterOptions(scheduler=pair.scheduler_address)):
        assert Resources.available().threads == 2


@pytest.mark.parametrize(
    ("sizes", "threads"),
    [
        ({}, 1),
        ({"workers": 3}, 3),
        ({"max_workers": 9}, 9),
        ({"workers": 3, "workers_per_job": 2}, 4),
    ],
)
def test_a_batch_run_is_planned_for_the_workers_asked_for(sizes, threads):
    options = ClusterOptions(batch_system="slurm", interface="lo", memory_limit="1TB", **sizes)
    assert expected_resources(options) == Resources(threads, 10**12)


def test_a_worker_that_lacks_the_input_is_named_and_nothing_is_kept(pair, job, tmp_path):
    """The path leads through each process's working folder, which is another on the workers."""
    data = xr.Dataset({"v": (("curve", "time"), walks(400))})
    data.to_zarr("store.zarr", zarr_format=2, encoding={"v": {"chunks": (100, 12)}})
    os.symlink("/proc/self/cwd/store.zarr", "in.zarr")
    job.configure(input={"path": str(tmp_path / "in.zarr")})
    with Client(pair) as client:
        client.run(os.chdir, "/")
    told = job.run("--scheduler", pair.scheduler_address, status=1).err
    assert any(f"The worker {address}" in told for address in pair.scheduler.workers)
    assert f"{tmp_path}/in.zarr cannot be read" in told
    assert not list(tmp_path.glob("out/checkpoints/*"))
    job.run()
    assert job.summary["curves"]["used"] == 400


def test_a_frozen_worker_is_dropped(caplog):
    with started(2) as cluster, supervised(cluster) as client:
        (one, pid), (other, _) = client.run(os.getpid).items()
        os.kill(pid, signal.SIGSTOP)
        try:
            assert prefer(client, one, compute_for, 0).result() == other
            until(lambda: "gave no sign of life" in caplog.text)
        finally:
            os.kill(pid, signal.SIGCONT)


@pytest.mark.parametrize("version", ["0.0.1", None])
def test_a_late_worker_gets_tasks_only_if_it_has_our_version(version, caplog):
    preload = [f"import rhd_dask\nrhd_dask.__version__ = {version!r}\n"] if version else []

    async def join(address):
        return await Nanny(address, nthreads=1, preload=preload, **LOOPBACK)

    with started(1) as cluster:
        with supervised(cluster, 60) as client:
            futures = client.map(sleep_for, [0.1] * 1000, pure=False)
            late = cluster.sync(join, cluster.scheduler_address)
            until(lambda: "gets no task" in caplog.text or len(cluster.scheduler.running) == 2)
            n_done = sum(future.done() for future in futures)
            until(lambda: sum(future.done() for future in futures) > n_done + 20)
            used = {future.result() for future in futures if future.done()}
            assert (late.worker_address in used) == (version is None)
        until(lambda: len(cluster.scheduler.running) == 2)
        cluster.sync(late.close)
