"""The interface through which the costly stages are kept from one run to the next."""

from collections.abc import Callable, Sequence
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

    def basis(self, truncation: Truncation, fit: Callable[[], Basis]) -> Basis:
        """A stored basis that serves this truncation; else what ``fit`` gives."""

    def blocks(
        self, name: str, depends_on: Sequence[np.ndarray], run: Callable[[], list[Lazy[Any]]]
    ) -> list[Lazy[Any]]:
        """The stored values of a stage, on the workers; else what ``run`` gives.

        The values are arrays, or of ``CACHED_CLASSES``.
        """

    def discard(self) -> None:
        """Forget what this run was given or has stored: its stages did not see the same curves."""


class NoCache:
    """A ``StageCache`` that stores nothing."""

    def basis(self, truncation: Truncation, fit: Callable[[], Basis]) -> Basis:
        return fit()

    def blocks(
        self, name: str, depends_on: Sequence[np.ndarray], run: Callable[[], list[Lazy[Any]]]
    ) -> list[Lazy[Any]]:
        return run()

    def discard(self) -> None:
        pass
