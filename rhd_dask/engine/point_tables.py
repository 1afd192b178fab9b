"""Values for each point, such as a basis, on their way to the tasks that read stripes of points."""

import itertools
import os
from collections.abc import Sequence

import numpy as np

from rhd_dask.engine.scratch import Scratch, workers_share_scratch
from rhd_dask.engine.tasks import (
    Lazy,
    active_client,
    in_batches,
    keep_alive,
    literal,
    persist,
    task,
    within_reader,
)
from rhd_dask.files.faults import writing

_SENT_BYTES = 2**22


def table_parts(fields: Sequence[np.ndarray], sizes: Sequence[int]) -> list[Lazy[np.ndarray]]:
    """``np.vstack(fields)`` in Fortran order, for the workers, in parts of so many columns.

    A worker cannot spill what came to it inside a graph, and the scheduler keeps a copy too. So on
    one machine a large table goes through scratch files.
    """
    spans = itertools.pairwise([0, *itertools.accumulate(sizes)])
    parts = (
        np.asfortranarray(np.vstack([field[..., first:last] for field in fields]))
        for first, last in spans
    )
    n_bytes = sum(field.nbytes for field in fields)
    if active_client() is None or n_bytes <= _SENT_BYTES:
        return [*map(literal, parts)]
    if not workers_share_scratch():
        return list(in_batches(persist, map(literal, parts), n_bytes // len(sizes) + 1))
    scratch, loads = Scratch(), []
    keep_alive(scratch)
    for number, part in enumerate(parts):
        path = os.path.join(scratch.path, f"{number}.npy")
        with writing(path):
            np.save(path, part, allow_pickle=False)
        loads.append(within_reader(task(np.load, path)))
    return loads
