"""The tasks of a run on a billion curves, from a scale model of it.

The model has the same plan, with a thousandth of the curves in each block, batch and chunk, and
fewer blocks. The tasks in which every batch meets every group of blocks are counted by formula.
"""

import collections
import dataclasses
import math
from pathlib import Path
from typing import Any
from unittest import mock

from dask.utils import key_split
from distributed import Client, SchedulerPlugin

import rhd_dask
from benchmarks.commands import stored
from benchmarks.in_process import Rows
from rhd_dask.engine import gathering, plan
from rhd_dask.engine.resources import Resources
from rhd_dask.io.grids import stored as reading
from rhd_dask.model import summary_curves

_BILLION, _SCALE, _BLOCKS = 10**9, 1000, 32


class _Counter(SchedulerPlugin):
    def __init__(self) -> None:
        self.names: collections.Counter[str] = collections.Counter()

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        self.names[key_split(key)] += finish == "processing"


def tasks(folder: Path) -> Rows:
    large = plan.make_plan((_BILLION, 50), 6, 1000, 0, Resources(1000, 4 * 10**9))
    n_blocks, stripe_bytes = _BILLION // large.block_rows, large.stripe_bytes // _SCALE
    small = dataclasses.replace(
        large,
        block_rows=large.block_rows // _SCALE,
        stripe_bytes=stripe_bytes,
        pass_tasks=large.pass_tasks * _BLOCKS // n_blocks,
        group=_BLOCKS,  # one group and one batch, so that those tasks are next to none
        most_in_doubt=0,
    )
    curves = rhd_dask.simulate(_BLOCKS * small.block_rows).curves
    store = stored(folder / "model.zarr", curves.chunk(curve=stripe_bytes // 400))
    with (
        Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0") as client,
        mock.patch.object(plan, "Plan", lambda **_: small),
        mock.patch.object(reading, "READ_BYTES", stripe_bytes),
        mock.patch.object(gathering, "IN_MEMORY_BYTES", 0),
        mock.patch.object(gathering, "_CHUNK_CURVES", gathering._CHUNK_CURVES // _SCALE),
        # The share of the chunks that hold one of the 300 examples stays as it is.
        mock.patch.object(summary_curves, "_EXAMPLE_VALUES", 50 * 300 * _BLOCKS // n_blocks),
    ):
        client.register_plugin(_Counter(), name="counter")
        result = rhd_dask.analyze(store, n_components=6)
        rhd_dask.save_result(result, folder / "out.zarr", overwrite=True)
        names = client.cluster.scheduler.plugins["counter"].names
    per_block = names.total() / _BLOCKS
    meetings = math.ceil(n_blocks / large.group) * _BILLION / large.batch_pairs
    crossed = meetings * (1.1 * 10 / 3 + 2)  # 1.1 candidates a curve; and the ranks
    total = per_block * n_blocks + crossed
    measured = f"{total:,.0f}: {per_block:.0f} for each of {n_blocks:,} blocks, and {crossed:,.0f}"
    yield "Tasks for a billion curves", measured, "40,000", total <= 40_000
    commonest = ", ".join(f"{name} {n / _BLOCKS:.1f}" for name, n in names.most_common(30))
    yield "... the commonest, for each block", commonest, "", None


CASES = {"tasks": tasks}
