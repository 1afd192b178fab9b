"""The stretch of a curve, or the box of a map, in which a departure lies.

It is the box in which one constant shift explains the most. Under a precision matrix P, a shift of
the box b takes ``(b P x)² / (b P b)`` out of the squared distance of x. P is a weight for each
point, plus one for each difference of neighbours, less a matrix of low rank.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

Box = tuple[slice, ...]

_MOST_ENDS = 192  # tried along one axis


class Shifts(NamedTuple):
    """What the search needs of P and x. Arrays have the grid's shape, and 0 at absent points."""

    pull: np.ndarray  # P x
    weights: np.ndarray
    edges: dict[int, np.ndarray]  # by axis: the weight of each point's difference from the next
    low_rank: np.ndarray  # (rank, ...) P lacks its Gram matrix


def best_box(shifts: Shifts, axes: Sequence[int], starts: Iterable[Box]) -> tuple[Box, float]:
    """The best box that can be reached by moving its ends along ``axes``, and what it explains."""
    found = []
    for box in starts:
        explained, n_unchanged, turn = 0.0, 0, 0
        while n_unchanged < len(axes) and turn < 4 * len(axes):
            axis, turn = axes[turn % len(axes)], turn + 1
            span, explained = _best_span(shifts, box, axis)
            n_unchanged = n_unchanged + 1 if span == box[axis] else 1
            box = (*box[:axis], span, *box[axis + 1 :])
        found.append((box, explained))
    return max(found, key=lambda each: each[1])


def box_around(mask: np.ndarray) -> Box:
    """The least box that holds a mask."""
    return tuple(slice(int(places.min()), int(places.max()) + 1) for places in np.nonzero(mask))


def widest_departure(gap: np.ndarray, weights: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The mask of the box that explains the most of a gap, in the inner product of ``weights``.

    Along other axes than ``axes``, as that of the variables, the box has one place.
    """
    pull = np.where(weights > 0, gap, 0) * weights
    squares = np.where(weights > 0, pull * gap, -1)
    peaks = np.argwhere((squares == squares.max(axis=tuple(axes), keepdims=True)) & (weights > 0))
    peaks = peaks[np.argsort(-squares[tuple(peaks.T)], kind="stable")[:8]]
    starts = [tuple(slice(int(k), int(k) + 1) for k in peak) for peak in peaks]
    box, _ = best_box(Shifts(pull, weights, {}, np.empty((0, *gap.shape))), axes, starts)
    mask = np.zeros(gap.shape, bool)
    mask[box] = weights[box] > 0
    return mask


def _best_span(shifts: Shifts, box: Box, axis: int) -> tuple[slice, float]:
    """The best ends along one axis, with the others as they are."""
    strip = (*box[:axis], slice(None), *box[axis + 1 :])
    others = tuple(k for k in range(len(box)) if k != axis)
    pull, cost = shifts.pull[strip].sum(axis=others), shifts.weights[strip].sum(axis=others)
    at_ends = np.zeros(len(pull) + 1)
    for other, edges in shifts.edges.items():
        if other == axis:
            at_ends[1:] = edges[strip].sum(axis=others)
            continue
        for place in (box[other].start - 1, box[other].stop - 1):
            side = (*strip[:other], slice(max(place, 0), place + 1), *strip[other + 1 :])
            cost = cost + edges[side].sum(axis=others)
    low_rank = shifts.low_rank[:, *strip].sum(axis=tuple(k + 1 for k in others))

    ends = _ends_to_try(pull, box[axis])
    pulled, paid, lacking = (
        np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1)[..., ends]
        for values in (pull, cost, low_rank)
    )
    gram = lacking.T @ lacking
    full = paid - paid[:, None] + at_ends[ends] + at_ends[ends, None]
    net = full - (gram.diagonal() + gram.diagonal()[:, None] - 2 * gram)
    is_span = np.triu(paid > paid[:, None], 1)
    explained = np.zeros(full.shape)
    np.divide(
        (pulled - pulled[:, None]) ** 2, np.maximum(net, 1e-9 * full), explained, where=is_span
    )
    if not explained.max() > 0:
        return box[axis], 0.0
    first, last = np.unravel_index(explained.argmax(), explained.shape)
    return slice(int(ends[first]), int(ends[last])), float(explained[first, last])


def _ends_to_try(pull: np.ndarray, span: slice) -> np.ndarray:
    """All; or, of a long axis, the sharpest steps, evenly spread places, and the present ends."""
    if len(pull) < _MOST_ENDS:
        return np.arange(len(pull) + 1)
    sharpest = 1 + np.argsort(-np.abs(np.diff(pull)))[: _MOST_ENDS // 3]
    spread = np.linspace(0, len(pull), _MOST_ENDS // 3).astype(int)
    near = np.add.outer([span.start, span.stop], np.arange(-_MOST_ENDS // 12, _MOST_ENDS // 12))
    return np.unique(np.concatenate([sharpest, spread, near.ravel()]).clip(0, len(pull)))
