"""The last read of the curves: medians, envelopes and a bounded set of examples.

With them a result can be plotted and explained without the data.
"""

import operator
from dataclasses import dataclass

import numpy as np

from rhd_dask.kernels.packing import Block
from rhd_dask.kernels.panels import envelopes
from rhd_dask.stages.fpca.scores import Scored
from rhd_dask.stages.outliers.verdict import Verdict
from rhd_dask.stages.stripes import Stripes, as_rows
from rhd_dask.stages.tasks import Lazy, fetch, reduce_tree, task

CENTRAL_SHARES = (0.5, 0.9)
_EXAMPLE_VALUES = 2**21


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


def read_examples(curves: Stripes, index: np.ndarray, n_strangest: int) -> Examples:
    """Only the stripes that hold an example are read."""
    return _examples(fetch(_pick_tasks(curves, index)), index, n_strangest, curves.width)


def read_portrait(
    curves: Stripes, scored: Scored, block_roles: list[Lazy], index: np.ndarray, n_strangest: int
) -> tuple[Centre, Examples]:
    """Read the curves once."""
    block_starts = np.cumsum([0, *scored.sizes])
    parts = []
    for part, start, size in zip(curves.parts, curves.starts, curves.sizes, strict=False):
        k = np.searchsorted(block_starts, start, side="right") - 1
        rows = np.s_[:, start - block_starts[k] : start - block_starts[k] + size]
        own = task(operator.getitem, block_roles[k], rows)
        parts.append(task(_outline, part, curves.width, own))
    (totals, envelope), *picked = fetch(
        [reduce_tree(_merge, parts, 2), *_pick_tasks(curves, index)]
    )
    envelope = np.array([np.minimum.accumulate(envelope[0]), np.maximum.accumulate(envelope[1])])
    centre = Centre(totals[:, :-1] / totals[:, -1:], envelope)
    return centre, _examples(picked, index, n_strangest, curves.width)


def _outline(part: np.ndarray, width: int, role: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per level the sum of the deepest curves followed by their number; and the envelopes."""
    curves = as_rows(part, width)
    with np.errstate(invalid="ignore"):  # at points that are dropped
        totals = [np.append(curves[m].sum(axis=0, dtype=float), m.sum()) for m in role[:-1] > 0]
    return np.array(totals), envelopes(curves, role[-1], len(CENTRAL_SHARES))


def _merge(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    (totals, one), (more, other) = parts
    with np.errstate(invalid="ignore"):
        return totals + more, np.array([np.minimum(one[0], other[0]), np.maximum(one[1], other[1])])


def _pick_tasks(curves: Stripes, index: np.ndarray) -> list[Lazy]:
    starts = curves.starts
    groups = np.split(np.sort(index), np.searchsorted(np.sort(index), starts[1:-1]))
    return [
        task(_pick, part, curves.width, rows - start)
        for part, rows, start in zip(curves.parts, groups, starts, strict=False)
        if len(rows)
    ]


def _pick(part: np.ndarray, width: int, rows: np.ndarray) -> np.ndarray:
    return as_rows(part.reshape(-1, width)[rows], width)


def _examples(
    picked: list[np.ndarray], index: np.ndarray, n_strangest: int, width: int
) -> Examples:
    rising = np.concatenate([np.empty((0, width)), *picked])
    return Examples(index, n_strangest, rising[np.argsort(np.argsort(index))])
