"""Workers as Slurm or PBS jobs, through dask-jobqueue."""

import math
import shlex
import shutil
import sys
from typing import Any

from rhd_dask.errors import ClusterError, InputError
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


def submit(cluster: Any, options: ClusterOptions) -> None:
    """Submit the jobs. A fixed size is kept adaptively too, so that a job that ends is replaced."""
    command = _SUBMIT[str(options.batch_system)]
    if shutil.which(command) is None:
        raise ClusterError(
            f"{command} is not on the PATH. Run this on a node that can submit jobs."
        )
    fewest = math.ceil((options.workers or 1) / options.workers_per_job)
    most = max(math.ceil((options.max_workers or 0) / options.workers_per_job), fewest)
    cluster.adapt(minimum_jobs=fewest, maximum_jobs=most, wait_count=30)
