"""The last read of the curves: medians, envelopes and a bounded set of examples.

With them a result can be plotted and explained without the data.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.detect.flags import Flags
from rhd_dask.engine.chunking import resliced
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.stripe import Stripe, rows_at
from rhd_dask.engine.tasks import Lazy, compute, reduce_tree, task
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.kernels.moments import envelopes
from rhd_dask.fpca.score_blocks import ScoreBlocks

CENTRAL_SHARES = (0.5, 0.9)
_EXAMPLE_VALUES = 2**21
_PANEL_VALUES = 2**18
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

    Where the flagged do not all fit, half their room goes to the peaks of the leading regions.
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
    """Sort keys of a block's first curves, the weightiest key last and the row first."""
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
    curve, counted from 1, or 0 for none.
    """
    deepest = counts == greatest[:, None]
    band = np.zeros(counts.shape[1], np.int8)
    for number, share in reversed(list(enumerate(CENTRAL_SHARES, 1))):
        band[(ranks[-1] > (1 - share) * n) | deepest[-1]] = number
    out = block.per_row(np.vstack([deepest, band]), 0)
    out[-1, (flags.kind[-1] > 0) & (out[-2] == 0)] = 0
    return out


def read_examples(matrix: Matrix, by_points: bool, index: np.ndarray, n_strangest: int) -> Examples:
    """Read the examples. Of stripes of curves, only those that hold one are read."""
    if by_points:
        return Examples(
            index, n_strangest, np.hstack(compute(matrix.columns.map(_columns, index)), dtype=float)
        )
    curves = matrix.rows
    picked = compute(
        [curves.task(k, rows_at, own) for k, own in curves.split(np.sort(index)).items()]
    )
    return _examples(picked, index, n_strangest, curves.width)


def read_summary_curves(
    matrix: Matrix,
    by_points: bool,
    scored: ScoreBlocks,
    memberships: list[Lazy[np.ndarray]],
    index: np.ndarray,
    n_strangest: int,
) -> tuple[CentralCurves, Examples]:
    """Read the curves once, for the medians, the envelopes and the examples."""
    if by_points:
        membership = task(np.hstack, memberships)
        parts = compute(matrix.columns.map(_partial_of_points, membership, index))
        sums, envelope, examples = (
            np.concatenate(part, -1, dtype=float) for part in zip(*parts, strict=True)
        )
        sizes = np.count_nonzero(compute([membership])[0][:-1], axis=1)
        return _central_curves(sums / sizes[:, None], envelope), Examples(
            index, n_strangest, examples
        )

    curves = matrix.rows
    partials = [
        curves.task(k, _partial_of_curves, membership, np.sort(index))
        for k, membership in enumerate(resliced(memberships, scored.sizes, curves.sizes))
    ]
    (whole,) = compute([reduce_tree(_merge, partials, 4)])
    centre = _central_curves(whole.sums / whole.sizes[:, None], whole.envelope)
    return centre, _examples(whole.examples, index, n_strangest, curves.width)


class _Partial(NamedTuple):
    """What some curves add to the medians, the envelopes and the examples."""

    sums: np.ndarray  # (levels, p) of the deepest
    sizes: np.ndarray  # (levels,) their number
    envelope: np.ndarray  # (2, shares, p) of each band, without those inside it
    examples: list[np.ndarray]


def _partial(curves: np.ndarray, membership: np.ndarray, examples: np.ndarray) -> _Partial:
    deepest = membership[:-1] > 0
    with np.errstate(invalid="ignore"):  # at points that are dropped
        sums = np.array([curves[rows].sum(axis=0, dtype=float) for rows in deepest])
    envelope = envelopes(curves, membership[-1], len(CENTRAL_SHARES))
    return _Partial(
        sums, deepest.sum(axis=1), envelope, [curves[examples]] if len(examples) else []
    )


def _partial_of_curves(
    stripe: Stripe, membership: np.ndarray, sorted_index: np.ndarray
) -> _Partial:
    """What a stripe of curves adds. ``sorted_index`` has the rows of all the examples."""

    def each_panel() -> Iterator[_Partial]:
        for first, panel in stripe.panels(max(_PANEL_VALUES // stripe.width, 16)):
            examples = (
                sorted_index[(sorted_index >= first) & (sorted_index < first + len(panel))] - first
            )
            yield _partial(panel, membership[:, first - stripe.start :][:, : len(panel)], examples)

    return functools.reduce(lambda one, other: _merge([one, other]), each_panel())


def _partial_of_points(
    stripe: Stripe, membership: np.ndarray, index: np.ndarray
) -> list[np.ndarray]:
    """The sums, the envelopes and the examples, at the stripe's points."""
    parts = []
    for _, panel in stripe.panels(max(_PANEL_VALUES // stripe.width, 16)):
        own = _partial(np.ascontiguousarray(panel.T), membership, index[:0])
        parts.append((own.sums, own.envelope, panel.T[index]))
    return [np.concatenate(part, -1) for part in zip(*parts, strict=True)]


def _merge(parts: list[_Partial]) -> _Partial:
    sums, sizes, bands, examples = zip(*parts, strict=True)
    envelope = np.array(
        [np.min([b[0] for b in bands], axis=0), np.max([b[1] for b in bands], axis=0)]
    )
    with np.errstate(invalid="ignore"):
        return _Partial(
            np.sum(sums, axis=0), np.sum(sizes, axis=0), envelope, [*itertools.chain(*examples)]
        )


def _central_curves(median: np.ndarray, bands: np.ndarray) -> CentralCurves:
    """Widen each band, in place, by those inside it."""
    for inner, outer in itertools.pairwise(bands.swapaxes(0, 1)):
        np.minimum(inner[0], outer[0], out=outer[0])
        np.maximum(inner[1], outer[1], out=outer[1])
    return CentralCurves(median, bands)


def _columns(stripe: Stripe, index: np.ndarray) -> np.ndarray:
    panels = stripe.panels(max(_PANEL_VALUES // stripe.width, 16))
    return np.hstack([panel.T[index] for _, panel in panels])


def _examples(
    picked: list[np.ndarray], index: np.ndarray, n_strangest: int, width: int
) -> Examples:
    in_order = np.concatenate([np.empty((0, width)), *picked])
    return Examples(index, n_strangest, in_order[np.argsort(np.argsort(index))])
