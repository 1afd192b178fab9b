"""The threads and the memory that the tasks will have."""

from dataclasses import dataclass

import dask
import psutil
from dask.system import CPU_COUNT

from rhd_dask.graphs.tasks import active_client

MOST_STRIPE_BYTES = 2**25


@dataclass(frozen=True)
class Resources:
    """The threads of all workers together, and the memory of the poorest thread."""

    threads: int
    memory_per_thread: int

    @property
    def stripe_bytes(self) -> int:
        """The size of the input that one task reads."""
        return min(self.memory_per_thread // 40, MOST_STRIPE_BYTES)

    @classmethod
    def available(cls) -> "Resources":
        """Ask the active client's workers for theirs; without any, take this machine's."""
        client = active_client()
        workers = client.scheduler_info(n_workers=-1)["workers"].values() if client else []
        machine = psutil.virtual_memory().total
        if not workers:
            threads = dask.config.get("num_workers", None) or CPU_COUNT
            return cls(threads, machine // threads)
        return cls(
            sum(worker["nthreads"] for worker in workers),
            min((worker["memory_limit"] or machine) // worker["nthreads"] for worker in workers),
        )
