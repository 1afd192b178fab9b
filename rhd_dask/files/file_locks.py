"""Detecting support for ``flock``, and fallbacks for file systems that lack it.

Some parallel file systems do. There, a lock's holder is identified by machine and process id.
"""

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
    with suppress(OSError), _probe(path) as file:  # with no file to test, assume that it works
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return True


def _probe(path: str) -> Any:
    """Open a file at or under a path to test locking on. A temp file is the last resort."""
    if os.path.isfile(path):
        return open(path, "rb")
    if not os.path.isdir(path):
        raise OSError(f"{path} is no file")
    with os.scandir(path) as entries:
        file = next((entry.path for entry in entries if entry.is_file()), None)
    return open(file, "rb") if file else tempfile.TemporaryFile(dir=path)


def disable_hdf5_locks_if_needed(locations: Iterable[str]) -> None:
    """In the ``rhd`` command, turn HDF5's locking off if one of these places lacks ``flock``.

    Call this early: HDF5 reads the environment variable on import. Otherwise locking stays on,
    because it keeps HDF5 from reading a file that is being written.
    """
    if not process.is_command():
        return
    paths = (os.path.expanduser(p) for p in (*locations, tempfile.gettempdir()) if "://" not in p)
    one_per_folder = {os.path.dirname(path): path for path in paths}
    if not all(map(has_flock, one_per_folder.values())):
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")


def this_process() -> dict[str, Any]:
    """The machine and process id that identify this process."""
    return {"machine": _machine(), "pid": os.getpid()}


def is_dead(holder: Mapping[str, Any]) -> bool:
    """Whether a process is known to have ended. Always false for one on another machine."""
    import psutil

    return holder.get("machine") == _machine() and not psutil.pid_exists(holder["pid"])


def _machine() -> str:
    """The scope of process ids: the host name and, on Linux, the PID namespace."""
    namespace = "/proc/self/ns/pid"
    return socket.gethostname() + (os.readlink(namespace) if os.path.exists(namespace) else "")
