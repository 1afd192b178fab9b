"""Choosing, starting and checking the Dask cluster that a command runs on."""

import logging
import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from rhd_dask.engine.resources import Resources, planned_for
from rhd_dask.engine.scratch import scratch_settings
from rhd_dask.errors import ClusterError, InputError
from rhd_dask.files.small_files import read_json
from rhd_dask.log import log, stage
from rhd_dask.ops.clusters import fork_server
from rhd_dask.ops.clusters.fork_server import WORKER_ENVIRONMENT
from rhd_dask.options import ClusterOptions

LARGE_BYTES = 2**29
"""From this size of the data on, a command starts a local cluster, whose workers can spill."""

MANY_FILES, VERY_MANY_FILES = 100, 2000
"""Workers read the file headers from MANY_FILES on if a cluster was requested. From
VERY_MANY_FILES on, a local cluster is started for that even if none was."""

_CLIENT_SETTINGS = {
    # A graph carries the eigenfunctions, which for maps are large; it never carries the curves.
    "distributed.admin.large-graph-warning-threshold": "1GB",
}
_LOCAL_SETTINGS = {
    **{f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in WORKER_ENVIRONMENT.items()},
    "distributed.scheduler.work-stealing-interval": "200ms",  # many stages last under a second
    # There is no dashboard to show what these would measure.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "200ms",
}


class Cluster(ExitStack):
    """A context in which a command's cluster is started once it is known to be needed."""

    def __init__(self, options: ClusterOptions) -> None:
        super().__init__()
        self._options, self.started = options, False
        self._requested = bool(options.is_remote or options.workers or options.memory_limit)

    def start_for_files(self, n_files: int, n_bytes: int = 0) -> None:
        """Start the cluster if there are enough files to read their headers in parallel.

        ``n_bytes`` is the size of the values, if tasks are about to read them all.
        """
        if n_files >= (MANY_FILES if self._requested else VERY_MANY_FILES):
            self._start()
        elif n_bytes:
            self.start_for_data(n_bytes)

    def start_for_data(self, n_bytes: int) -> None:
        """Start the cluster if one was asked for, or if the data is large."""
        if self._requested or n_bytes >= LARGE_BYTES:
            self._start()

    def _start(self) -> None:
        if not self.started:
            with stage("Starting workers"):
                self.enter_context(connect(self._options))
            self.started = True


@contextmanager
def connect(options: ClusterOptions) -> Iterator[Any]:
    """Start or join the cluster, and make its client the active one."""
    from rhd_dask.ops.clusters.watchdog import check_scheduler_version, under_supervision

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CLIENT_SETTINGS))
        client = _client(options, stack)
        check_scheduler_version(client)
        with under_supervision(client, options.timeout), planned_for(_planned_workers(options)):
            log.info(
                "Cluster: %s, %d threads", client.scheduler.address, sum(client.nthreads().values())
            )
            yield client


def _planned_workers(options: ClusterOptions) -> int:
    """The number of workers to plan for, even if they have not started yet; 0 if not given."""
    if not options.batch_system:
        return options.max_workers or 0
    most = options.max_workers or options.workers or 1
    return math.ceil(most / options.workers_per_job) * options.workers_per_job


def _client(options: ClusterOptions, stack: ExitStack) -> Any:
    """Connect to the cluster that the options name. ``stack`` closes what is started."""
    from distributed import Client

    from rhd_dask.ops.clusters.batch import batch_cluster, submitted
    from rhd_dask.ops.clusters.spilling import SpillInTime

    security, target = _security(options), options.scheduler
    if options.batch_system:
        memory = expected_resources(options).memory_per_thread
        target = stack.enter_context(batch_cluster(options, memory, security))
        stack.enter_context(submitted(target, options))
    elif options.scheduler_file:
        target = _wait_for_scheduler_file(options.scheduler_file, options.timeout)
    elif not options.scheduler:
        target = stack.enter_context(_local_cluster(options))
    try:
        client = Client(target, timeout=options.timeout, security=security)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"The scheduler {target} cannot be used: {error}") from None
    except OSError as error:
        raise ClusterError(
            f"No scheduler answered at {target} within {options.timeout:g} s ({error}). Check the "
            "address and the TLS files, or raise the timeout."
        ) from None
    stack.callback(_close, client)
    if not options.is_remote:
        client.register_plugin(SpillInTime())
    return client


def _close(client: Any) -> None:
    with suppress(Exception):  # its scheduler may be gone
        client.close(timeout=5)


def _wait_for_scheduler_file(file: str, timeout: float) -> str:
    deadline = time.monotonic() + timeout
    while not (isinstance(found := read_json(file), dict) and "address" in found):
        if time.monotonic() > deadline:
            raise ClusterError(f"No scheduler wrote {file} within {timeout:g} s. Check the path.")
        time.sleep(0.2)
    return str(found["address"])


def _security(options: ClusterOptions) -> Any:
    """The TLS settings for every role, or None without a certificate."""
    if not options.tls_cert:
        return None
    from distributed import Security

    for file in filter(None, (options.tls_ca_file, options.tls_cert, options.tls_key)):
        if not os.path.isfile(file):
            raise InputError(f"The TLS file {file} does not exist. Check the path.")
    files = {"cert": options.tls_cert, "key": options.tls_key}
    roles = {f"tls_{r}_{k}": v for r in ("client", "scheduler", "worker") for k, v in files.items()}
    return Security(require_encryption=True, tls_ca_file=options.tls_ca_file, **roles)


def expected_resources(options: ClusterOptions) -> Resources:
    """What a cluster that we start would offer, without starting it."""
    threads = _planned_workers(options) or options.workers or CPU_COUNT
    if not options.memory_limit:
        return Resources(threads, psutil.virtual_memory().total // threads)
    try:
        memory = parse_bytes(options.memory_limit)
    except (ValueError, OverflowError):
        memory = 0
    if memory <= 0:
        raise InputError(
            f"memory_limit={options.memory_limit!r} is no size. Write it like 4GB or 1500MiB."
        )
    return Resources(
        threads, memory if options.batch_system else min(memory, _system_memory_limit())
    )


def _system_memory_limit() -> int:
    """The memory of the machine, container or batch job. Dask caps each worker at this."""
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT


@contextmanager
def _local_cluster(options: ClusterOptions) -> Iterator[Any]:
    """Run a local cluster, and restore this process's environment afterwards."""
    environment = dict(os.environ)  # Dask passes the workers' settings through our own
    try:
        method = {"distributed.worker.multiprocessing-method": "forkserver"}
        settings = _LOCAL_SETTINGS | scratch_settings() | (method if fork_server.start() else {})
        with dask.config.set(settings), _start_local(options) as cluster:
            yield cluster
    finally:
        os.environ.clear()
        os.environ.update(environment)


def _start_local(options: ClusterOptions) -> Any:
    """Start single-threaded workers that listen on loopback."""
    from distributed import LocalCluster

    resources = expected_resources(options)
    return LocalCluster(
        n_workers=resources.threads,
        threads_per_worker=1,
        memory_limit=resources.memory_per_thread
        if options.memory_limit
        else _system_memory_limit() // resources.threads,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,  # a task's error reaches the client; the rest is noise
    )
