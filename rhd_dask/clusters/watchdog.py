"""Watching a cluster, so that a job fails with a reason where Dask would wait for ever."""

import functools
import pkgutil
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from distributed import KilledWorker
from distributed.comm import CommClosedError

from rhd_dask import __version__
from rhd_dask.errors import ClusterError

# Made of the standard library alone, so that it runs where rhd-dask is missing or different.
_version = functools.partial(pkgutil.resolve_name, "rhd_dask:__version__")


def check_versions(client: Any, workers: list[str]) -> None:
    """Refuse workers that lack this version of rhd-dask."""
    found = client.run(_version, workers=workers, on_error="return")
    for address, version in found.items():
        if version != __version__ and not isinstance(version, OSError):
            has = f"rhd-dask {version}" if isinstance(version, str) else "no rhd-dask"
            raise ClusterError(
                f"The worker {address} has {has}, and this client has {__version__}. Install the "
                "same version on all workers and on the scheduler."
            )


def check_scheduler_version(client: Any) -> None:
    """Refuse a scheduler that lacks this version of rhd-dask."""
    try:
        version = client.run_on_scheduler(_version)
    except ImportError:
        version = "none"
    if version != __version__:
        raise ClusterError(
            f"The scheduler has rhd-dask {version}, and this client has {__version__}. It unpacks "
            "the tasks, so install the same version there."
        )


@contextmanager
def watched(client: Any, timeout: float) -> Iterator[None]:
    """Check each worker that joins, and end the work if none has been able to work for a while."""
    checked = set(client.nthreads())
    check_versions(client, list(checked))
    reasons: list[str] = []
    done = threading.Event()

    def watch() -> None:
        last_able = time.monotonic()
        while not done.wait(min(1, timeout / 4)) and not reasons:
            workers = {}
            try:
                identity = client.sync(
                    client.scheduler.identity, n_workers=-1, callback_timeout=timeout
                )
                workers = identity["workers"]
                if joined := set(workers) - checked:
                    check_versions(client, list(joined))
                    checked.update(joined)
            except ClusterError as error:
                reasons.append(str(error))
            except Exception:  # no answer counts as no worker
                pass
            if any(worker["status"] == "running" for worker in workers.values()):
                last_able = time.monotonic()
            elif time.monotonic() - last_able > timeout:
                cause = (
                    "every worker has been out of memory" if workers else "there has been no worker"
                )
                reasons.append(
                    f"For {timeout:g} s {cause}. Check the cluster and its memory limit."
                )
        if reasons and not done.is_set():
            with suppress(Exception):
                client.close(timeout=5)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"The task {error.task} was running each time that {error.allowed_failures + 1} "
            "workers died. They may be short of memory: raise the memory limit."
        ) from None
    except BaseException as error:
        lost = isinstance(error, CancelledError | CommClosedError) or client.status != "running"
        if isinstance(error, KeyboardInterrupt) or not (reasons or lost):
            raise
        raise ClusterError(
            reasons[0] if reasons else "The scheduler was lost. Run the job again."
        ) from None
    finally:
        done.set()
