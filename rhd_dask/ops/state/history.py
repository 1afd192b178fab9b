"""Reading a monitoring job's history from its output folder."""

import json
from typing import Any

import xarray as xr

from rhd_dask.errors import AccessFault, InputError, without_secrets
from rhd_dask.files.small_files import list_folder, read_json
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.ops.state.pointer import (
    RUN_NAME,
    Journal,
    latest_run,
    read_pointer,
    read_state,
    run_number,
)
from rhd_dask.ops.state.runs import SUMMARY
from rhd_dask.results.accessors import curve_dims
from rhd_dask.results.history import Reason, can_join, from_bytes, history_of, joined
from rhd_dask.results.selection import timeline_dim
from rhd_dask.results.store import open_store


def open_history(folder: str) -> xr.Dataset:
    """The published history. Its attributes have the ``alerts`` as JSON, and the ``job``'s name."""
    name, pointer = without_secrets(folder), read_pointer(folder)
    if pointer is None:
        raise InputError(
            f"{name} is no output folder of `rhd reprocess`, so it has no history. Name the folder "
            "that holds latest.json."
        )
    history = stored_history(folder, pointer)
    if history is None and pointer.get("history"):
        raise InputError(f"The history in {name} is damaged. Run the job, which makes it again.")
    if history is None:
        history = history_of_runs(folder, pointer)
    if history is None:
        result = open_store(latest_run(folder))
        history = history_of(result.isel(dict.fromkeys(curve_dims(result), slice(0))))
    alerts = json.dumps(Journal.read(folder, pointer).alerts)
    return history.assign_attrs(alerts=alerts, job=name.rstrip("/").rpartition("/")[2])


def stored_history(folder: str, pointer: dict[str, Any]) -> xr.Dataset | None:
    """The history file that the pointer names; None if there is none, or it is damaged."""
    content = read_state(folder, pointer["history"]) if pointer.get("history") else None
    return from_bytes(content) if content else None


def history_of_runs(folder: str, pointer: dict[str, Any]) -> xr.Dataset | None:
    """Rebuild the history from the retained runs. Format version 1 has no history file."""
    history, last = None, run_number(pointer["path"]) if pointer.get("path") else 0
    for name in list_folder(f"{folder}/runs"):
        if RUN_NAME.fullmatch(name) and run_number(name) <= last:
            entries = _entries_of_run(f"{folder}/runs/{name}")
            if entries is not None:
                entries["run"].values[...] = run_number(name)
                if history is not None and can_join(history, entries):
                    entries, _ = joined(history, entries)
                history = entries
    return history


def _entries_of_run(run: str) -> xr.Dataset | None:
    """The history entries of a monitoring run; None for a fit or a damaged run."""
    if (read_json(f"{run}/{SUMMARY}") or {}).get("mode") == "monitor":
        try:
            batch = open_store(run)
            status = batch["status"].values
            empty = (status == Status.ALL_MISSING) & (timeline_dim(batch) is not None)
            return history_of(batch, Reason.NOT_JUDGED * (empty | (status == Status.HAS_GAPS)))
        except AccessFault:
            raise
        except InputError:
            pass
    return None
