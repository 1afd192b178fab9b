"""The client's side of supervision: fail with a reason where Dask would wait forever."""

import asyncio
import logging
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
from rhd_dask.log import log
from rhd_dask.ops.clusters.supervisor import POLL_SECONDS, Report, installed_version, supervise

_SCHEDULER_LOST = "The scheduler was lost. Run the job again."


def check_scheduler_version(client: Any) -> None:
    """Refuse a scheduler that lacks this version of rhd-dask."""
    try:
        version = client.run_on_scheduler(installed_version)
    except ImportError:
        version = "none"
    if version != __version__:
        raise ClusterError(
            f"The scheduler has rhd-dask {version}, and this client has {__version__}. It unpacks "
            "the tasks, so install the same version there."
        )


def _report(client: Any, timeout: float) -> Report:
    ask = client.scheduler.rhd_report
    return Report(*client.sync(ask, client=client.id, callback_timeout=max(timeout, 5)))


def _wait_for_a_worker(client: Any, timeout: float) -> None:
    """Wait until a worker is available, and the connected ones have confirmed our version."""
    start = time.monotonic()
    while True:
        report, waited = _report(client, timeout), time.monotonic() - start
        if report.other_versions:
            raise ClusterError(
                f"{report.other_versions[0]}. Install the same version on all workers and on the "
                "scheduler."
            )
        if report.n_available and (not report.n_unchecked or waited > timeout / 2):
            return
        if waited > timeout and (report.failure or not report.n_workers):
            named = report.failure if report.n_workers else None
            raise ClusterError(
                named
                or f"No worker connected within {timeout:g} s. Check the workers or the queue, or "
                "raise the timeout."
            )
        time.sleep(min(0.01 + waited / 10, POLL_SECONDS))


@contextmanager
def under_supervision(client: Any, timeout: float) -> Iterator[None]:
    """Wait for a worker, then log the supervisor's notices and abort if it reports a failure."""
    reasons: list[str] = []
    done = threading.Event()

    def watch() -> None:
        answered = time.monotonic()
        while not reasons and not done.wait(min(POLL_SECONDS, timeout / 4)):
            try:
                report = _report(client, timeout)
            except Exception:
                if time.monotonic() - answered > timeout:
                    reasons.append(f"For {timeout:g} s there has been no answer. {_SCHEDULER_LOST}")
                continue
            answered = time.monotonic()
            for notice in report.notices:
                log.warning("%s", notice)
            if report.failure:
                reasons.append(report.failure)
        if reasons and not done.is_set():
            with suppress(Exception):
                client.close(timeout=5)

    logging.getLogger("distributed.client").addFilter(_is_not_cancellation)
    try:
        client.run_on_scheduler(supervise, client.id, timeout)
        _wait_for_a_worker(client, timeout)
        threading.Thread(target=watch, daemon=True).start()
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"The task {error.task} was running each time that {error.allowed_failures + 1} "
            f"workers died, the last at {error.last_worker.address}. They may be short of memory: "
            "raise the memory limit."
        ) from None
    except BaseException as error:
        lost = isinstance(error, CancelledError | CommClosedError) or client.status != "running"
        if isinstance(error, KeyboardInterrupt) or not (reasons or lost):
            raise
        raise ClusterError(reasons[0] if reasons else _SCHEDULER_LOST) from None
    finally:
        done.set()


def _is_not_cancellation(record: logging.LogRecord) -> bool:
    """A log filter for the traceback that a client logs when it is closed while reconnecting."""
    return not (record.exc_info and record.exc_info[0] is asyncio.CancelledError)
