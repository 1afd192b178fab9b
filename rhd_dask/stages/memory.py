"""Where the costly stages can be remembered from one run to the next."""

from collections.abc import Callable, Sequence

import numpy as np

from rhd_dask.kernels.packing import Block
from rhd_dask.stages.fpca.basis import Basis
from rhd_dask.stages.fpca.scores import Rows
from rhd_dask.stages.fpca.spectrum import Truncation
from rhd_dask.stages.tasks import Lazy

KEPT_TYPES = (Basis, Block, Rows)  # dataclasses of arrays and numbers


class Memory:
    """Remembers nothing. One that does is for one set of curves, with one inner product."""

    def basis(self, truncation: Truncation, compute: Callable[[], Basis]) -> Basis:
        return compute()

    def blocks(
        self, name: str, depends_on: Sequence[np.ndarray], compute: Callable[[], list[Lazy]]
    ) -> list[Lazy]:
        """``compute`` gives values that the workers hold: arrays, or of ``KEPT_TYPES``."""
        return compute()
