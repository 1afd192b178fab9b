"""Where the costly stages can be remembered from one run to the next."""

from collections.abc import Callable, Sequence

import numpy as np

from rhd_dask.stages.fpca.basis import Basis
from rhd_dask.stages.fpca.spectrum import Truncation
from rhd_dask.stages.tasks import Lazy


class Memory:
    """Remembers nothing. One that does is for one set of curves, with one inner product."""

    def basis(self, truncation: Truncation, compute: Callable[[], Basis]) -> Basis:
        return compute()

    def blocks(
        self, name: str, depends_on: Sequence[np.ndarray], compute: Callable[[], list[Lazy]]
    ) -> list[Lazy]:
        """``compute`` gives values that the workers hold: arrays, Blocks or Rows."""
        return compute()
