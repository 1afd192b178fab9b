"""Writing a file or folder atomically: first to a scratch path, then moved into place."""

import ctypes
import glob
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from filelock import FileLock, Timeout

from rhd_dask.files.faults import writing
from rhd_dask.files.file_locks import has_flock, is_dead, this_process
from rhd_dask.files.locations import filesystem, is_remote
from rhd_dask.files.small_files import make_folder, read_json, write_json

_SUFFIX = ".rhd-partial"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@contextmanager
def staged(output: str, recheck: Callable[[], None] = lambda: None) -> Iterator[str]:
    """Yield a scratch path to write to, and then move it to ``output`` atomically.

    ``recheck`` is called just before the move, and may raise to cancel it.
    """
    output = os.path.realpath(output)
    parent, name = os.path.split(output)
    make_folder(parent)
    _remove_abandoned(parent, name)
    with writing(output):
        folder = tempfile.mkdtemp(_SUFFIX, f".{name}.", parent)
    try:
        with suppress(OSError):
            shutil.copymode(parent, folder)  # workers may run as other members of the group
        with writing(output), _locked_scratch(folder):
            scratch = os.path.join(folder, "new")
            yield scratch
            flush(scratch)
            recheck()
            _replace(scratch, output)
    finally:
        if os.path.lexists(output) or not os.path.lexists(os.path.join(folder, "old")):
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def remote_file(output: str) -> Iterator[str]:
    """Yield a local scratch path to write to, and then upload it. Uploads are atomic."""
    with tempfile.TemporaryDirectory() as folder, writing(folder):
        yield os.path.join(folder, "new")
        system, path = filesystem(output)
        system.put_file(os.path.join(folder, "new"), path)


def new_file(output: str) -> AbstractContextManager[str]:
    """Yield a scratch path that then becomes the file ``output``, local or remote."""
    return remote_file(output) if is_remote(output) else staged(output)


@contextmanager
def _locked_scratch(folder: str) -> Iterator[None]:
    """Lock a scratch folder. Raises ``Timeout`` if a process that may be alive holds it."""
    owner = read_json(os.path.join(folder, "owner"))
    if owner and not is_dead(owner):
        raise Timeout(folder)
    if owner or not has_flock(folder):
        write_json(os.path.join(folder, "owner"), this_process())
        yield
    else:
        with FileLock(os.path.join(folder, "lock"), timeout=0):
            yield


def _remove_abandoned(parent: str, name: str) -> None:
    """Remove the scratch folders of killed writers of this output. Live writers hold a lock."""
    for folder in glob.glob(glob.escape(os.path.join(parent, f".{name}.")) + f"*{_SUFFIX}"):
        old, output = os.path.join(folder, "old"), os.path.join(parent, name)
        with suppress(Timeout, OSError):
            if os.path.exists(os.path.join(folder, "new")) or os.path.exists(old):
                if not has_flock(folder) and not os.path.exists(os.path.join(folder, "owner")):
                    continue  # its writer may hold a lock that cannot be seen from here
                with _locked_scratch(folder):
                    if os.path.exists(old) and not os.path.lexists(output):
                        os.rename(old, output)
                    shutil.rmtree(folder)


def flush(path: str) -> None:
    """Sync a file or a tree to disk, so that a power cut cannot leave empty files behind."""
    files = [os.path.join(top, name) for top, _, names in os.walk(path) for name in names]
    for file in files if os.path.isdir(path) else [path]:
        with writing(file), open(file, "rb+") as handle:
            os.fsync(handle.fileno())


def _replace(new: str, output: str) -> None:
    """Move ``new`` to ``output``. Without an atomic swap of folders, move the old one first."""
    if not os.path.lexists(output) or not (os.path.isdir(output) or os.path.isdir(new)):
        os.replace(new, output)
    elif not _exchange(new, output):
        old = os.path.join(os.path.dirname(new), "old")
        os.rename(output, old)
        try:
            os.rename(new, output)
        except BaseException:
            os.rename(old, output)
            raise


def _exchange(one: str, other: str) -> bool:
    """Swap two paths atomically with ``renameat2``. False where that is not supported."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    paths = _AT_FDCWD, os.fsencode(one), _AT_FDCWD, os.fsencode(other)
    return swap is not None and swap(*paths, _RENAME_EXCHANGE) == 0
