"""``latest.json``: the one small file that says which run of an output folder is published."""

import re
from typing import Any

from rhd_dask.errors import InputError, without_secrets
from rhd_dask.files.locations import filesystem
from rhd_dask.files.small_files import read_json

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
        return pointer  # of a monitoring job that has had nothing to judge yet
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
