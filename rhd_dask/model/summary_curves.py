"""The last read of the curves: medians, envelopes and a bounded set of examples.

With them a result can be plotted and explained without the data.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rhd_dask.detect.flags import Flags
from rhd_dask.engine.chunking import resliced
from rhd_dask.engine.matrix import Matrix, chosen_curves
from rhd_dask.engine.reduction import Panel, Reduction
from rhd_dask.engine.tasks import Lazy, compute, task, within_reader
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.kernels.moments import envelopes
from rhd_dask.fpca.score_blocks import ScoreBlocks

CENTRAL_SHARES = (0.5, 0.9)
_EXAMPLE_VALUES = 2**21
_MOST_GROUPED = 2**22  # flagged curves that the client groups into regions


@dataclass(frozen=True, eq=False)
class Examples:
    """The most outlying curves, in that order, and then some picked at random."""

    index: np.ndarray  # among all curves, in C order
    n_strangest: int
    curves: np.ndarray  # (examples, p)


@dataclass(frozen=True, eq=False)
class CentralCurves:
    """The median, and the envelopes of the central regions."""

    median: np.ndarray  # (levels, p)
    envelope: np.ndarray  # (2, shares, p) of the deepest curves at the last level, less outliers


RegionPeaks = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From rising flagged rows and their outlyingness to the place of each region's peak among them."""


def choose_examples(
    scored: ScoreBlocks, block_flags: list[Lazy[Flags]], width: int, peaks: RegionPeaks | None
) -> tuple[np.ndarray, int]:
    """The rows of the examples, and how many of them are outlying ones, not random ones.

    If there are more flagged curves than places, half the places go to the peaks of the leading
    regions.
    """
    room = int(np.clip(_EXAMPLE_VALUES // width, 3, 300))
    most, starts = room - room // 3, np.cumsum([0, *scored.sizes]).tolist()
    most_flagged = max(_MOST_GROUPED // len(block_flags), most) if peaks else most
    parts = zip(block_flags, starts, strict=False)
    keys = np.hstack(compute([task(_strangest, *part, most, most_flagged) for part in parts]))
    keys = keys[:, np.lexsort(keys)]
    rows, is_peak = keys[0].astype(np.int64), np.zeros(keys.shape[1], bool)
    if peaks and (n_flagged := np.count_nonzero(keys[2] == 0)) > most:
        rising = np.argsort(rows[:n_flagged])
        is_peak[rising[peaks(rows[rising], -keys[1, rising])[: most // 2]]] = True
    is_peak[:1] = True
    strangest = rows[np.sort(np.argsort(~is_peak, kind="stable")[:most])]
    others = np.setdiff1d(scored.subsample(room // 3).rows, strangest)
    return np.concatenate([strangest, others]), len(strangest)


def _strangest(flags: Flags, start: int, most: int, most_flagged: int) -> np.ndarray:
    """``np.lexsort`` keys of a block's most outlying curves: row, -outlyingness, not flagged."""
    outlyingness, flagged = flags.outlyingness.max(axis=0), flags.kind.any(axis=0)
    used = ~np.isnan(outlyingness)
    cutoff = np.partition(outlyingness[used], -most)[-most] if used.sum() > most else -np.inf
    rows = np.flatnonzero(flagged | (outlyingness >= cutoff))
    keys = np.vstack([rows + start, -outlyingness[rows], np.logical_not(flagged)[rows]])
    return keys[:, np.lexsort(keys)[: np.clip(flagged.sum(), most, most_flagged)]]


def band_membership(
    block: Block,
    counts: np.ndarray,
    ranks: np.ndarray,
    flags: Flags,
    greatest: np.ndarray,
    n: int,
) -> np.ndarray:
    """Say which curves are deepest, and which central region each lies in, as (levels + 1, rows).

    There is a row of 0 and 1 for each level. The last row has the innermost region that holds the
    curve, counted from 1, or 0 for none. The regions follow the order at the last level, and leave
    out the outliers; but the most central curve is always in, so that none is empty.
    """
    n_deeper = n - ranks[1, -1]
    band = np.zeros(len(n_deeper), np.int8)
    for number, share in reversed(list(enumerate(CENTRAL_SHARES, 1))):
        band[n_deeper < share * n] = number
    band[(flags.kind[-1] > 0) & (n_deeper > 0)] = 0
    return np.vstack([block.per_row(counts == greatest[:, None], False), band])


def read_examples(
    matrix: Matrix, index: np.ndarray, n_strangest: int, *others: Reduction
) -> tuple[Examples, list[np.ndarray]]:
    """Read the examples, and give the results of ``others`` that share the read."""
    curves, *more = matrix.reduce(chosen_curves(index), *others) if others else [matrix.take(index)]
    return Examples(index, n_strangest, curves), more


def read_summary_curves(
    matrix: Matrix,
    scored: ScoreBlocks,
    memberships: list[Lazy[np.ndarray]],
    index: np.ndarray,
    n_strangest: int,
    *others: Reduction,
) -> tuple[CentralCurves, Examples, list[np.ndarray]]:
    """Read the curves once, for the medians, the envelopes, the examples and ``others``."""

    @functools.cache
    def table(sizes: tuple[int, ...]) -> list[Lazy[np.ndarray]]:
        return [*map(within_reader, resliced(memberships, scored.sizes, sizes))]

    n_deepest = np.sum(compute([task(_count_deepest, part) for part in memberships]), axis=0)
    median, envelope, examples, *more = matrix.reduce(
        Reduction(
            "curves", _sum_deepest, _add, lambda sums: sums / n_deepest[:, None], table=table
        ),
        Reduction("curves", _band_envelopes, _joint_envelopes, _nest_bands, table=table),
        chosen_curves(index),
        *others,
    )
    return CentralCurves(median, envelope), Examples(index, n_strangest, examples), more


def _count_deepest(membership: np.ndarray) -> np.ndarray:
    return np.count_nonzero(membership[:-1], axis=1)


def _sum_deepest(panel: Panel) -> np.ndarray:
    """(levels, points) sums. The layout is fixed, since NumPy's order of summation follows it."""
    deepest = (np.ascontiguousarray(panel.values[rows]) for rows in panel.table[:-1] > 0)
    with np.errstate(invalid="ignore"):  # at points that are dropped
        return np.array([curves.sum(axis=0, dtype=float) for curves in deepest])


def _add(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return one + other


def _band_envelopes(panel: Panel) -> np.ndarray:
    """(2, shares, points): the least and greatest value of each band, without those inside it."""
    return envelopes(panel.values, panel.table[-1], len(CENTRAL_SHARES))


def _joint_envelopes(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.array([np.minimum(one[0], other[0]), np.maximum(one[1], other[1])])


def _nest_bands(bands: np.ndarray) -> np.ndarray:
    """Widen each band by those inside it."""
    bands = bands.astype(float, copy=False)
    for inner, outer in itertools.pairwise(bands.swapaxes(0, 1)):
        np.minimum(inner[0], outer[0], out=outer[0])
        np.maximum(inner[1], outer[1], out=outer[1])
    return bands
