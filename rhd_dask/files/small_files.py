"""Small files and folders, on a disk or an object store. Nothing here is slow to import."""

import hashlib
import json
import os
from contextlib import suppress
from typing import Any

from rhd_dask.files.faults import writing
from rhd_dask.files.locations import filesystem, is_remote


def read_json(location: str) -> Any:
    """Parse a JSON file. None if it is missing or is not valid JSON, as after a partial write."""
    system, path = filesystem(location)
    try:
        return json.loads(system.cat_file(path))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def write_bytes(location: str, content: bytes) -> None:
    """Write a small file in one request."""
    system, path = filesystem(location)
    with writing(location):
        system.pipe_file(path, content)


def write_json(location: str, content: Any) -> None:
    """Write a JSON file."""
    write_bytes(location, json.dumps(content, indent=1).encode())


def list_folder(location: str) -> list[str]:
    """The sorted names in a folder; none if it is absent."""
    system, path = filesystem(location)
    try:
        return sorted(
            entry.rstrip("/").rpartition("/")[2] for entry in system.ls(path, detail=False)
        )
    except FileNotFoundError:
        return []


def remove(location: str) -> None:
    """Remove a file or a tree, if it is there."""
    system, path = filesystem(location)
    with suppress(FileNotFoundError):
        system.rm(path, recursive=True)


def make_folder(location: str) -> None:
    """Make a local folder. An object store needs none."""
    if not is_remote(location):
        with writing(location):
            os.makedirs(location, exist_ok=True)


def digest(*parts: Any) -> str:
    """A hash of JSON-serializable values, as 32 hexadecimal digits."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]
