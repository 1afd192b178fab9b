"""Classifying failed reads and writes: a damaged file, or a failure of the disk or server.

On a Dask worker, the messages name that worker.
"""

import errno
import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rhd_dask import process
from rhd_dask.dask_private import busy_workers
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
"""Seconds to wait before each retry of a request that failed with a transient error."""
TRANSIENT_STATUSES = (408, 409, 425, 429, 500, 502, 503, 504)

_NETWORK_LIBRARIES = ("aiohttp", "botocore", "aiobotocore")
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_WORKER_PREFIX, _WRITE_FAILED = "The worker ", "cannot be written"


def lacks_filter(error: Exception) -> bool:
    """Whether the NetCDF library or HDF5 says that it has no decompressor for some values."""
    said = "undefined filter", "required filter", "can't open directory", "can't find plugin"
    return any(words in str(error).lower() for words in said)


def damaged_file_error(location: str, error: Exception) -> InputError:
    """The error for a file whose content cannot be parsed."""
    if lacks_filter(error):
        return InputError(
            f"{location} is compressed with a filter that is not installed here ({error}). Point "
            "HDF5_PLUGIN_PATH to that of the package hdf5plugin, on the workers too; or, where "
            "the file can be read, convert it: nccopy -F none -d 1 IN OUT.nc."
        )
    return InputError(
        f"{location} cannot be read: {error}. If it is truncated or damaged, fetch it again."
    )


def input_changed_error(location: str, evidence: str) -> InputLost:
    """The error for a file or store that changed or vanished after it was opened."""
    return InputLost(
        f"{location} cannot be read: {evidence}. Either it changed after it was opened, or it is "
        "not mounted here. Run again once it is at rest, and at this path on every worker."
    )


def http_status_error(location: str, status: int, answer: str) -> AccessFault:
    """The error for an HTTP status other than success and "not found"."""
    message = f"{location} cannot be reached: the server answers {status} {answer}".rstrip(". ")
    if status in TRANSIENT_STATUSES or status >= 500:
        return AccessFailed(f"{message}. Run again later.")
    remedy = "the credentials and storage_options" if status in (401, 403, 407) else "the URL"
    return AccessRefused(f"{message}. Check {remedy}.")


def cloud_store_error(location: str, error: BaseException) -> AccessFault | None:
    """The error for one of gcsfs or adlfs, which have kinds of their own; None for any other."""
    library, answer = type(error).__module__.partition(".")[0], str(error).partition("\n")[0]
    if type(error) is OSError and answer.startswith("Forbidden: "):
        return http_status_error(location, 403, str(error).partition("\n")[2])
    if library not in ("gcsfs", "google", "azure", "requests"):
        return None
    status = getattr(error, "status_code", getattr(error, "code", None))
    if isinstance(status, int):
        return http_status_error(location, status, answer)
    if any(word in type(error).__name__ for word in ("Credential", "Authentication", "Refresh")):
        return no_access_error(location, answer)
    return connection_error(location, error)


def no_access_error(location: str, reason: object) -> AccessRefused:
    """The error for credentials that are missing or wrong."""
    return AccessRefused(
        f"{location} cannot be reached: {str(reason).rstrip('.')}. Check the credentials and "
        "storage_options; a public bucket needs --storage-options anon=true."
    )


def connection_error(location: str, error: BaseException) -> AccessFailed:
    """The error for a connection that failed."""
    return AccessFailed(
        f"{location} cannot be reached: {str(error).rstrip('.') or type(error).__name__}. Check "
        "the address, or run again later."
    )


def require_full_range(location: str, content: bytes, length: int) -> bytes:
    """Return the bytes received for a range request, after checking that there are ``length``."""
    process.count_read()
    if len(content) < length:
        raise input_changed_error(location, "it ends before its last value")
    if len(content) > length:
        raise no_ranges_error(location)
    return content


def no_ranges_error(location: str) -> AccessRefused:
    """The error for a server that does not support range requests."""
    return AccessRefused(
        f"{location} cannot be read in parts: the server ignores requests for a range of bytes. "
        "Download the file, or use a server that supports ranges."
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error and the chain of errors that caused it."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


@contextmanager
def reading(
    location: str,
    damage: tuple[type[Exception], ...] = (),
    explain: Callable[[str, Exception], InputError] = damaged_file_error,
) -> Iterator[None]:
    """Translate the errors raised while reading a file that existed when the input was listed.

    A failure of the disk or the server becomes an ``AccessFault``, whichever library wrapped it.
    Other errors of the types in ``damage`` become ``explain(location, error)``. On a worker, both
    messages name the worker.
    """
    size = _size(location)
    try:
        yield
    except Exception as error:
        if getattr(error, "errno", None) in _DISK_FULL:  # while writing a temporary copy
            raise
        fault: Exception | None = _access_fault(location, error)
        if fault is None and isinstance(error, damage) and not isinstance(error, InputError):
            fault = _diagnose_local_file(location, size) or explain(location, error)
        if fault is None:
            raise
        raise _with_worker_name(fault) from None
    process.count_read()
    if _has_shrunk(location, size):  # HDF5 reads zeros past the end, and text just ends there
        raise _with_worker_name(input_changed_error(location, "it was cut short while it was read"))


def _access_fault(location: str, error: Exception) -> Exception | None:
    """The error to raise if ``error`` is a failure of access; None if it may mean damage."""
    for cause in _causes(error):
        if isinstance(cause, AccessFault | JobError):
            return cause
    if isinstance(error, InputError):
        return None
    if fault := cloud_store_error(location, error):
        return fault
    if type(error).__module__.startswith(_NETWORK_LIBRARIES) or isinstance(
        error, ConnectionError | TimeoutError
    ):
        return connection_error(location, error)
    if type(error) in (FileNotFoundError, NotADirectoryError):  # Zarr's subclass: no such node
        if os.path.islink(location) and not _current_worker():
            return InputError(f"{location} is a link to nothing. Mend it, or remove it.")
        return input_changed_error(location, "it is not there")
    if isinstance(error, PermissionError):
        if "://" in location:
            return http_status_error(location, 403, f"({error})")
        kind = (
            AccessFailed if _current_worker() else InputError
        )  # another worker may have permission
        return kind(f"{location} cannot be read: {error}. Check its permissions.")
    # Libraries report damage with no errno, a negative one, or EINVAL from a seek out of range.
    if isinstance(error, OSError) and (error.errno or 0) > 0 and error.errno != errno.EINVAL:
        return AccessFailed(f"{location} cannot be read: {error}. Check the disk, and run again.")
    return None


def _diagnose_local_file(location: str, size: int | None) -> Exception | None:
    """Look for an access fault behind an error. NetCDF reports a lost mount as a damaged file."""
    if _has_shrunk(location, size):
        return input_changed_error(location, "it was cut short while it was read")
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
    """Add the path and a remedy to errors from writing. The OS names no path for a full disk."""
    try:
        yield
    except OSError as error:
        if not error.errno or _WRITE_FAILED in str(error):
            raise
        cause = os.strerror(error.errno)
        if error.errno in _DISK_FULL:
            remedy = "Make room, and run again"
        elif _current_worker():
            remedy = "Every worker must be able to write at this path"
        else:
            raise
        message = _prefix_worker(f"{location} {_WRITE_FAILED}: {cause}. {remedy}.")
        raise OSError(error.errno, message) from None


def _with_worker_name(fault: Exception) -> Exception:
    message = _prefix_worker(str(fault))
    return fault if message == str(fault) else type(fault)(message)


def _prefix_worker(message: str) -> str:
    worker = None if message.startswith(_WORKER_PREFIX) else _current_worker()
    return f"{_WORKER_PREFIX}{worker} reports: {message}" if worker else message


def _current_worker() -> str | None:
    """The address and the host of the Dask worker that runs this code, if one does."""
    if not (distributed := sys.modules.get("distributed")):
        return None
    try:
        worker = distributed.get_worker()
    except ValueError:  # also in the thread in which Zarr reads for a task
        running = busy_workers()
        if len(running) != 1:
            return None
        (worker,) = running
    return f"{worker.address} ({socket.gethostname()})"
