"""Small files and folders, on a disk or an object store. Nothing here is slow to import."""

import hashlib
import json
import os
from contextlib import suppress
from typing import Any

from rhd_dask.curves.locations import filesystem, is_remote


def read_json(location: str) -> Any:
    """A small file's content; None where there is no such file, or it is torn."""
    system, path = filesystem(location)
    try:
        return json.loads(system.cat_file(path))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def write_json(location: str, content: Any) -> None:
    system, path = filesystem(location)
    system.pipe_file(path, json.dumps(content, indent=1).encode())


def names_in(location: str) -> list[str]:
    system, path = filesystem(location)
    try:
        return sorted(
            entry.rstrip("/").rpartition("/")[2] for entry in system.ls(path, detail=False)
        )
    except FileNotFoundError:
        return []


def remove(location: str) -> None:
    system, path = filesystem(location)
    with suppress(FileNotFoundError):
        system.rm(path, recursive=True)


def make_folder(location: str) -> None:
    if not is_remote(location):
        os.makedirs(location, exist_ok=True)


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]
