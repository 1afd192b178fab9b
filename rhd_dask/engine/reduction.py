"""A reduction over rows whose rounding does not depend on how the rows are chunked.

Rows are grouped into panels by their global index, and the panels' summaries are merged along one
fixed binary tree. A task finishes the subtrees that lie within its stripe and passes on the rows
of panels that it shares with a neighbour. So any chunking gives the same bits, and with them the
same depths even where curves all but tie.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from dask.sizeof import sizeof

from rhd_dask.engine.stripe import Stripe, Stripes
from rhd_dask.engine.tasks import Lazy, task

T = TypeVar("T")


@dataclass(frozen=True)
class _Node:
    """A node of the tree, over the rows ``start`` to ``stop``."""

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
    panel_rows: int


def reduce_panels(
    stripes: Stripes,
    panel_rows: int,
    summarize: Callable[..., T],
    merge: Callable[..., Any],
    *context: Any,
    tables: Sequence[Lazy[np.ndarray]] | None = None,
) -> Lazy[T]:
    """Merge ``summarize(panel, *context)`` over all panels.

    With ``tables``, an array for each stripe that has a row for each of its rows, the call is
    ``summarize(panel, table, *context)`` with the panel's rows of the table. It must pass over
    the rows whose weight, in the table's second column, is 0: some of them are not read.
    """
    tree = _Tree(summarize, merge, sum(stripes.sizes), panel_rows)
    parts = [
        stripes.task(k, _summarize_stripe, [tables[k]] if tables else [], tree, [*context])
        for k in range(len(stripes.sizes))
    ]
    while len(parts) > 4:
        groups = [parts[k : k + 4] for k in range(0, len(parts), 4)]
        parts = [task(_join, group, tree, [*context]) for group in groups]
    return task(_finish, parts, tree, [*context])


def reduce_in_memory(
    rows: np.ndarray,
    table: np.ndarray,
    panel_rows: int,
    summarize: Callable[..., T],
    merge: Callable[..., Any],
    *context: Any,
) -> T:
    """What ``reduce_panels`` gives, to the bit, for an array and its table that are at hand."""
    tree = _Tree(summarize, merge, len(rows), panel_rows)
    spans = (slice(k, min(k + panel_rows, len(rows))) for k in range(0, len(rows), panel_rows))
    nodes = (_Node(span.start, span.stop, -1, (rows[span], table[span])) for span in spans)
    return _finish([_merge_subtrees(nodes, tree, context)], tree, context)


def _summarize_stripe(
    stripe: Stripe, tables: list[np.ndarray], tree: _Tree[T], context: Any
) -> list[_Node]:
    """The largest subtrees within a stripe, and the raw rows of the panels that it shares."""

    def nodes() -> Iterator[_Node]:
        arrays: tuple[np.ndarray, ...]
        for first, last in stripe.spans(tree.panel_rows):
            arrays = (
                stripe.weighted_rows(first, last, *tables)[1:]
                if tables
                else (stripe.rows(first, last),)
            )
            if last - first < tree.panel_rows:  # rows passed on must not keep the stripe alive
                arrays = tuple(array.copy() for array in arrays)
            yield _Node(first, last, -1, arrays)

    return _merge_subtrees(nodes(), tree, context)


def _join(parts: list[list[_Node]], tree: _Tree[T], context: Any) -> list[_Node]:
    return _merge_subtrees((node for part in parts for node in part), tree, context)


def _merge_subtrees(nodes: Iterable[_Node], tree: _Tree[T], context: Any) -> list[_Node]:
    """Summarize each panel once it is whole, and merge siblings, as a binary counter carries."""
    stack: list[_Node] = []
    for node in nodes:
        if node.height < 0 and node.start % tree.panel_rows and stack:
            head = stack.pop()
            joined = tuple(map(np.concatenate, zip(head.value, node.value, strict=True)))
            node = _Node(head.start, node.stop, -1, joined)
        whole = node.stop == min(node.start + tree.panel_rows, tree.n_rows)
        if node.height < 0 and node.start % tree.panel_rows == 0 and whole:
            summary = tree.summarize(*node.value, *context)
            node = _Node(node.start, node.stop, 0, summary)
        while (
            stack
            and stack[-1].height == node.height >= 0
            and stack[-1].start % (tree.panel_rows << (node.height + 1)) == 0
        ):
            left = stack.pop()
            merged = tree.merge(left.value, node.value)
            node = _Node(left.start, node.stop, node.height + 1, merged)
        stack.append(node)
    return stack


def _finish(parts: list[list[_Node]], tree: _Tree[T], context: Any) -> T:
    first, *others = _join(parts, tree, context)
    total: T = first.value
    for node in others:
        total = tree.merge(total, node.value)
    return total
