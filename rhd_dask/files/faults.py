"""Telling a file that is damaged from one that could not be read, and saying who could not."""

import errno
import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rhd_dask import process
from rhd_dask.errors import (
    AccessFailed,
    AccessFault,
    AccessRefused,
    InputError,
    InputLost,
    JobError,
)
from rhd_dask.files.file_locks import has_flock

RETRY_PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0)
"""The seconds between the tries of a request that meets a passing fault."""
PASSING_STATUSES = (408, 409, 425, 429, 500, 502, 503, 504)

_NETWORK_LIBRARIES = ("aiohttp", "botocore", "aiobotocore")
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_ON_WORKER, _UNWRITTEN = "The worker ", "cannot be written"


def damaged(location: str, error: Exception) -> InputError:
    """The error for a file whose bytes make no sense."""
    return InputError(
        f"{location} cannot be read: {error}. If it is truncated or damaged, fetch it again."
    )


def changed(location: str, sign: str) -> InputLost:
    """The error for a file or store that is no longer what it was when it was opened."""
    return InputLost(
        f"{location} cannot be read: {sign}. Either it changed after it was opened, or it is not "
        "mounted here. Run again once it is at rest, and at this path on every worker."
    )


def answered(location: str, status: int, answer: str) -> AccessFault:
    """The error for a server's answer other than success and "not found"."""
    told = f"{location} cannot be reached: the server answers {status} {answer}".rstrip(". ")
    if status in PASSING_STATUSES or status >= 500:
        return AccessFailed(f"{told}. Run again later.")
    remedy = "the credentials and storage_options" if status in (401, 403, 407) else "the URL"
    return AccessRefused(f"{told}. Check {remedy}.")


def unanswered(location: str, error: BaseException) -> AccessFailed:
    """The error for a connection that failed."""
    return AccessFailed(
        f"{location} cannot be reached: {str(error).rstrip('.') or type(error).__name__}. Check "
        "the address, or run again later."
    )


def whole_range(location: str, content: bytes, length: int) -> bytes:
    """The bytes that came for a range within a file, which must be as many as were asked for."""
    process.note_read()
    if len(content) < length:
        raise changed(location, "it ends before its last value")
    if len(content) > length:
        raise without_ranges(location)
    return content


def without_ranges(location: str) -> AccessRefused:
    """The error for a file that can only be had whole."""
    return AccessRefused(
        f"{location} cannot be read in parts: the server ignores requests for a range of bytes. "
        "Download the file, or use a server that supports ranges."
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error, and those that led to it."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


@contextmanager
def reading(
    location: str,
    damage: tuple[type[Exception], ...] = (),
    explain: Callable[[str, Exception], InputError] = damaged,
) -> Iterator[None]:
    """The context of a read of something that was there when the input was listed.

    A fault of the disk or the server becomes an ``AccessFault``, whichever library wrapped it.
    Other errors of the kinds in ``damage`` are worded by ``explain``. On a worker, both name it.
    """
    size = _size(location)
    try:
        yield
    except Exception as error:
        if getattr(error, "errno", None) in _FULL:  # of a copy that is made on the way
            raise
        fault: Exception | None = _access_fault(location, error)
        if fault is None and isinstance(error, damage) and not isinstance(error, InputError):
            fault = _hidden_fault(location, size) or explain(location, error)
        if fault is None:
            raise
        raise _naming_worker(fault) from None
    process.note_read()
    if _has_shrunk(location, size):  # HDF5 reads zeros past the end, and text just ends there
        raise _naming_worker(changed(location, "it was cut short while it was read"))


def _access_fault(location: str, error: Exception) -> Exception | None:
    for cause in _causes(error):
        if isinstance(cause, AccessFault | JobError):
            return cause
    if isinstance(error, InputError):
        return None
    if type(error).__module__.startswith(_NETWORK_LIBRARIES) or isinstance(
        error, ConnectionError | TimeoutError
    ):
        return unanswered(location, error)
    if type(error) in (FileNotFoundError, NotADirectoryError):  # Zarr's subclass: no such node
        if os.path.islink(location) and not _worker():
            return InputError(f"{location} is a link to nothing. Mend it, or remove it.")
        return changed(location, "it is not there")
    if isinstance(error, PermissionError):
        if "://" in location:
            return answered(location, 403, f"({error})")
        kind = AccessFailed if _worker() else InputError  # another worker may have the right
        return kind(f"{location} cannot be read: {error}. Check its permissions.")
    # The libraries report damage with no number, a negative one, or EINVAL from a wild seek.
    if isinstance(error, OSError) and (error.errno or 0) > 0 and error.errno != errno.EINVAL:
        return AccessFailed(f"{location} cannot be read: {error}. Check the disk, and run again.")
    return None


def _hidden_fault(location: str, size: int | None) -> Exception | None:
    """What a look at a local file shows. NetCDF reports a lost mount as it does damage."""
    if _has_shrunk(location, size):
        return changed(location, "it was cut short while it was read")
    if "://" in location or os.path.isdir(location):
        return None
    try:
        with open(location, "rb", buffering=0) as file:
            start = file.read(4)
    except OSError as error:
        return _access_fault(location, error)
    if (
        start == b"\x89HDF"
        and not os.environ.get("HDF5_USE_FILE_LOCKING")
        and not has_flock(location)
    ):
        return AccessRefused(
            f"{location} cannot be read: HDF5 wants a lock, which its file system does not give. "
            "Set HDF5_USE_FILE_LOCKING=FALSE for this program and its workers."
        )
    return None


def _size(location: str) -> int | None:
    return os.path.getsize(location) if os.path.isfile(location) else None


def _has_shrunk(location: str, size: int | None) -> bool:
    return size is not None and (now := _size(location)) is not None and now < size


@contextmanager
def writing(location: str) -> Iterator[None]:
    """The context of a write. The system's own error for a full disk names no path."""
    try:
        yield
    except OSError as error:
        if not error.errno or _UNWRITTEN in str(error):
            raise
        cause = os.strerror(error.errno)
        if error.errno in _FULL:
            remedy = "Make room, and run again"
        elif _worker():
            remedy = "Every worker must be able to write at this path"
        else:
            raise
        told = _on_worker(f"{location} {_UNWRITTEN}: {cause}. {remedy}.")
        raise OSError(error.errno, told) from None


def _naming_worker(fault: Exception) -> Exception:
    told = _on_worker(str(fault))
    return fault if told == str(fault) else type(fault)(told)


def _on_worker(message: str) -> str:
    worker = None if message.startswith(_ON_WORKER) else _worker()
    return f"{_ON_WORKER}{worker} reports: {message}" if worker else message


def _worker() -> str | None:
    """The address and the host of the Dask worker that runs this code, if one does."""
    if not (distributed := sys.modules.get("distributed")):
        return None
    try:
        worker = distributed.get_worker()
    except ValueError:  # also in the thread in which Zarr reads for a task
        running = [w for w in distributed.Worker._instances if w.state.executing]
        if len(running) != 1:
            return None
        (worker,) = running
    return f"{worker.address} ({socket.gethostname()})"
