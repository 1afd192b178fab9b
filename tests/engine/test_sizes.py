"""Dask spills by what it is told that a value weighs."""

import numpy as np
import pytest
from dask.sizeof import sizeof

from rhd_dask.depth.kernels.histogram import HistogramTable
from rhd_dask.detect.flags import Flags
from rhd_dask.fpca.kernels.blocks import build_block
from rhd_dask.fpca.score_blocks import BlockResiduals


def test_the_values_that_workers_hold_weigh_their_arrays():
    rows = np.random.default_rng(0).normal(size=(5000, 2))
    above = np.zeros((5000, 6), np.int32)
    for value in [
        build_block(rows, np.ones(2)),
        BlockResiduals(np.zeros(5000, np.int8), rows),
        Flags(rows.T, np.zeros((2, 5000), np.int8), rows.T, above.T, above.T),
        HistogramTable(rows, *np.zeros((3, 5000)), above, rows.astype(np.float32)),
    ]:
        arrays = sum(array.nbytes for array in vars(value).values())
        assert sizeof(value) == pytest.approx(arrays, abs=100), type(value)
