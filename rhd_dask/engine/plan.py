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

EXCERPT_VALUES = 2**22
"""The most values that the FPCA's pass keeps for the outlier rule to train on."""

SUBSAMPLE_SIZE = 50_000
"""The most curves that a rule's distributions are estimated from."""

SMALL_ROWS = 32_768
"""Blocks of curves are not cut finer than this for the sake of more tasks."""

_FLOAT = 8  # bytes
# Arrays of a curve's size on the client, besides the eigenfunctions: the mean, weights, bands and
# examples, and their copies on the way there. Measured on maps of 6.5 million cells.
_CLIENT_CURVES = 26
_INDEX_BYTES = 64  # per curve of a block, besides its scores
_PAIR_BYTES = 64  # per candidate, while its batch is indexed
_THRESHOLD_BYTES = 32  # per candidate, while its batch is counted against a group of blocks
_TILE_BIN_BYTES = 32  # per bin and direction, in the task that adds up a tile's histograms
_TABLE_BIN_BYTES = 8  # per bin and direction, in the tables that the workers keep


@dataclass(frozen=True)
class Plan:
    """The sizes of the tasks of one run."""

    solver: Literal["direct", "iterative"]
    transposed: bool  # the passes read stripes of points, not of curves
    stripe_bytes: int  # input read by one task
    pass_tasks: int  # where the stripes of curves are more, a task reads several in turn
    block_rows: int  # curves in a tile
    tile_directions: int  # directions in a tile
    group: int  # blocks that one task serves where every block meets every batch or range
    n_bins: int
    batch_pairs: int  # (curve, direction) pairs that one task counts exactly
    most_in_doubt: float  # neighbours per curve up to which sorting beats the histograms
    subsample_size: int  # curves from which bins and brackets are laid out
    threads: int
    task_bytes: int  # the most that one task is expected to hold
    client_bytes: int = 0  # the most that the client holds for the points of the curves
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
    _require_within_limits(n, n_components, n_directions)
    threads, memory = resources.threads, resources.memory_per_thread

    row_bytes = 2 * _FLOAT * n_components + _INDEX_BYTES  # the scores twice, while they are packed
    most_rows = max(min(memory // 12, 2**28) // row_bytes, 1024)
    n_blocks = threads * math.ceil(n / most_rows / threads)
    block_rows = min(max(math.ceil(n / n_blocks), SMALL_ROWS), most_rows)
    block_bytes = block_rows * row_bytes
    # Groups of about sqrt(blocks) keep tasks and traffic from growing with the square of n.
    group = min(math.isqrt(n_blocks), 2 * memory // (3 * block_bytes)) if n_blocks > 32 else 1
    pairs_for_balance = max(5 * n // (4 * threads), 2**18)  # about 1.25 candidates per curve
    # Every batch meets every group, so where there are groups, a few batches keep all threads busy.
    most_pairs = min(memory // 800, 2**22) if group == 1 else min(memory // 250, 2**24)
    batch_pairs = max(min(most_pairs, group * pairs_for_balance), 1024)
    has_room_for_fine_bins = n >= 2**18 and n_directions <= min(memory // 2**19, 2048)
    n_bins = min(max(n // 8, 64), 8192 if has_room_for_fine_bins else 4096)
    if n > SMALL_ROWS:
        tile_directions = max(512, n_directions // 64)
    else:  # one block, so only the directions can be shared out
        tile_directions = min(max(math.ceil(n_directions / (threads if n > 500 else 1)), 256), 4096)

    stripe_bytes = resources.stripe_bytes
    direct, transposed = min(shape) <= DIRECT_SIDE, p > max(DIRECT_SIDE, n)
    blocks_bytes = max(group // 2, 1) * block_bytes
    histogram_bytes = _TILE_BIN_BYTES * n_bins * min(tile_directions, n_directions)
    task_bytes = max(
        _pass_bytes(shape, n_components, stripe_bytes, direct, transposed),
        _PAIR_BYTES * batch_pairs + block_bytes,
        _THRESHOLD_BYTES * batch_pairs + blocks_bytes,
        histogram_bytes,
    )
    bytes_per_direction = _TABLE_BIN_BYTES * n_bins

    per_task = memory // 2, f"half of the {format_bytes(memory)} that a worker has per thread"
    overall = memory * threads // 4, f"a quarter of the workers' {format_bytes(memory * threads)}"
    work = f"One task on {n:,} curves of {p:,} points with up to {n_components} components"
    for what, needed, (room, share), remedy in (
        (
            f"Counting on {n_directions:,} directions",
            bytes_per_direction * n_directions,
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
        transposed=transposed,
        stripe_bytes=stripe_bytes,
        pass_tasks=max(2 * threads, 512),
        block_rows=block_rows,
        tile_directions=tile_directions,
        group=group,
        n_bins=n_bins,
        batch_pairs=batch_pairs,
        most_in_doubt=min(n / 200, 5000),
        subsample_size=2048,
        threads=threads,
        client_bytes=_FLOAT * p * (n_components + _CLIENT_CURVES),
        most_directions=overall[0] // bytes_per_direction,
        # The bulk rule's fit is a single task, so it may take the share of other threads.
        task_bytes=max(
            task_bytes, _read_bytes(n * p, chunk_bytes, stripe_bytes), _training_bytes(n, p)
        ),
    )


def _pass_bytes(
    shape: tuple[int, int], n_components: int, stripe_bytes: int, direct: bool, transposed: bool
) -> int:
    """The memory of a task that reads one stripe, for the FPCA or for the scores."""
    (n, p), short = shape, min(shape)
    width = n if transposed else p
    stripe = 2 * max(stripe_bytes, _FLOAT * width)  # at least a row; twice as large if not packed
    points = min(p, max(stripe_bytes // (2 * n), 1)) if transposed else p
    if direct:
        panel_values = min(max(2**17, 2048 * short), 2**20)
        solver = _FLOAT * 24 * short**2  # the scatter matrices that a reduction holds at once
    else:
        panel_values = max(2**19, 256 * short)
        solver = _FLOAT * 16 * short * (n_components + 16)  # likewise, its blocks of vectors
    panel_copies = 3 * panel_values  # decoded, prepared and centred
    step_copies = 8 * step_values(stripe_bytes)  # made by a step along time
    panel = _FLOAT * min(max(panel_copies, step_copies), 8 * n * p)
    basis = _FLOAT * points * (2 * n_components + 6)  # in the forms that scoring needs
    # The coarse curves' sums, twice: up to a stripe's values, over a step that grows with the grid.
    coarse = 2 * _FLOAT * n * points * min(4096 / p, 1) ** (1 / 3) if transposed else 0
    return stripe + panel + max(solver, basis + int(coarse))


def _read_bytes(n_values: int, chunk_bytes: int, stripe_bytes: int) -> int:
    """The memory of a task that reads chunks of the input, and may pack them for a copy."""
    if not chunk_bytes:
        return 0
    decoding = 3 * chunk_bytes
    group = min(2 * pack_bytes(n_values, stripe_bytes), _FLOAT * n_values)
    packing = 3 * group  # joined, coded and cut up
    return max(decoding, packing)


def _training_bytes(n: int, p: int) -> int:
    """The memory of the tasks that train the bulk rule: its excerpt, its models, its tails."""
    training_values = min(min(n, 1024) * min(p, 4096), 2**21)  # curves by coarse points
    copies = 5 * training_values
    work_space = min(20 * n * p, 3 * 2**18)
    subsample = min(n, SUBSAMPLE_SIZE)
    excerpt = min(subsample * p, EXCERPT_VALUES) if p <= DIRECT_SIDE else 0
    return _FLOAT * max(copies + work_space, 50 * subsample, 3 * excerpt)


def _require_within_limits(n: int, n_components: int, n_directions: int) -> None:
    """Refuse sizes beyond the fixed limits."""
    for what, asked, most, remedy in (
        ("curves", n, MOST_CURVES, "Analyse a subset and score the rest against it."),
        ("directions", n_directions, MOST_DIRECTIONS, "Give fewer, and --refine."),
        ("components", n_components, MOST_COMPONENTS, "6 to 20 are usually enough."),
    ):
        if asked > most:
            raise InputError(f"{asked:,} {what} were asked for; the limit is {most:,}. {remedy}")
