"""Workers as Slurm or PBS jobs, through dask-jobqueue."""

import math
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import SchedulerPlugin

from rhd_dask.errors import ClusterError, InputError
from rhd_dask.log import log
from rhd_dask.options import ClusterOptions

_SUBMIT = {"slurm": "sbatch", "pbs": "qsub"}


def batch_cluster(options: ClusterOptions, memory: int, security: Any) -> Any:
    """A cluster with no job submitted yet. ``memory`` is per worker."""
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError("A batch system needs dask-jobqueue. Install the extra 'hpc'.") from None
    hours, minutes, seconds = map(int, options.walltime.split(":"))
    limit = 3600 * hours + 60 * minutes + seconds
    margin = min(limit // 10, 150)  # to hand over what a worker holds before its job is ended
    kind = (
        dask_jobqueue.SLURMCluster if options.batch_system == "slurm" else dask_jobqueue.PBSCluster
    )
    try:
        return kind(
            cores=options.workers_per_job,
            processes=options.workers_per_job,
            memory=f"{memory * options.workers_per_job}B",
            queue=options.queue,
            account=options.account,
            walltime=options.walltime,
            interface=options.interface,
            job_name="rhd-worker",
            python=shlex.quote(sys.executable),
            log_directory=options.log_directory,
            job_extra_directives=list(options.job_directives),
            job_script_prologue=list(options.job_prologue),
            worker_extra_args=[
                "--no-dashboard",
                *("--lifetime", f"{limit - 2 * margin}s", "--lifetime-stagger", f"{margin}s"),
            ],
            security=security,
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"The batch cluster cannot be set up: {error}") from None


class _EndedJobs(SchedulerPlugin):
    """Takes a job off the cluster's plan once its workers have gone, so that another is submitted.

    Dask itself knows a job only by the name of its one worker.
    """

    def __init__(self, cluster: Any, shared: bool) -> None:
        self._cluster, self._shared, self.active = cluster, shared, True
        self._jobs: dict[str, str] = {}  # of each worker that is there, by its address

    def add_worker(self, scheduler: Any, worker: str) -> None:
        state = scheduler.workers[worker]
        self._jobs[worker] = _job_of(state) if self._shared else str(state.name)

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        # A worker that its nanny restarts is back within this time.
        grace = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        self._cluster.loop.call_later(grace, self._drop_if_ended, self._jobs.pop(worker, None))

    async def _drop_if_ended(self, job: str | None) -> None:
        if self.active and job in self._cluster.worker_spec and job not in self._jobs.values():
            log.info("The batch job of %s has ended", job)
            await self._cluster.scale_down([job])


@contextmanager
def submitted(cluster: Any, options: ClusterOptions) -> Iterator[None]:
    """Submit the jobs, and replace each that ends. A fixed size is kept adaptively too."""
    command = _SUBMIT[str(options.batch_system)]
    if shutil.which(command) is None:
        raise ClusterError(
            f"{command} is not on the PATH. Run this on a node that can submit jobs."
        )
    fewest = math.ceil((options.workers or 1) / options.workers_per_job)
    most = max(math.ceil((options.max_workers or 0) / options.workers_per_job), fewest)
    # A cluster shrinks by whole jobs, whose workers all hand over what they hold.
    by_job = {"worker_key": _job_of} if options.workers_per_job > 1 else {}
    cluster.adapt(minimum_jobs=fewest, maximum_jobs=most, wait_count=30, **by_job)
    watch = _EndedJobs(cluster, options.workers_per_job > 1)
    cluster.scheduler.add_plugin(watch)
    try:
        yield
    finally:
        watch.active = False


def _job_of(worker: Any) -> str:
    """The name of the job that a worker shares with others."""
    return str(worker.name).rpartition("-")[0]
