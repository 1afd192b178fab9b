"""Choosing, starting and checking the Dask cluster that a command runs on."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from rhd_dask.errors import ClusterError, InputError
from rhd_dask.options import ClusterOptions
from rhd_dask.stages.plan import Resources

log = logging.getLogger("rhd_dask")

LARGE_BYTES = 2**29
"""From this size of the data on, a command starts a local cluster, whose workers can spill."""

_LOCAL_SETTINGS = {
    # Dask's default returns every array over 128 kB to the system, and then pays for fresh pages.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**25,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**22,
    "distributed.nanny.pre-spawn-environ.GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
    # There is no dashboard to show what these would measure.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "200ms",
}


@contextmanager
def connect(options: ClusterOptions, data_bytes: int) -> Iterator[Any]:
    """Make a client the active one; or yield None where the work is best done in this process."""
    if (
        not (options.scheduler or options.workers or options.memory_limit)
        and data_bytes < LARGE_BYTES
    ):
        yield None
        return
    import distributed

    with ExitStack() as stack:
        stack.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"})
        )
        target = options.scheduler or stack.enter_context(_local_cluster(options))
        try:
            client = stack.enter_context(distributed.Client(target, timeout=options.timeout))
            client.wait_for_workers(1, timeout=options.timeout)
        except (OSError, TimeoutError) as error:
            raise ClusterError(
                f"No scheduler with a worker answered within {options.timeout:g} s ({error}). "
                "Check the address and the workers, or raise the timeout."
            ) from None
        log.info(
            "Cluster: %s, %d threads", client.scheduler.address, sum(client.nthreads().values())
        )
        yield client


def expected_resources(options: ClusterOptions) -> Resources:
    """What a cluster that we start would offer, without starting it."""
    threads = options.workers or CPU_COUNT
    try:
        memory = parse_bytes(options.memory_limit or psutil.virtual_memory().total // threads)
    except ValueError:
        memory = 0
    if memory <= 0:
        raise InputError(
            f"memory_limit={options.memory_limit!r} is no size. Write it like 4GB or 1500MiB."
        )
    return Resources(threads, memory)


@contextmanager
def _local_cluster(options: ClusterOptions) -> Iterator[Any]:
    environment = dict(os.environ)  # Dask passes the workers' settings through our own
    try:
        with dask.config.set(_LOCAL_SETTINGS), _start_local(expected_resources(options)) as cluster:
            yield cluster
    finally:
        os.environ.clear()
        os.environ.update(environment)


def _start_local(resources: Resources) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=resources.threads,
        threads_per_worker=1,
        memory_limit=resources.memory_per_thread,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,  # a task's error reaches the client; the rest is noise
    )
