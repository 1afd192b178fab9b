"""One job at a time on an output folder, in such a way that a dead job holds nothing."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil
from filelock import FileLock, Timeout

from rhd_dask.errors import JobError
from rhd_dask.files.locations import filesystem, is_remote
from rhd_dask.files.small_files import read_json
from rhd_dask.log import log

LEASE = 60.0
"""Seconds without a sign of life after which a lock on an object store is taken over."""


@contextmanager
def locked(folder: str, wait: float) -> Iterator[Callable[[], None]]:
    """Hold the folder's lock, and yield a check that raises if it has been lost."""
    lock = _Lease(folder) if is_remote(folder) else _LocalLock(folder)
    start = time.monotonic()
    if not lock.acquire():
        log.info("Another job is working on %s; waiting for up to %g s", folder, wait)
        while not lock.acquire():
            # Whether a lease is dead takes a lease to tell, however short the wait.
            if time.monotonic() - start >= wait and not lock.in_doubt:
                raise JobError(
                    f"Another job is still working on {folder}. Try later, or raise lock_wait."
                )
            time.sleep(0.2)
    try:
        yield lock.check
    finally:
        lock.release()


class _LocalLock:
    """A file lock, which the kernel releases when its holder dies."""

    in_doubt = False

    def __init__(self, folder: str) -> None:
        os.makedirs(folder, exist_ok=True)
        self._lock = FileLock(os.path.join(folder, ".rhd-lock"), timeout=0)

    def acquire(self) -> bool:
        with suppress(Timeout):
            self._lock.acquire()
        return self._lock.is_locked

    def check(self) -> None:
        """It cannot be lost."""

    def release(self) -> None:
        self._lock.release()


class _Lease:
    """A lock on an object store: numbered objects, each made only if absent.

    The highest is the lock. Its holder keeps rewriting it, and no clocks are compared.
    """

    def __init__(self, folder: str) -> None:
        self._folder = f"{folder}/.rhd-locks"
        self._system, self._root = filesystem(self._folder)
        self._number = 0
        self._seen: tuple[Any, float] = None, 0.0
        self._done = threading.Event()
        self._beat = threading.Thread(target=self._keep_alive, daemon=True)
        self.in_doubt = True

    def acquire(self) -> bool:
        """Try once to make the next number."""
        numbers = self._numbers()
        if numbers and self._is_held(numbers[-1]):
            return False
        self._number = max(numbers, default=0) + 1
        try:
            self._write(mode="create")
        except FileExistsError:
            return False
        if self._numbers()[-1] != self._number:  # the number was an old one, cleared meanwhile
            return False
        for number in numbers:
            self._system.rm_file(f"{self._root}/{number}")
        self._beat.start()
        return True

    def check(self) -> None:
        if self._numbers()[-1:] != [self._number]:
            raise JobError("This job stalled, and another took its place. Nothing was published.")

    def release(self) -> None:
        self._done.set()
        self._beat.join()
        with suppress(OSError):
            self._write(released=True)

    def _numbers(self) -> list[int]:
        self._system.invalidate_cache()
        names = [path.rpartition("/")[2] for path in self._system.find(self._root)]
        return sorted(int(name) for name in names if name.isdigit())

    def _is_held(self, number: int) -> bool:
        """Whether the holder is alive: not released, not a dead local process, and not silent."""
        holder = read_json(f"{self._folder}/{number}")
        if not holder or holder["released"]:
            return False
        if holder["machine"] == _machine() and not psutil.pid_exists(holder["pid"]):
            return False
        if holder != self._seen[0]:
            self.in_doubt = self._seen[0] is None
            self._seen = holder, time.monotonic()
        return time.monotonic() - self._seen[1] < LEASE

    def _write(self, mode: str = "overwrite", released: bool = False) -> None:
        holder = {
            "machine": _machine(),
            "pid": os.getpid(),
            "beat": uuid.uuid4().hex,
            "released": released,
        }
        self._system.pipe_file(
            f"{self._root}/{self._number}", json.dumps(holder).encode(), mode=mode
        )

    def _keep_alive(self) -> None:
        while not self._done.wait(LEASE / 12):
            with suppress(Exception):  # a missed beat is made up for by the next
                self._write()


def _machine() -> str:
    """Where a process id means the same: this host, and on Linux this container."""
    namespace = "/proc/self/ns/pid"
    return socket.gethostname() + (os.readlink(namespace) if os.path.exists(namespace) else "")
