"""The costly stages, kept on disk under the fingerprint of what they depend on.

A checkpoint is a folder of .npz files, which the workers write, and a manifest of their checksums,
which comes last. One that lacks its manifest, or fails a checksum, is never used.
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
    make_folder,
    names_in,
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


class _Damaged(Exception):
    pass


class Checkpoints:
    """A ``StageCache`` in a folder. Checkpoints of other curves are removed at once.

    ``curves`` is the fingerprint of the inputs and their preparation. ``unchanged`` raises if it no
    longer holds, so that nothing is saved under a fingerprint that it does not have.
    """

    def __init__(self, folder: str, curves: str, unchanged: Callable[[], None]) -> None:
        self._folder, self._curves, self._unchanged = folder, curves, unchanged
        self._in_use: set[str] = set()
        self.reused: list[str] = []
        self._remove(lambda manifest: manifest.get("curves") != curves)

    def basis(self, truncation: Truncation, fit: Callable[[], Basis]) -> Basis:
        """A stored basis with enough components, cut to size; else a new one, which is saved."""
        asked = list(dataclasses.astuple(truncation))

        def serves(manifest: dict[str, Any]) -> bool:
            wanted = truncation.wanted(np.array(manifest["eigenvalues"]), manifest["total"])
            return manifest["asked"] == asked or wanted <= len(manifest["eigenvalues"])

        if found := self._find("fpca", self._curves, serves):
            (basis,) = compute(found)
            size = truncation.wanted(basis.eigenvalues, basis.total_variance)
            leading = {
                name: getattr(basis, name)[:size] for name in ("eigenvalues", "eigenfunctions")
            }
            return dataclasses.replace(basis, **leading)
        basis = fit()
        facts = {"eigenvalues": basis.eigenvalues.tolist(), "total": basis.total_variance}
        self._save("fpca", self._curves, [literal(basis)], {"asked": asked, **facts})
        return basis

    def blocks(
        self, name: str, depends_on: Sequence[np.ndarray], run: Callable[[], list[Lazy[Any]]]
    ) -> list[Lazy[Any]]:
        """The stored values of a stage, if they were made from equal arrays; else new ones."""
        key = digest(self._curves, [(a.shape, _checksum(a.tobytes())) for a in depends_on])
        if found := self._find(name, key, lambda _: True):
            return found
        parts = run()
        self._save(name, key, parts, {})
        return parts

    def discard(self) -> None:
        """Remove the checkpoints that this run read or wrote."""
        self._remove(lambda manifest: manifest.get("name") in self._in_use)

    def remove_unused(self) -> None:
        """Remove the checkpoints that this run neither read nor wrote."""
        self._remove(lambda manifest: manifest.get("name") not in self._in_use)

    def _manifests(self) -> dict[str, dict[str, Any]]:
        names = [name for name in names_in(self._folder) if _NAME.fullmatch(name)]
        return {name: read_json(f"{self._folder}/{name}/manifest.json") or {} for name in names}

    def _remove(self, stale: Callable[[dict[str, Any]], bool]) -> None:
        for name, manifest in self._manifests().items():
            if stale(manifest):
                remove(f"{self._folder}/{name}")

    def _find(
        self, stage: str, key: str, serves: Callable[[dict[str, Any]], bool]
    ) -> list[Lazy[Any]]:
        """Load a checkpoint whose manifest ``serves`` onto the workers; [] if none does."""
        for name, manifest in self._manifests().items():
            if name.startswith(f"{stage}-{key}-") and manifest and serves(manifest):
                files = enumerate(manifest["checksums"])
                try:
                    parts = persist(
                        [task(_load, f"{self._folder}/{name}/{k}.npz", c) for k, c in files]
                    )
                except _Damaged:
                    log.warning("The checkpoint %s is damaged, and is not used", name)
                    continue
                log.info("Resumed from the checkpoint of %s", stage)
                self._in_use.add(name)
                self.reused.append(stage)
                return parts
        return []

    def _save(self, stage: str, key: str, parts: list[Lazy[Any]], facts: dict[str, Any]) -> None:
        """Have the workers write the parts, and then write the manifest."""
        name = f"{stage}-{key}-{uuid.uuid4().hex[:8]}"  # a killed job's workers may still write
        folder = f"{self._folder}/{name}"
        make_folder(folder)
        try:
            checksums = compute(
                [task(_store, part, f"{folder}/{k}.npz") for k, part in enumerate(parts)]
            )
            self._unchanged()
            manifest = {"name": name, "curves": self._curves, "checksums": checksums, **facts}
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
            system.cat_file(f"{path.rpartition('/')[0]}/manifest.json")  # is the folder in sight?
            raise _Damaged from None
    if _checksum(content) != checksum:
        raise _Damaged
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        fields = {name: array if array.ndim else array.item() for name, array in file.items()}
    class_name = fields.pop("kind")
    return _CLASSES[class_name](**fields) if class_name in _CLASSES else fields["array"]
