"""Sizes of stripes and tiles, chosen from the shape of the data and the workers' memory.

A plan decides how fast a run is and how much memory it takes, never its result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

from dask.utils import format_bytes

from rhd_dask.engine.regroup import pack_bytes
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.view import step_values
from rhd_dask.errors import InputError

T = TypeVar("T")

MOST_CURVES = 2**31 - 2  # counts are int32
MOST_DIRECTIONS = 1_000_000
MOST_COMPONENTS = 1_000
DIRECT_SIDE = 1024
"""Up to this length of the shorter side, the SVD is direct; beyond, iterative."""

SMALL_ROWS = 32_768
"""Blocks of curves are not cut finer than this for the sake of more tasks."""


@dataclass(frozen=True)
class Plan:
    """The sizes of the tasks of one run."""

    solver: Literal["direct", "iterative"]
    transposed: bool  # FPCA runs over stripes of points, not of curves
    stripe_bytes: int  # input read by one task
    block_rows: int  # curves in a tile
    tile_directions: int  # directions in a tile
    group: int  # blocks that one task serves where every block meets every batch or range
    n_bins: int
    batch_pairs: int  # (curve, direction) pairs that one task counts exactly
    most_in_doubt: float  # neighbours per curve up to which sorting beats the histograms
    subsample_size: int  # curves from which bins and brackets are laid out
    threads: int
    task_bytes: int  # the most that one task is expected to hold
    most_directions: int = MOST_DIRECTIONS  # that the workers have room to count on

    def groups(self, blocks: Sequence[T]) -> list[list[T]]:
        """Blocks in the groups that one task serves."""
        return [list(blocks[k : k + self.group]) for k in range(0, len(blocks), self.group)]

    def spans(self, n_directions: int) -> list[slice]:
        """Directions in even blocks, one for each row of tiles."""
        n = math.ceil(n_directions / self.tile_directions)
        return [slice(n_directions * k // n, n_directions * (k + 1) // n) for k in range(n)]


def make_plan(
    shape: tuple[int, int],
    n_components: int,
    n_directions: int,
    chunk_bytes: int,
    resources: Resources,
) -> Plan:
    """Plan for (curves, points) and upper limits of J and M, or refuse work that cannot fit."""
    n, p = shape
    _require_sane(n, n_components, n_directions)
    threads, memory = resources.threads, resources.memory_per_thread

    row_bytes = 16 * n_components + 64  # scores twice while they are packed, and the indexes
    most_rows = max(min(memory // 12, 2**28) // row_bytes, 1024)
    n_blocks = threads * math.ceil(n / most_rows / threads)
    block_rows = min(max(math.ceil(n / n_blocks), SMALL_ROWS), most_rows)
    block_bytes = block_rows * row_bytes
    # Groups of about sqrt(blocks) keep tasks and traffic from growing with the square of n.
    group = min(math.isqrt(n_blocks), 2 * memory // (3 * block_bytes)) if n_blocks > 32 else 1
    batch_pairs = max(min(memory // 800, 2**22, max(5 * n // (4 * threads), 2**18)), 1024)
    roomy = n >= 2**18 and n_directions <= min(memory // 2**19, 2048)
    n_bins = min(max(n // 8, 64), 8192 if roomy else 4096)
    if n > SMALL_ROWS:
        tile_directions = max(512, n_directions // 64)
    else:  # one block, so only the directions can be shared out
        tile_directions = min(max(math.ceil(n_directions / (threads if n > 500 else 1)), 256), 4096)

    stripe_bytes = resources.stripe_bytes
    short = min(shape)
    direct = short <= DIRECT_SIDE
    # The factors that a reduction holds at once, and the basis in the forms that scoring needs.
    solver_bytes = 8 * short * (24 * short if direct else 16 * (n_components + 16))
    basis_bytes = 8 * p * (2 * n_components + 6)
    # A panel as it is decoded, prepared and centred; or the copies that a step along time makes.
    panel_values = min(max(2**17, 2048 * short), 2**20) if direct else max(2**19, 256 * short)
    panel_bytes = 8 * min(8 * n * p, max(3 * panel_values, 8 * step_values(stripe_bytes)))
    task_bytes = max(
        2 * max(stripe_bytes, 8 * p) + panel_bytes + max(solver_bytes, basis_bytes),
        max(group // 2, 1) * block_bytes + 64 * batch_pairs,
        32 * n_bins * min(tile_directions, n_directions),
    )

    # A chunk as it is read and decoded; and as it is joined with others, coded and cut up.
    packed = min(2 * pack_bytes(n * p, stripe_bytes), 8 * n * p) if chunk_bytes else 0
    read_bytes = max(3 * chunk_bytes, 3 * packed)

    # The bulk rule's training curves, in the copies that their fits make. It is a single task, so
    # it may take the share of other threads.
    training_bytes = 8 * (5 * min(min(n, 1024) * min(p, 4096), 2**21) + min(20 * n * p, 3 * 2**18))

    per_task = memory // 2, f"half of the {format_bytes(memory)} that a worker has per thread"
    overall = memory * threads // 4, f"a quarter of the workers' {format_bytes(memory * threads)}"
    work = f"One task on {n:,} curves of {p:,} points with up to {n_components} components"
    for what, needed, (room, share), remedy in (
        (
            f"Counting on {n_directions:,} directions",
            8 * n_bins * n_directions,
            overall,
            "ask for fewer directions",
        ),
        ("One chunk of the input", chunk_bytes, per_task, "store the input in smaller chunks"),
        (work, task_bytes, per_task, "ask for fewer components or directions"),
    ):
        if needed > room:
            raise InputError(
                f"{what} needs {format_bytes(needed)}, and may use {share}. Raise the memory "
                f"limit, or {remedy}."
            )
    return Plan(
        solver="direct" if direct else "iterative",
        transposed=p > DIRECT_SIDE and p > n,
        stripe_bytes=stripe_bytes,
        block_rows=block_rows,
        tile_directions=tile_directions,
        group=group,
        n_bins=n_bins,
        batch_pairs=batch_pairs,
        most_in_doubt=min(n / 200, 5000),
        subsample_size=2048,
        threads=threads,
        most_directions=overall[0] // (8 * n_bins),
        task_bytes=max(task_bytes, read_bytes, training_bytes),
    )


def _require_sane(n: int, n_components: int, n_directions: int) -> None:
    """Refuse sizes beyond the fixed limits."""
    for what, asked, most, remedy in (
        ("curves", n, MOST_CURVES, "Analyse a subset and score the rest against it."),
        ("directions", n_directions, MOST_DIRECTIONS, "Give fewer, and --refine."),
        ("components", n_components, MOST_COMPONENTS, "6 to 20 are usually enough."),
    ):
        if asked > most:
            raise InputError(f"{asked:,} {what} were asked for; the limit is {most:,}. {remedy}")
