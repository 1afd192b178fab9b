"""An output folder: its immutable runs, the pointer to the newest, and the removal of old ones.

Every run that is being written or removed has a marker file, ``work/NAME.note``. So whatever a
killed job leaves behind is known to be ours, and safe to delete. A model that runs share is whole
once its list of files is written, and stays for as long as a run names it.
"""

import os
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from rhd_dask.files.atomic import flush
from rhd_dask.files.locations import filesystem, is_remote, lies_within
from rhd_dask.files.small_files import list_folder, make_folder, read_json, remove, write_json
from rhd_dask.ops.state.pointer import POINTER, RUN_NAME, read_pointer, remove_state, run_number
from rhd_dask.results.model_stores import MODEL, MODEL_PATH, MODELS

SUMMARY = "summary.json"


class Runs:
    """The runs in an output folder.

    Use it only while holding the folder's lock. ``check_lock`` raises if that has been lost.
    """

    def __init__(self, folder: str, check_lock: Callable[[], None]) -> None:
        self.folder, self._check_lock = folder, check_lock
        self.pointer = read_pointer(folder) or {}
        self._first_pointer = self.pointer

    @property
    def latest(self) -> str | None:
        """The path of the published run in the folder."""
        return self.pointer.get("path")

    def at(self, relative: str) -> str:
        """The location of something in the folder."""
        return f"{self.folder}/{relative}"

    def latest_is_intact(self) -> bool:
        """Whether the published run, if any, and its model have all their files at their sizes."""
        if self.latest is None:
            return True
        return all(map(self._is_intact, filter(None, [self.latest, self._model_of(self.latest)])))

    def store_model(self, key: str, write: Callable[[str], None]) -> str:
        """The path of the model with that digest. ``write(location)`` makes it if need be."""
        model = f"{MODELS}/{key}.zarr"
        if not self._is_intact(model):
            self._check_lock()
            remove(self.at(model))
            write(self.at(model))
            if not is_remote(self.folder):
                flush(self.at(model))
            write_json(self.at(f"{model}/{SUMMARY}"), {"files": self._files(model)})
        return model

    def clear_leftovers(self) -> None:
        """Remove every marked run except the published one, and the markers."""
        self._check_lock()
        for note in list_folder(self.at("work")):
            name = note.removesuffix(".note")
            if note != name and RUN_NAME.fullmatch(name):
                if self.latest != f"runs/{name}":
                    remove(self.at(f"runs/{name}"))
                remove(self.at(f"work/{name}"))
                remove(self.at(f"work/{note}"))

    def next_number(self) -> int:
        """The number that the next run gets."""
        return max(map(run_number, [*self._names(), self.latest or "0"])) + 1

    def publish(
        self,
        write: Callable[[str], dict[str, Any]],
        changes: Callable[[str], dict[str, Any]],
        check: Callable[[], None],
    ) -> str:
        """Write a new run and point to it; return its path within the folder.

        ``write(location)`` makes the store and returns its summary. ``changes(path)`` returns
        further updates to the pointer. ``check`` runs after writing, and may raise to cancel.
        """
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        name = f"{self.next_number():06}-{stamp}-{uuid.uuid4().hex[:8]}.zarr"
        run = f"runs/{name}"
        draft = run if is_remote(self.folder) else f"work/{name}"
        try:
            self._mark(name)
            summary = {"run": run, **write(self.at(draft))}
            write_json(self.at(f"{draft}/{SUMMARY}"), {**summary, "files": self._files(draft)})
            pointer = {"path": run, "summary": f"{run}/{SUMMARY}", **changes(run)}
            check()
            if draft != run:
                flush(self.at(draft))
                make_folder(self.at("runs"))
                os.rename(self.at(draft), self.at(run))
            self.amend(pointer)
        except BaseException:
            # The marker stays: writes that were under way may still land after this.
            with suppress(Exception):
                if (read_pointer(self.folder) or {}).get("path") != run:
                    remove(self.at(run))
                    remove(self.at(draft))
            raise
        self.clear_leftovers()
        return run

    def amend(self, changes: dict[str, Any], just_before: Callable[[], None] | None = None) -> None:
        """Update the pointer atomically. ``just_before`` is called right before the switch."""
        self._check_lock()
        pointer, draft = self.pointer | changes, self.at(f"work/{POINTER}")
        if not is_remote(self.folder):
            make_folder(self.at("work"))
            write_json(draft, pointer)
            flush(draft)
        if just_before:
            just_before()
        if is_remote(self.folder):
            write_json(self.at(POINTER), pointer)
        else:
            os.replace(draft, self.at(POINTER))
        self.pointer = pointer

    def retain(self, keep: int, spared: Iterable[str]) -> None:
        """Remove all but the last ``keep`` runs.

        A run stays if it contains a path in ``spared``, or a file that this program did not write.
        """
        spared = [*spared, *([self.at(self.latest)] if self.latest else [])]
        for name in self._names()[:-keep]:
            summary = read_json(self.at(f"runs/{name}/{SUMMARY}")) or {}
            ours = summary.get("run") == f"runs/{name}" and (
                self._files(f"runs/{name}").keys() <= {SUMMARY, *summary["files"]}
            )
            if ours and not any(lies_within(path, self.at(f"runs/{name}")) for path in spared):
                self._mark(name)
        self.clear_leftovers()
        self._remove_unused_models()
        # A reader may have taken the pointer just before this job replaced it.
        remove_state(self.folder, [self.pointer, self._first_pointer])

    def _remove_unused_models(self) -> None:
        stored = (f"{MODELS}/{name}" for name in list_folder(self.at(MODELS)))
        unused = {*filter(MODEL_PATH.fullmatch, stored)}
        # The oldest runs come next, since they hold what the latest does not.
        for run in filter(None, [self.latest, *(f"runs/{name}" for name in self._names())]):
            if not unused:
                return
            unused -= {self._model_of(run)}
        for model in unused:
            remove(self.at(model))

    def _model_of(self, run: str) -> str | None:
        """None for a run that holds its own."""
        return (read_json(self.at(f"{run}/.zattrs")) or {}).get(MODEL)

    def _is_intact(self, store: str) -> bool:
        listed = read_json(self.at(f"{store}/{SUMMARY}")) or {}
        return "files" in listed and listed["files"].items() <= self._files(store).items()

    def _names(self) -> list[str]:
        return [name for name in list_folder(self.at("runs")) if RUN_NAME.fullmatch(name)]

    def _mark(self, name: str) -> None:
        make_folder(self.at("work"))
        write_json(self.at(f"work/{name}.note"), {})

    def _files(self, run: str) -> dict[str, int]:
        system, root = filesystem(self.at(run))
        found = system.find(root, detail=True)
        return {path[len(root) + 1 :]: info["size"] for path, info in found.items()}
