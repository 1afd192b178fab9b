"""A reduction over rows whose rounding does not depend on how the rows are chunked.

Rows are grouped into panels by their global index, and the panels' summaries are merged along one
fixed binary tree. A task finishes the subtrees that lie within its stripe and passes on the rows
of panels that it shares with a neighbour. So any chunking gives the same bits, and with them the
same depths even where curves all but tie.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from dask.sizeof import sizeof

from rhd_dask.stages.stripes import Stripes, as_rows
from rhd_dask.stages.tasks import Lazy, task

T = TypeVar("T")


@dataclass(frozen=True)
class _Piece:
    start: int
    stop: int
    height: int  # -1 for raw rows, 0 for one panel's summary, h for that of 2**h panels
    value: Any

    def __sizeof__(self) -> int:
        return sizeof(self.value)


@dataclass(frozen=True)
class _Tree(Generic[T]):
    summarize: Callable[..., T]
    merge: Callable[[T, T], T]
    n_rows: int
    width: int
    panel_rows: int


def reduce_panels(
    stripes: Stripes,
    panel_rows: int,
    summarize: Callable[..., T],
    merge: Callable[..., Any],
    context: Any,
) -> Lazy:
    """Merge ``summarize(panel, first_row, context)`` over all panels."""
    tree = _Tree(summarize, merge, sum(stripes.sizes), stripes.width, panel_rows)
    parts = [
        task(_summarize_stripe, part, start, tree, context)
        for part, start in zip(stripes.parts, stripes.starts, strict=False)
    ]
    while len(parts) > 4:
        parts = [task(_join, parts[k : k + 4], tree, context) for k in range(0, len(parts), 4)]
    return task(_finish, parts, tree, context)


def _summarize_stripe(part: np.ndarray, start: int, tree: _Tree[T], context: Any) -> list[_Piece]:
    rows = as_rows(part, tree.width)

    def panels() -> Iterator[_Piece]:
        first = start
        while first < start + len(rows):
            last = min((first // tree.panel_rows + 1) * tree.panel_rows, start + len(rows))
            panel = rows[first - start : last - start]
            # A copy, so that a few rows passed on do not keep the whole stripe alive.
            yield _Piece(first, last, -1, panel if len(panel) == tree.panel_rows else panel.copy())
            first = last

    return _grow(panels(), tree, context)


def _join(parts: list[list[_Piece]], tree: _Tree[T], context: Any) -> list[_Piece]:
    return _grow((piece for part in parts for piece in part), tree, context)


def _grow(pieces: Iterable[_Piece], tree: _Tree[T], context: Any) -> list[_Piece]:
    stack: list[_Piece] = []
    for piece in pieces:
        if piece.height < 0 and piece.start % tree.panel_rows and stack:
            head = stack.pop()
            piece = _Piece(head.start, piece.stop, -1, np.concatenate([head.value, piece.value]))
        whole = piece.stop == min(piece.start + tree.panel_rows, tree.n_rows)
        if piece.height < 0 and piece.start % tree.panel_rows == 0 and whole:
            summary = tree.summarize(piece.value, piece.start, context)
            piece = _Piece(piece.start, piece.stop, 0, summary)
        while (
            stack
            and stack[-1].height == piece.height >= 0
            and stack[-1].start % (tree.panel_rows << (piece.height + 1)) == 0
        ):
            left = stack.pop()
            merged = tree.merge(left.value, piece.value)
            piece = _Piece(left.start, piece.stop, piece.height + 1, merged)
        stack.append(piece)
    return stack


def _finish(parts: list[list[_Piece]], tree: _Tree[T], context: Any) -> T:
    first, *others = _join(parts, tree, context)
    total: T = first.value
    for piece in others:
        total = tree.merge(total, piece.value)
    return total
