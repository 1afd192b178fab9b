"""Checkpoints of the costly stages, stored under the fingerprint of their inputs.

A checkpoint is a folder of .npz files, which the workers write, and a manifest of their checksums,
which is written last. One that lacks its manifest, or fails a checksum, is never used.
"""

import dataclasses
import hashlib
import io
import re
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rhd_dask.engine.tasks import Lazy, compute, literal, persist, task
from rhd_dask.errors import AccessFault
from rhd_dask.files.faults import reading
from rhd_dask.files.locations import filesystem
from rhd_dask.files.small_files import (
    digest,
    list_folder,
    make_folder,
    read_json,
    remove,
    write_bytes,
    write_json,
)
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.spectrum import Truncation
from rhd_dask.log import log
from rhd_dask.model.cache import CACHED_CLASSES

_NAME = re.compile(r"(fpca|scores|counts|refined)-([0-9a-f]{32})-[0-9a-f]{8}")
_CLASSES: dict[str, Any] = {cls.__name__: cls for cls in CACHED_CLASSES}


class _DamagedCheckpoint(Exception):
    pass


class Checkpoints:
    """A ``StageCache`` in a folder. Checkpoints of other curves are removed on construction.

    ``curves`` is the fingerprint of the inputs and their preparation. ``unchanged`` raises if the
    inputs have changed since, so that nothing is saved under the wrong fingerprint.
    """

    def __init__(self, folder: str, curves: str, unchanged: Callable[[], None]) -> None:
        self._folder, self._curves, self._unchanged = folder, curves, unchanged
        self._in_use: set[str] = set()
        self.reused: list[str] = []
        self._remove(lambda manifest: manifest.get("curves") != curves)

    def find_basis(self, truncation: Truncation) -> Basis | None:
        """A stored basis with enough components, truncated."""
        asked = list(dataclasses.astuple(truncation))

        def is_usable(manifest: dict[str, Any]) -> bool:
            wanted = truncation.wanted(np.array(manifest["eigenvalues"]), manifest["total"])
            return manifest["asked"] == asked or wanted <= len(manifest["eigenvalues"])

        if found := self._find("fpca", self._curves, is_usable):
            (basis,) = compute(found)
            size = truncation.wanted(basis.eigenvalues, basis.total_variance)
            leading = {
                name: getattr(basis, name)[:size] for name in ("eigenvalues", "eigenfunctions")
            }
            return dataclasses.replace(basis, **leading)
        return None

    def save_basis(self, truncation: Truncation, basis: Basis) -> None:
        metadata = {"eigenvalues": basis.eigenvalues.tolist(), "total": basis.total_variance}
        asked = list(dataclasses.astuple(truncation))
        self._save("fpca", self._curves, [literal(basis)], {"asked": asked, **metadata})

    def find_blocks(self, name: str, depends_on: Sequence[np.ndarray]) -> list[Lazy[Any]]:
        """A stage's stored blocks, if ``depends_on`` is the same."""
        return self._find(name, self._key(depends_on), lambda _: True)

    def save_blocks(
        self, name: str, depends_on: Sequence[np.ndarray], parts: list[Lazy[Any]]
    ) -> None:
        self._save(name, self._key(depends_on), parts, {})

    def _key(self, depends_on: Sequence[np.ndarray]) -> str:
        return digest(self._curves, [(a.shape, _checksum(a.tobytes())) for a in depends_on])

    def discard(self) -> None:
        """Remove the checkpoints that this run read or wrote."""
        self._remove(lambda manifest: manifest.get("name") in self._in_use)

    def remove_unused(self) -> None:
        """Remove the checkpoints that this run neither read nor wrote."""
        self._remove(lambda manifest: manifest.get("name") not in self._in_use)

    def _manifests(self) -> dict[str, dict[str, Any]]:
        names = [name for name in list_folder(self._folder) if _NAME.fullmatch(name)]
        return {name: read_json(f"{self._folder}/{name}/manifest.json") or {} for name in names}

    def _remove(self, stale: Callable[[dict[str, Any]], bool]) -> None:
        for name, manifest in self._manifests().items():
            if stale(manifest):
                remove(f"{self._folder}/{name}")

    def _find(
        self, stage: str, key: str, is_usable: Callable[[dict[str, Any]], bool]
    ) -> list[Lazy[Any]]:
        """Load onto the workers the first checkpoint whose manifest is usable; [] if none is."""
        for name, manifest in self._manifests().items():
            if name.startswith(f"{stage}-{key}-") and manifest and is_usable(manifest):
                files = enumerate(manifest["checksums"])
                try:
                    parts = persist(
                        [task(_load, f"{self._folder}/{name}/{k}.npz", c) for k, c in files]
                    )
                except _DamagedCheckpoint:
                    log.warning("The checkpoint %s is damaged, and is not used", name)
                    continue
                log.info("Resumed from the checkpoint of %s", stage)
                self._in_use.add(name)
                self.reused.append(stage)
                return parts
        return []

    def _save(self, stage: str, key: str, parts: list[Lazy[Any]], metadata: dict[str, Any]) -> None:
        """Have the workers write the parts, and then write the manifest."""
        name = f"{stage}-{key}-{uuid.uuid4().hex[:8]}"  # a killed job's workers may still write
        folder = f"{self._folder}/{name}"
        make_folder(folder)
        try:
            checksums = compute(
                [task(_store, part, f"{folder}/{k}.npz") for k, part in enumerate(parts)]
            )
            self._unchanged()
            manifest = {"name": name, "curves": self._curves, "checksums": checksums, **metadata}
            write_json(f"{folder}/manifest.json", manifest)
        except (OSError, AccessFault):
            with suppress(OSError, AccessFault):
                remove(folder)
            raise
        self._in_use.add(name)


def _checksum(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()


def _store(value: Any, location: str) -> str:
    fields = {"array": value} if isinstance(value, np.ndarray) else vars(value)
    buffer = io.BytesIO()
    np.savez(buffer, kind=type(value).__name__, **fields)
    write_bytes(location, buffer.getvalue())
    return _checksum(buffer.getbuffer())


def _load(location: str, checksum: str) -> Any:
    """Read one file of a checkpoint, having checked its checksum."""
    system, path = filesystem(location)
    with reading(location):
        try:
            content = system.cat_file(path)
        except FileNotFoundError:
            # If the manifest is missing too, this worker cannot see the folder: an access fault.
            system.cat_file(f"{path.rpartition('/')[0]}/manifest.json")
            raise _DamagedCheckpoint from None
    if _checksum(content) != checksum:
        raise _DamagedCheckpoint
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        fields = {name: array if array.ndim else array.item() for name, array in file.items()}
    class_name = fields.pop("kind")
    return _CLASSES[class_name](**fields) if class_name in _CLASSES else fields["array"]
