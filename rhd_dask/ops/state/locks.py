"""A lock that allows one job at a time on an output folder, and that a dead job does not keep."""

import json
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from rhd_dask.errors import InputError, JobError
from rhd_dask.files.faults import writing
from rhd_dask.files.file_locks import has_flock, is_dead, this_process
from rhd_dask.files.locations import filesystem, is_remote
from rhd_dask.files.small_files import make_folder, read_json
from rhd_dask.log import log

LEASE = 60.0
"""Seconds without a heartbeat after which a lease is taken over."""
_LEASES = ".rhd-locks"


@contextmanager
def locked(folder: str, wait: float) -> Iterator[Callable[[], None]]:
    """Hold the folder's lock, and yield a check that raises if it has been lost."""
    deadline = time.monotonic() + wait
    with ExitStack() as held:
        locks = _locks_of(folder)
        for lock in locks:
            if not lock.acquire():
                log.info("Another job is working on %s; waiting for up to %g s", folder, wait)
                while not lock.acquire():
                    # Detecting a dead holder takes LEASE seconds, even if ``wait`` is shorter.
                    if time.monotonic() >= deadline and not lock.holder_may_be_dead:
                        raise JobError(
                            f"Another job is still working on {folder}. Try later, or raise "
                            "lock_wait."
                        )
                    time.sleep(0.2)
            held.callback(lock.release)
        yield locks[-1].check


def _locks_of(folder: str) -> list["_LocalLock | _Lease"]:
    """The locks to take. Once a host without ``flock`` has used a folder, all take the lease."""
    make_folder(folder)
    if is_remote(folder) or not has_flock(folder):
        return [_Lease(folder)]
    leased = os.path.isdir(f"{folder}/{_LEASES}")
    return [_LocalLock(folder), _Lease(folder)] if leased else [_LocalLock(folder)]


class _LocalLock:
    """A file lock, which the kernel releases when its holder dies."""

    holder_may_be_dead = False

    def __init__(self, folder: str) -> None:
        self._lock = FileLock(os.path.join(folder, ".rhd-lock"), timeout=0)

    def acquire(self) -> bool:
        with suppress(Timeout):
            self._lock.acquire()
        return self._lock.is_locked

    def check(self) -> None:
        """Do nothing: a file lock cannot be lost."""

    def release(self) -> None:
        self._lock.release()


class _Lease:
    """A lock made of numbered files, for an object store or a disk without ``flock``.

    Each file is created exclusively, and the highest number holds the lock. The holder keeps
    rewriting its file as a heartbeat, so the clocks of different hosts are never compared.
    """

    def __init__(self, folder: str) -> None:
        self._folder = f"{folder}/{_LEASES}"
        make_folder(self._folder)
        self._system, self._root = filesystem(self._folder)
        self._number = 0
        self._last_seen: tuple[Any, float] = None, 0.0
        self._done = threading.Event()
        self._heartbeat = threading.Thread(target=self._keep_alive, daemon=True)
        self.holder_may_be_dead = True

    def acquire(self) -> bool:
        """Try once to take the lock, by creating the file with the next number."""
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
        if is_remote(self._folder):
            self._require_exclusive_creation()
        for number in numbers:
            with suppress(FileNotFoundError):
                self._system.rm_file(f"{self._root}/{number}")
        self._heartbeat.start()
        return True

    def check(self) -> None:
        if self._numbers()[-1:] != [self._number]:
            raise JobError("This job stalled, and another took its place. Nothing was published.")

    def release(self) -> None:
        self._done.set()
        self._heartbeat.join()
        with suppress(Exception):  # the lease then runs out
            self._write(released=True)

    def _require_exclusive_creation(self) -> None:
        """Create the file again. Some stores ignore the condition, so two jobs could both win."""
        try:
            self._write(mode="create")
        except FileExistsError:
            return
        folder = self._folder.removesuffix(f"/{_LEASES}")
        problem = f"The store of {folder} cannot give a job's lock: it ignores conditional writes."
        if folder.startswith(("s3://", "s3a://")):  # released jobs run on such stores
            log.warning("%s Never start two jobs on it at once.", problem)
            return
        self._system.rm_file(f"{self._root}/{self._number}")
        raise InputError(f"{problem} Write the output to a disk or to another store.")

    def _numbers(self) -> list[int]:
        self._system.invalidate_cache()
        names = [path.rpartition("/")[2] for path in self._system.find(self._root)]
        return sorted(int(name) for name in names if name.isdigit())

    def _is_held(self, number: int) -> bool:
        """Whether the holder is alive: not released, not a dead local process, and not silent."""
        holder = read_json(f"{self._folder}/{number}") or {}  # on a disk it starts out empty
        if holder.get("released") or is_dead(holder):
            return False
        if holder != self._last_seen[0]:
            self.holder_may_be_dead = self._last_seen[0] is None
            self._last_seen = holder, time.monotonic()
        return time.monotonic() - self._last_seen[1] < LEASE

    def _write(self, mode: str = "overwrite", released: bool = False) -> None:
        holder = {**this_process(), "beat": uuid.uuid4().hex, "released": released}
        path, content = f"{self._root}/{self._number}", json.dumps(holder).encode()
        if is_remote(self._folder):
            self._system.pipe_file(path, content, mode=mode)
            return
        with writing(path):
            if mode == "create":
                with open(path, "xb") as file:
                    file.write(content)
            else:
                Path(f"{path}.new").write_bytes(content)
                os.replace(f"{path}.new", path)

    def _keep_alive(self) -> None:
        while not self._done.wait(LEASE / 12):
            with suppress(Exception):  # one missed heartbeat does no harm
                self._write()
