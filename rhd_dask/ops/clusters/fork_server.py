"""Local workers as forks of one process, which imports the libraries while the client does.

Each worker would otherwise import them itself, after the client. Nothing here is slow to import.
"""

import multiprocessing
import os
import sys

from rhd_dask.process import import_environment, is_command

WORKER_ENVIRONMENT = {
    # Dask's default returns every array over 128 kB to the system, and then pays for fresh pages.
    # Keeping much more than this counts against the memory limit, and makes workers spill sooner.
    "MALLOC_TRIM_THRESHOLD_": str(2**25),
    "MALLOC_MMAP_THRESHOLD_": str(2**23),
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
}


def start() -> bool:
    """Start the fork server unless it is running, without waiting. False if it is not used.

    A process has only one fork server, so it is left alone when a user's program calls the library.
    """
    if not is_command() or sys.platform != "linux":
        return False
    from multiprocessing import forkserver

    multiprocessing.set_forkserver_preload(["rhd_dask.ops.clusters.worker_imports"])
    before = dict(os.environ)
    os.environ.update(WORKER_ENVIRONMENT | import_environment())
    try:
        forkserver.ensure_running()
    except OSError:  # the path of its socket, under TMPDIR, is too long
        return False
    finally:
        os.environ.clear()
        os.environ.update(before)
    return True
