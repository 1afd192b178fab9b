"""Locks on a disk, and what to go by on one that has none, as on some parallel file systems."""

import os
import socket
import sys
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from rhd_dask import process


def has_flock(path: str) -> bool:
    """Whether ``flock`` works on a file, or in a folder or the nearest above it that exists."""
    if sys.platform == "win32":
        return True
    import fcntl

    path = os.path.abspath(path)
    while not os.path.exists(path):
        path = os.path.dirname(path)
    with suppress(OSError), _probe(path) as file:  # with nothing to try it on, it is taken to work
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return True


def _probe(path: str) -> Any:
    """An open file at or under a path. Nothing is written where there is one to read."""
    if os.path.isfile(path):
        return open(path, "rb")
    if not os.path.isdir(path):
        raise OSError(f"{path} is no file")
    with os.scandir(path) as entries:
        file = next((entry.path for entry in entries if entry.is_file()), None)
    return open(file, "rb") if file else tempfile.TemporaryFile(dir=path)


def do_without_flock(locations: Iterable[str]) -> None:
    """In the command, have HDF5 take no locks if one of these places has none.

    HDF5 reads the variable as it is imported. Elsewhere its locks keep it from reading a file that
    is being written.
    """
    if not process.is_command():
        return
    paths = (os.path.expanduser(p) for p in (*locations, tempfile.gettempdir()) if "://" not in p)
    if not all(map(has_flock, {os.path.dirname(p): p for p in paths}.values())):  # one a folder
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")


def this_process() -> dict[str, Any]:
    """What tells this process from all others."""
    return {"machine": _machine(), "pid": os.getpid()}


def is_dead(holder: Mapping[str, Any]) -> bool:
    """Whether a process is known to have ended, which only its own machine can tell."""
    import psutil

    return holder.get("machine") == _machine() and not psutil.pid_exists(holder["pid"])


def _machine() -> str:
    """Where a process id means the same: this host, and on Linux this container."""
    namespace = "/proc/self/ns/pid"
    return socket.gethostname() + (os.readlink(namespace) if os.path.exists(namespace) else "")
