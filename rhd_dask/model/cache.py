"""The interface through which the costly stages are kept from one run to the next."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from rhd_dask.engine.tasks import Lazy
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import BlockResiduals
from rhd_dask.fpca.spectrum import Truncation

CACHED_CLASSES = (Basis, Block, BlockResiduals)
"""A checkpoint names the class that it holds, so these names and their fields are stored."""


class StageCache(Protocol):
    """A cache of stage results, for one set of curves with one inner product."""

    def find_basis(self, truncation: Truncation) -> Basis | None:
        """A stored basis that serves this truncation."""

    def save_basis(self, truncation: Truncation, basis: Basis) -> None:
        """Store a basis that was fitted with this truncation."""

    def find_blocks(self, name: str, depends_on: Sequence[np.ndarray]) -> list[Lazy[Any]]:
        """The stored values of a stage, on the workers; empty if there are none."""

    def save_blocks(
        self, name: str, depends_on: Sequence[np.ndarray], parts: list[Lazy[Any]]
    ) -> None:
        """Store the values of a stage, which are arrays or of ``CACHED_CLASSES``."""

    def discard(self) -> None:
        """Forget what this run was given or has stored: its stages did not see the same curves."""


class NoCache:
    """A ``StageCache`` that stores nothing."""

    def find_basis(self, truncation: Truncation) -> Basis | None:
        return None

    def save_basis(self, truncation: Truncation, basis: Basis) -> None:
        pass

    def find_blocks(self, name: str, depends_on: Sequence[np.ndarray]) -> list[Lazy[Any]]:
        return []

    def save_blocks(
        self, name: str, depends_on: Sequence[np.ndarray], parts: list[Lazy[Any]]
    ) -> None:
        pass

    def discard(self) -> None:
        pass
