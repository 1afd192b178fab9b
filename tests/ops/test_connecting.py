"""Joining schedulers, batch systems, and clusters that fail."""

import asyncio
import os
import shlex
import subprocess
import sys
import time

import dask
import pytest
from distributed import LocalCluster, Security, Worker
from support import LOOPBACK, ROOT, assert_same, sst_grid

import rhd_dask
from rhd_dask.ops.clusters import watchdog
from rhd_dask.ops.clusters.batch import batch_cluster, submitted
from rhd_dask.ops.jobs.config import load_job
from rhd_dask.options import ClusterOptions

pytestmark = pytest.mark.slow

RUN = ["run", "in.nc", "-o", "out", "--factor", 3]


def in_threads(n_workers, **settings):
    return LocalCluster(
        n_workers=n_workers, processes=False, **{"protocol": "tcp", **LOOPBACK, **settings}
    )


@pytest.fixture(autouse=True)
def data(rhd):
    sst_grid().to_netcdf("in.nc")


def test_tls_through_a_scheduler_file(rhd, tmp_path):
    security = Security.temporary()
    for name, text in [
        ("ca", security.tls_ca_file),
        ("cert", security.tls_client_cert),
        ("key", security.tls_client_key),
    ]:
        (tmp_path / name).write_text(text)
    with in_threads(
        1, protocol="tls", security=security, scheduler_kwargs={"scheduler_file": "s.json"}
    ):
        done = rhd(
            *RUN,
            *shlex.split("--scheduler-file s.json --tls-ca-file ca --tls-cert cert --tls-key key"),
        )
    assert "tls://127.0.0.1" in done.err
    assert_same(rhd_dask.open_result("out"), rhd_dask.analyze(sst_grid(), factor=3))


def test_waiting_ends_with_a_message(rhd):
    with in_threads(0) as cluster:
        address = cluster.scheduler_address
        assert (
            "No worker connected within 0.5 s"
            in rhd(*RUN, "--scheduler", address, "--timeout", 0.5, status=1).err
        )
    assert (
        "No scheduler answered" in rhd(*RUN, "--scheduler", address, "--timeout", 0.5, status=1).err
    )
    assert (
        "No scheduler wrote"
        in rhd(*RUN, "--scheduler-file", "no.json", "--timeout", 0.3, status=1).err
    )
    assert not os.path.exists("out")


def test_losing_every_worker_ends_with_a_message(rhd, monkeypatch):
    from rhd_dask.model import pipeline

    with in_threads(1) as cluster:
        original = pipeline.compute_scores

        def deserted(*args):
            cluster.sync(cluster.workers[0].close)
            return original(*args)

        monkeypatch.setattr(pipeline, "compute_scores", deserted)
        done = rhd(*RUN, "--scheduler", cluster.scheduler_address, "--timeout", 1, status=1)
    assert "there has been no worker" in done.err


def test_another_version_on_a_worker_is_reported_before_work_starts(rhd):
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster:
        with cluster.get_client() as client:
            client.run(exec, "import rhd_dask; rhd_dask.__version__ = '0.0.1'")
        done = rhd(*RUN, "--scheduler", cluster.scheduler_address, status=1)
    assert f"has rhd-dask 0.0.1, and this client has {watchdog.__version__}" in done.err
    assert "FPCA" not in done.err


@pytest.mark.parametrize(
    ("system", "lines"),
    [
        ("slurm", ["#SBATCH -p compute", "#SBATCH -A project", "--cpus-per-task=8", "-t 02:00:00"]),
        ("pbs", ["#PBS -q compute", "#PBS -A project", "ncpus=8", "walltime=02:00:00"]),
    ],
)
def test_the_job_script(system, lines, tmp_path):
    flags = {"batch_system": system, "interface": "lo", "log_directory": "logs"}
    options = load_job(str(ROOT / "configs/slurm.yaml"), flags, [], None).cluster
    with batch_cluster(options, 4 * 2**30, None) as cluster:
        script = cluster.job_script()
    worker = [
        "tcp://127.0.0.1:",
        "--nthreads 1",
        "--nworkers 8",
        "--memory-limit 4.00GiB",
        "--lifetime 6900s",
    ]
    assert [text for text in lines + worker if text not in script] == []


def test_it_runs_where_the_compilers_cache_cannot_be_written():
    code = (
        "import numba.core.caching as c; c.CacheImpl._locator_classes = []\n"
        "import numpy as np; from rhd_dask.engine.kernels.projection import project\n"
        "print(project(np.ones((2, 1)), np.ones((1, 2))).item())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "2.0\n"


@pytest.mark.parametrize(("workers_per_job", "ages"), [(1, False), (2, False), (2, True)])
def test_a_batch_job_that_ends_or_ages_is_replaced(workers_per_job, ages, tmp_path, monkeypatch):
    """The queue is a mock, and the job's workers are started here under the names it gives."""
    for command in ("sbatch", "scancel"):
        (tmp_path / command).write_text(f"#!/bin/sh\necho $$ | tee -a {tmp_path}/{command}.log")
        (tmp_path / command).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    sizes = dict.fromkeys(["workers", "workers_per_job"], workers_per_job)
    sizes["walltime"] = "00:00:01" if ages else "01:00:00"
    options = ClusterOptions(batch_system="slurm", interface="lo", memory_limit="1GB", **sizes)

    def wait_for_jobs(n):
        log, deadline = tmp_path / "sbatch.log", time.monotonic() + 30
        while not log.exists() or len(log.read_text().split()) < n:
            assert time.monotonic() < deadline, f"job {n} was never submitted"
            time.sleep(0.05)

    async def come_and_go(cluster):
        for name in sorted(cluster.plan):
            async with Worker(
                cluster.scheduler_address,
                name=name,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
            ):
                if ages:  # the successor comes while there is a worker to hand over
                    await asyncio.to_thread(wait_for_jobs, 2)

    quick = {"distributed.deploy.lost-worker-timeout": "500ms"}
    with (
        dask.config.set(quick),
        batch_cluster(options, 2**30, None) as cluster,
        submitted(cluster, options),
    ):
        wait_for_jobs(1)
        first = cluster.plan
        cluster.sync(come_and_go, cluster)
        wait_for_jobs(2)
        if not ages:
            assert len(cluster.plan) == len(first) == workers_per_job
