"""The threads and the memory that the tasks will have."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import dask
import psutil
from dask.system import CPU_COUNT

from rhd_dask.engine.tasks import active_client

MOST_STRIPE_BYTES = 2**25
_expected_workers = ContextVar("promised", default=0)


@dataclass(frozen=True)
class Resources:
    """The threads of all workers together, and the least memory that any thread has."""

    threads: int
    memory_per_thread: int

    @property
    def stripe_bytes(self) -> int:
        """The size of the input that one task reads."""
        return min(self.memory_per_thread // 40, MOST_STRIPE_BYTES)

    @classmethod
    def available(cls) -> "Resources":
        """Ask the active client's workers for theirs; without any, take this machine's.

        Workers that have not yet joined are taken to be like the smallest that has.
        """
        client = active_client()
        workers = client.scheduler_info(n_workers=-1)["workers"].values() if client else []
        workers = [w for w in workers if w["status"] == "running"] or workers
        machine = psutil.virtual_memory().total
        if not workers:
            threads = _expected_workers.get() or dask.config.get("num_workers", None) or CPU_COUNT
            return cls(threads, machine // threads)
        threads_of = [worker["nthreads"] for worker in workers]
        return cls(
            sum(threads_of) + max(_expected_workers.get() - len(workers), 0) * min(threads_of),
            min((worker["memory_limit"] or machine) // worker["nthreads"] for worker in workers),
        )


@contextmanager
def planned_for(n_workers: int) -> Iterator[None]:
    """Have plans made for at least so many workers, though some may still be in a queue."""
    token = _expected_workers.set(n_workers)
    try:
        yield
    finally:
        _expected_workers.reset(token)
