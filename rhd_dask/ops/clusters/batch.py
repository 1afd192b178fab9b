"""Workers as Slurm or PBS jobs, through dask-jobqueue."""

import math
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask
from dask.utils import parse_timedelta
from distributed import SchedulerPlugin

from rhd_dask.errors import ClusterError, InputError
from rhd_dask.log import log
from rhd_dask.options import ClusterOptions

_SUBMIT = {"slurm": "sbatch", "pbs": "qsub"}


class _Lifetime(NamedTuple):
    """When a worker retires and is replaced, in seconds from its start."""

    mean: int  # it retires then, in time to hand over its data before the wall time
    stagger: int  # the most by which retirement is randomly earlier or later
    replace_after: int  # the replacement job is submitted then

    @classmethod
    def of(cls, walltime: str) -> "_Lifetime":
        hours, minutes, seconds = map(int, walltime.split(":"))
        limit = 3600 * hours + 60 * minutes + seconds
        margin = min(limit // 10, 150)
        return cls(limit - 2 * margin, margin, limit - 3 * margin - min(limit // 5, 900))


def batch_cluster(options: ClusterOptions, memory: int, security: Any) -> Any:
    """A cluster with no job submitted yet. ``memory`` is per worker."""
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError("A batch system needs dask-jobqueue. Install the extra 'hpc'.") from None
    lifetime = _Lifetime.of(options.walltime)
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
                *("--lifetime", f"{lifetime.mean}s"),
                *("--lifetime-stagger", f"{lifetime.stagger}s"),
            ],
            security=security,
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"The batch cluster cannot be set up: {error}") from None


class _JobReplacer(SchedulerPlugin):
    """Submits a job's replacement ahead of its wall time, or once its workers have gone.

    Jobs that start together end together. With no worker to hand over to, all their work is lost.
    """

    def __init__(self, cluster: Any, adaptive: Any, options: ClusterOptions) -> None:
        self._cluster, self._adaptive, self._options = cluster, adaptive, options
        self._jobs: dict[str, str] = {}  # the job name of each connected worker, by address
        self._started: set[str] = set()
        self._retiring: set[str] = set()  # the jobs that do not count towards the cluster's size
        self.active = True

    def add_worker(self, scheduler: Any, worker: str) -> None:
        state, shared = scheduler.workers[worker], self._options.workers_per_job > 1
        job = self._jobs[worker] = _job_of(state) if shared else str(state.name)
        if job not in self._started:
            self._started.add(job)
            delay = _Lifetime.of(self._options.walltime).replace_after
            self._cluster.loop.call_later(delay, self._submit_replacement, job, self._job_id(job))

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        # A worker that its nanny restarts is back within this time.
        grace = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        if job := self._jobs.pop(worker, None):
            self._cluster.loop.call_later(grace, self._drop_if_ended, job, self._job_id(job))

    def _job_id(self, job: str) -> str | None:
        """The batch system's id for a job name. The cluster may reuse the name for a later job."""
        return getattr(self._cluster.workers.get(job), "job_id", None)

    def _submit_replacement(self, job: str, job_id: str | None) -> None:
        # The id is None if the worker joined while other jobs were still being submitted.
        if self.active and job_id in (None, self._job_id(job)) and job in self._jobs.values():
            self._retiring.add(job)
            self._resize(+1)

    async def _drop_if_ended(self, job: str, job_id: str | None) -> None:
        """Drop a job that has no workers left. Dask does so only for jobs with one worker."""
        if not self.active or job in self._jobs.values():
            return
        self._started.discard(job)
        if job in self._retiring:
            self._retiring.remove(job)
            self._resize(-1)
        if job in self._cluster.worker_spec and self._job_id(job) in (job_id, None):
            log.info("The batch job of %s has ended", job)
            await self._cluster.scale_down([job])

    def _resize(self, jobs: int) -> None:
        self._adaptive.minimum += jobs * self._options.workers_per_job
        self._adaptive.maximum += jobs * self._options.workers_per_job


@contextmanager
def submitted(cluster: Any, options: ClusterOptions) -> Iterator[None]:
    """Submit the jobs, and replace those that end. Even a fixed size uses adaptive scaling."""
    command = _SUBMIT[str(options.batch_system)]
    if shutil.which(command) is None:
        raise ClusterError(
            f"{command} is not on the PATH. Run this on a node that can submit jobs."
        )
    fewest = math.ceil((options.workers or 1) / options.workers_per_job)
    most = max(math.ceil((options.max_workers or 0) / options.workers_per_job), fewest)
    # A cluster shrinks by whole jobs, whose workers all hand over what they hold.
    by_job = {"worker_key": _job_of} if options.workers_per_job > 1 else {}
    adaptive = cluster.adapt(minimum_jobs=fewest, maximum_jobs=most, wait_count=30, **by_job)
    replacer = _JobReplacer(cluster, adaptive, options)
    cluster.scheduler.add_plugin(replacer)
    try:
        yield
    finally:
        replacer.active = False


def _job_of(worker: Any) -> str:
    """The name of the job that a worker shares with others."""
    return str(worker.name).rpartition("-")[0]
