"""The last read of the curves: medians, envelopes and a bounded set of examples.

With them a result can be plotted and explained without the data.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.packing import Block
from rhd_dask.kernels.panels import envelopes
from rhd_dask.stages.fpca.scores import Scored
from rhd_dask.stages.matrix import Matrix
from rhd_dask.stages.outliers.verdict import Verdict
from rhd_dask.stages.stripes import Stripe, rows_at
from rhd_dask.stages.tasks import Lazy, fetch, reduce_tree, task

CENTRAL_SHARES = (0.5, 0.9)
_EXAMPLE_VALUES = 2**21
_PANEL_VALUES = 2**18


@dataclass(frozen=True, eq=False)
class Examples:
    """The most outlying curves, in that order, and then some picked at random."""

    index: np.ndarray  # among all curves, in C order
    n_strangest: int
    curves: np.ndarray  # (examples, p)


@dataclass(frozen=True, eq=False)
class Centre:
    median: np.ndarray  # (levels, p)
    envelope: np.ndarray  # (2, shares, p) of the deepest curves at the last level, less outliers


def choose_examples(scored: Scored, verdicts: list[Lazy], width: int) -> tuple[np.ndarray, int]:
    room = int(np.clip(_EXAMPLE_VALUES // width, 3, 300))
    starts = np.cumsum([0, *scored.sizes]).tolist()
    parts = zip(verdicts, starts, strict=False)
    keys = np.hstack(fetch([task(_strangest, *part, room - room // 3) for part in parts]))
    strangest = keys[0, np.lexsort(keys)[: room - room // 3]].astype(np.int64)
    others = np.setdiff1d(scored.sample_rows(room // 3), strangest)
    return np.concatenate([strangest, others]), len(strangest)


def _strangest(verdict: Verdict, start: int, most: int) -> np.ndarray:
    """Sort keys of a block's first curves, the weightiest key last and the row first."""
    score, flagged = verdict.outlyingness.max(axis=0), verdict.kind.any(axis=0)
    used = ~np.isnan(score)
    bar = np.partition(score[used], -most)[-most] if used.sum() > most else -np.inf
    rows = np.flatnonzero(flagged | (score >= bar))
    keys = np.vstack([rows + start, -score[rows], np.logical_not(flagged)[rows]])
    return keys[:, np.lexsort(keys)[:most]]


def roles(
    block: Block,
    counts: np.ndarray,
    ranks: np.ndarray,
    verdict: Verdict,
    greatest: np.ndarray,
    n: int,
) -> np.ndarray:
    """(levels + 1, rows): whether a curve is deepest at each level, and last the innermost central
    region that holds it, counted from 1; 0 for none."""
    deepest = counts == greatest[:, None]
    band = np.zeros(counts.shape[1], np.int8)
    for number, share in reversed(list(enumerate(CENTRAL_SHARES, 1))):
        band[(ranks[-1] > (1 - share) * n) | deepest[-1]] = number
    out = block.per_row(np.vstack([deepest, band]), 0)
    out[-1, (verdict.kind[-1] > 0) & (out[-2] == 0)] = 0
    return out


def read_examples(matrix: Matrix, by_points: bool, index: np.ndarray, n_strangest: int) -> Examples:
    """Of stripes of curves, only those that hold an example are read."""
    if by_points:
        return Examples(
            index, n_strangest, np.hstack(fetch(matrix.columns.map(_columns, index)), dtype=float)
        )
    curves = matrix.rows
    picked = fetch(
        [curves.task(k, rows_at, own) for k, own in curves.split(np.sort(index)).items()]
    )
    return _examples(picked, index, n_strangest, curves.width)


def read_portrait(
    matrix: Matrix,
    by_points: bool,
    scored: Scored,
    block_roles: list[Lazy],
    index: np.ndarray,
    n_strangest: int,
) -> tuple[Centre, Examples]:
    """Read the curves once."""
    if by_points:
        role = task(np.hstack, block_roles)
        parts = fetch(matrix.columns.map(_outline_points, role, index))
        sums, envelope, examples = (
            np.concatenate(part, -1, dtype=float) for part in zip(*parts, strict=True)
        )
        sizes = np.count_nonzero(fetch([role])[0][:-1], axis=1)
        return _centre(sums / sizes[:, None], envelope), Examples(index, n_strangest, examples)

    curves, block_starts, parts = matrix.rows, np.cumsum([0, *scored.sizes]), []
    for k, span in enumerate(curves.spans):
        first, last = np.searchsorted(block_starts, [span.start, span.stop - 1], side="right") - 1
        own = np.s_[:, span.start - block_starts[first] : span.stop - block_starts[first]]
        role = task(_part_of, block_roles[first : last + 1], own)
        parts.append(curves.task(k, _outline_curves, role, np.sort(index)))
    (whole,) = fetch([reduce_tree(_merge, parts, 4)])
    centre = _centre(whole.sums / whole.sizes[:, None], whole.envelope)
    return centre, _examples(whole.examples, index, n_strangest, curves.width)


class _Outline(NamedTuple):
    """Of some curves."""

    sums: np.ndarray  # (levels, p) of the deepest
    sizes: np.ndarray  # (levels,) their number
    envelope: np.ndarray  # (2, shares, p) of each band, without those inside it
    examples: list[np.ndarray]


def _outline(curves: np.ndarray, role: np.ndarray, examples: np.ndarray) -> _Outline:
    deepest = role[:-1] > 0
    with np.errstate(invalid="ignore"):  # at points that are dropped
        sums = np.array([curves[rows].sum(axis=0, dtype=float) for rows in deepest])
    envelope = envelopes(curves, role[-1], len(CENTRAL_SHARES))
    return _Outline(
        sums, deepest.sum(axis=1), envelope, [curves[examples]] if len(examples) else []
    )


def _outline_curves(stripe: Stripe, role: np.ndarray, rising: np.ndarray) -> _Outline:
    def each_panel() -> Iterator[_Outline]:
        for first, panel in stripe.panels(max(_PANEL_VALUES // stripe.width, 16)):
            examples = rising[(rising >= first) & (rising < first + len(panel))] - first
            yield _outline(panel, role[:, first - stripe.start :][:, : len(panel)], examples)

    return functools.reduce(lambda one, other: _merge([one, other]), each_panel())


def _outline_points(stripe: Stripe, role: np.ndarray, index: np.ndarray) -> list[np.ndarray]:
    """The sums, the envelopes and the examples, at the stripe's points."""
    parts = []
    for _, panel in stripe.panels(max(_PANEL_VALUES // stripe.width, 16)):
        own = _outline(np.ascontiguousarray(panel.T), role, index[:0])
        parts.append((own.sums, own.envelope, panel.T[index]))
    return [np.concatenate(part, -1) for part in zip(*parts, strict=True)]


def _merge(parts: list[_Outline]) -> _Outline:
    sums, sizes, bands, examples = zip(*parts, strict=True)
    envelope = np.array(
        [np.min([b[0] for b in bands], axis=0), np.max([b[1] for b in bands], axis=0)]
    )
    with np.errstate(invalid="ignore"):
        return _Outline(
            np.sum(sums, axis=0), np.sum(sizes, axis=0), envelope, [*itertools.chain(*examples)]
        )


def _centre(median: np.ndarray, bands: np.ndarray) -> Centre:
    """Each band is widened, in place, by those inside it."""
    for inner, outer in itertools.pairwise(bands.swapaxes(0, 1)):
        np.minimum(inner[0], outer[0], out=outer[0])
        np.maximum(inner[1], outer[1], out=outer[1])
    return Centre(median, bands)


def _part_of(roles: list[np.ndarray], where: tuple[slice, slice]) -> np.ndarray:
    return (roles[0] if len(roles) == 1 else np.hstack(roles))[where].copy()


def _columns(stripe: Stripe, index: np.ndarray) -> np.ndarray:
    panels = stripe.panels(max(_PANEL_VALUES // stripe.width, 16))
    return np.hstack([panel.T[index] for _, panel in panels])


def _examples(
    picked: list[np.ndarray], index: np.ndarray, n_strangest: int, width: int
) -> Examples:
    rising = np.concatenate([np.empty((0, width)), *picked])
    return Examples(index, n_strangest, rising[np.argsort(np.argsort(index))])
