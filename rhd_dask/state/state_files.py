"""Files in ``state/`` that the pointer names, so that they are published in one step with it.

Each is written once, under a name that holds the checksum of its content.
"""

import hashlib
import re
from collections.abc import Iterable

from rhd_dask.files.atomic import flush
from rhd_dask.files.locations import filesystem, is_remote
from rhd_dask.files.small_files import make_folder, names_in, remove, write_bytes

_NAME = re.compile(r"(journal|history)-[0-9a-f]{32}\.(json|nc)")


def write_state(folder: str, name: str, content: bytes) -> str:
    """Write "journal.json" or "history.nc" into an output folder; return its path there."""
    relative = f"state/{name.replace('.', f'-{_checksum(content)}.')}"
    if read_state(folder, relative) is None:  # the published one is never written over
        make_folder(f"{folder}/state")
        write_bytes(f"{folder}/{relative}", content)
    if not is_remote(folder):
        flush(f"{folder}/{relative}")
    return relative


def read_state(folder: str, relative: str) -> bytes | None:
    """The content of a state file; None if it is missing or damaged."""
    system, path = filesystem(f"{folder}/{relative}")
    try:
        content = system.cat_file(path)
    except FileNotFoundError:
        return None
    return content if _checksum(content) in relative else None


def remove_state(folder: str, spared: Iterable[str | None]) -> None:
    """Remove all state files but some."""
    spared = set(spared)
    for name in names_in(f"{folder}/state"):
        if _NAME.fullmatch(name) and f"state/{name}" not in spared:
            remove(f"{folder}/state/{name}")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
