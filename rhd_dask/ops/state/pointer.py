"""The pointer ``latest.json``, which names the published run, and the state files that it names.

Replacing the pointer publishes the run and the files in ``state/`` together, atomically. Each state
file is written once, under a name that includes the checksum of its content.
"""

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from rhd_dask.errors import InputError, without_secrets
from rhd_dask.files.atomic import flush
from rhd_dask.files.locations import filesystem, is_remote
from rhd_dask.files.small_files import list_folder, make_folder, read_json, remove, write_bytes

POINTER = "latest.json"
RUN_NAME = re.compile(r"\d{6,}-\d{8}T\d{6}Z-[0-9a-f]{8}\.zarr")


def read_pointer(folder: str) -> dict[str, Any] | None:
    """The content of a folder's pointer; None where nothing has been published."""
    system, path = filesystem(f"{folder}/{POINTER}")
    if not system.exists(path):
        return None
    pointer = read_json(f"{folder}/{POINTER}")
    target = pointer.get("path") if isinstance(pointer, dict) else None
    if target is None and isinstance(pointer, dict) and "journal" in pointer:
        return pointer  # a monitoring job that has had no curves to score yet
    if not isinstance(target, str) or not RUN_NAME.fullmatch(target.removeprefix("runs/")):
        raise InputError(
            f"{without_secrets(folder)}/{POINTER} was not written by rhd-dask, or was edited. "
            "Choose another folder, or remove the file."
        )
    return pointer


def latest_run(location: str) -> str:
    """The published run, where the location is a job's output folder; else the location itself."""
    pointer = read_pointer(location)
    if pointer is not None and pointer.get("path") is None:
        raise InputError(f"The job in {location} has had no new curve yet, so it has no run.")
    return location if pointer is None else f"{location}/{pointer['path']}"


def run_number(run: str) -> int:
    """The number of a run, from its name or its path in the folder."""
    return int(run.removeprefix("runs/").partition("-")[0])


_STATE_NAME = re.compile(r"(journal|history|sketches)-[0-9a-f]{32}\.(json|nc|npz)")


def write_state(folder: str, name: str, content: bytes) -> str:
    """Write "journal.json", "history.nc" or "sketches.npz" into a folder; return its path there."""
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


def remove_state(folder: str, pointers: Iterable[dict[str, Any]]) -> None:
    """Remove all state files except those that some pointers name."""
    keep = {
        file
        for pointer in pointers
        for file in (
            *map(pointer.get, ("journal", "history")),
            *pointer.get("sketches", {}).values(),
        )
    }
    for name in list_folder(f"{folder}/state"):
        if _STATE_NAME.fullmatch(name) and f"state/{name}" not in keep:
            remove(f"{folder}/state/{name}")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


@dataclass(frozen=True)
class Journal:
    """What a job remembers of its input files, and the alerts that it has raised.

    Files are keyed by their names without credentials. If the journal is lost, the job reads all
    files again. The field names are the keys of the stored JSON.
    """

    files: dict[str, list[str]] = field(default_factory=dict)  # the stat digest and the identity
    times: dict[str, list[str]] = field(default_factory=dict)  # the time labels of each scored file
    form: list[str] | None = None  # the structure that those share, and a new file must match
    overlap: str = "refuse"  # the option that they were read with
    set_aside: dict[str, str] = field(default_factory=dict)  # unreadable files, with the reason
    alerts: list[dict[str, Any]] = field(default_factory=list)  # "raised", and each one's fields

    @classmethod
    def read(cls, folder: str, pointer: dict[str, Any] | None) -> "Journal":
        """The journal that a folder's pointer names; else an empty one."""
        relative = (pointer or {}).get("journal")
        content = read_state(folder, relative) if relative else None
        return cls(**json.loads(content)) if content else cls()

    def write(self, folder: str) -> str:
        """Write it into an output folder, and return its path there."""
        return write_state(folder, "journal.json", json.dumps(vars(self)).encode())
