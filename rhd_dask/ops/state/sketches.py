"""The sketches of the maps that a monitor has judged against its reference.

They are kept in blocks of time, each a state file, so that a run reads and writes only those near
its own maps.
"""

import io
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rhd_dask.ops.state.pointer import read_state, write_state


class SketchesLost(Exception):
    """A block is missing or damaged. Judging every map again makes it anew."""


@dataclass
class Sketches:
    """Sketches by the number of their block and the key of their map."""

    folder: str
    files: Mapping[str, str]  # the published state file of each block
    _blocks: dict[int, dict[int, np.ndarray]] = field(default_factory=dict)
    _changed: set[int] = field(default_factory=set)

    def get(self, block: int, key: int) -> np.ndarray | None:
        """The sketch of a map, if it has one."""
        return self._block(block).get(key)

    def put(self, block: int, key: int, sketch: np.ndarray) -> None:
        """Add or replace the sketch of a map, in memory."""
        self._block(block)[key] = sketch
        self._changed.add(block)

    def write(self) -> dict[str, str]:
        """Write the changed blocks, and return the files of all for the pointer."""
        files = dict(self.files)
        for number in sorted(self._changed):
            block, buffer = self._blocks[number], io.BytesIO()
            np.savez(buffer, keys=np.array([*block], np.uint64), sketches=[*block.values()])
            files[str(number)] = write_state(self.folder, "sketches.npz", buffer.getvalue())
        return files

    def _block(self, number: int) -> dict[int, np.ndarray]:
        if number not in self._blocks:
            file = self.files.get(str(number))
            self._blocks[number] = self._read(file) if file else {}
        return self._blocks[number]

    def _read(self, file: str) -> dict[int, np.ndarray]:
        content = read_state(self.folder, file)
        if content is None:
            raise SketchesLost
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            return dict(zip(stored["keys"].tolist(), stored["sketches"], strict=True))
