"""A reduction, declared once, and the pass that runs several in one read of the stripes.

Stripes cut either the axis that is reduced, and then the partial results are combined; or the other
axis, and then they are concatenated. A reduction need not know which.

A reduction with a ``panel_size`` has its panels at fixed indices, and combines their results along
one fixed binary tree. A task finishes the subtrees that lie within its stripe, and passes on the
rows of panels that it shares with a neighbour. So any chunking gives the same bits, and with them
the same depths even where curves all but tie.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from dask.sizeof import sizeof

from rhd_dask.engine.stripe import Stripe, Stripes, panel_spans, trimmed
from rhd_dask.engine.tasks import Lazy, compute, persist, task, within_reader
from rhd_dask.process import return_free_memory

Axis = Literal["curves", "points"]
TableParts = Callable[[tuple[int, ...]], Sequence[Lazy[np.ndarray]]]
"""Gives an array in consecutive parts, which have these sizes on its last axis."""

_FAN_IN = 4  # stripes whose results one task combines
_RAW = -1  # the height of a node that holds a ``Panel``, not a result


class Panel(NamedTuple):
    """A rectangle of the matrix."""

    values: np.ndarray  # (curves, points); a transposed view where the stripes are of points
    first_curve: int
    table: Any = None  # the part of ``Reduction.table`` that goes with the values


@dataclass(frozen=True, eq=False)
class Reduction:
    """How to reduce a (curves, points) matrix over one axis, or over both.

    Over one axis, ``chunk`` returns an array whose last axis is the other one. It may return
    anything if the reduction is over both, or only runs on stripes of the axis that it reduces.
    """

    over: Axis | Literal["both"]
    chunk: Callable[..., Any]  # from (panel, *args) to a partial result
    combine: Callable[[Any, Any], Any] | None
    """From the results of two neighbours, in order, to one. With None they stay apart, on the
    workers: ``finalize`` gets a lazy list of them for each stripe, and gives tasks to persist."""

    finalize: Callable[[Any], Any] | None = None  # applied to the total, on the client
    args: tuple[Any, ...] = ()  # they may be lazy
    panel_size: int | None = None  # along ``over``; with it, the chunks change no bit
    table: TableParts | None = None  # more input, for each curve or point along ``over``
    used_points: Callable[[np.ndarray], np.ndarray] | None = None
    """Over points: from a part of the table to a mask of the points that ``chunk`` uses. The
    others, such as land, are left out and not decoded where they lie at the ends of a panel."""

    table_from: Callable[[Any], np.ndarray] | None = None
    """In place of ``table``: it makes one from what the pass's first reduction, whose results stay
    apart, has just given for the same rows."""

    stays: bool = False
    """The total stays on a worker, where it is finalized, and the result is a ``Lazy``. It is for
    stripes of the axis that is reduced."""

    def for_tasks(self) -> "Reduction":
        """Without the fields that stay on the client or that tasks get as arguments."""
        return replace(self, finalize=None, args=(), table=None)


def reduce_stripes(stripes: Stripes, row_axis: Axis, *reductions: Reduction) -> list[Any]:
    """Read each stripe once, and return the result of each reduction.

    ``row_axis`` says whether the rows of the stripes are curves or points.
    """
    n_rows = sum(stripes.sizes)
    reducers = tuple(_Reducer(each.for_tasks(), row_axis, n_rows) for each in reductions)
    args = [list(each.args) for each in reductions]
    tables = [_table_per_stripe(each, stripes, row_axis) for each in reductions]
    parts = [
        stripes.task(k, _reduce_stripe, reducers, list(own), args)
        for k, own in enumerate(zip(*tables, strict=True))
    ]
    combining = [reducer.combines for reducer in reducers]
    keeps_apart = any(each.combine is None for each in reductions)
    to_combine = [task(_only, part, tuple(combining)) for part in parts] if keeps_apart else parts
    combined = _combine_stripes(to_combine, reducers, args)

    outputs = [
        _outputs(each, k, parts, combined if combining[k] else None)
        for k, each in enumerate(reductions)
    ]
    staying = [each.stays or each.combine is None for each in reductions]
    if any(staying):
        outputs = _each_list(persist, outputs)
    fetched = _each_list(
        compute, [[] if stays else own for stays, own in zip(staying, outputs, strict=True)]
    )
    return_free_memory()

    results: list[Any] = []
    for k, reduction in enumerate(reductions):
        if staying[k]:
            results.append(outputs[k][0] if reduction.stays else outputs[k])
            continue
        if combining[k]:
            (total,) = fetched[k]
        else:  # on the client, since the result grows with the data
            total = np.concatenate([*itertools.chain(*fetched[k])], axis=-1)
        results.append(reduction.finalize(total) if reduction.finalize else total)
    return results


def _outputs(
    reduction: Reduction, k: int, parts: list[Lazy["_Stacks"]], combined: Lazy[list[Any]] | None
) -> list[Lazy[Any]]:
    """What the workers make for the reduction number ``k``: its total, or its parts."""
    if combined is not None:
        return [task(_item, combined, k, reduction.finalize if reduction.stays else None)]
    by_stripe = [task(_results, part, k) for part in parts]
    if reduction.combine is None and reduction.finalize:
        return list(reduction.finalize([*map(within_reader, by_stripe)]))
    return list(by_stripe)


def _each_list(verb: Callable[[list[Any]], list[Any]], lists: list[list[Any]]) -> list[list[Any]]:
    """``compute`` or ``persist`` the items of all the lists in one graph."""
    done = iter(verb([*itertools.chain(*lists)]))
    return [[next(done) for _ in own] for own in lists]


def _item(totals: list[Any], k: int, finalize: Callable[[Any], Any] | None) -> Any:
    return finalize(totals[k]) if finalize else totals[k]


def _results(part: "_Stacks", k: int) -> list[Any]:
    return [node.value for node in part[k]]


def reduce_in_memory(reduction: Reduction, panel: Panel, *args: Any) -> Any:
    """The total of a panel that spans the reduced axis, with the bits that stripes would give."""
    if reduction.panel_size is None or reduction.over == "both":
        return reduction.chunk(panel, *args)
    length = panel.values.shape[0 if reduction.over == "curves" else 1]
    reducer, stack = _Reducer(reduction, reduction.over, length), list[_Node]()
    for first, last in itertools.pairwise([*range(0, length, reduction.panel_size), length]):
        table = None if panel.table is None else panel.table[..., first:last]
        if reduction.over == "curves":
            part = Panel(panel.values[first:last], first, table)
        else:
            part = Panel(panel.values[:, first:last], panel.first_curve, table)
        reducer.push(stack, _Node(first, last, _RAW, part), args)
    return reducer.total(stack)


@dataclass(frozen=True)
class _Node:
    """The panel, or the partial result, of the rows ``start`` to ``stop``."""

    start: int
    stop: int
    height: int  # ``_RAW``; 0 for one panel's result; h for that of 2**h panels in the fixed tree
    value: Any

    def __sizeof__(self) -> int:
        return sizeof(tuple(self.value) if self.height == _RAW else self.value)


_Stacks = list[list[_Node]]
"""For each reduction of a pass, the nodes of some consecutive rows."""


@dataclass(frozen=True)
class _Reducer:
    """A reduction as it runs on stripes of one orientation."""

    reduction: Reduction
    row_axis: Axis
    n_rows: int

    @property
    def is_cut(self) -> bool:
        """Whether the stripes cut an axis that is reduced."""
        return self.reduction.over in (self.row_axis, "both")

    @property
    def combines(self) -> bool:
        return self.is_cut and self.reduction.combine is not None

    def combine(self, left: Any, right: Any) -> Any:
        assert self.reduction.combine is not None
        return self.reduction.combine(left, right)

    @property
    def fixed_rows(self) -> int | None:
        """The rows of a panel, if the results are combined along the fixed tree."""
        return self.reduction.panel_size if self.combines else None

    def read(
        self, rows: Callable[[int, int], np.ndarray], span: tuple[int, int], start: int, table: Any
    ) -> _Node:
        """The raw node of a span of rows. ``table`` is the stripe's, which begins at ``start``."""
        first, last = span
        if self.is_cut and table is not None:
            if self.reduction.used_points:
                used = self.reduction.used_points(table[..., first - start : last - start])
                first, last = trimmed(first, used)
            table = table[..., first - start : last - start]
        values = rows(first, last)
        if self.fixed_rows and span[1] - span[0] < self.fixed_rows:
            # It may be passed on to another task, and must not keep the stripe alive.
            values, table = values.copy(), None if table is None else table.copy("K")
        if self.row_axis == "curves":
            return _Node(*span, _RAW, Panel(values, first, table))
        return _Node(*span, _RAW, Panel(values.T, 0, table))

    def push(self, stack: list[_Node], node: _Node, args: Sequence[Any]) -> None:
        """Add the node that follows those on the stack, and combine what can be combined."""
        if self.fixed_rows:
            self._push_on_tree(stack, node, self.fixed_rows, args)
            return
        value = node.value
        if node.height == _RAW:
            value = reduce_in_memory(self.reduction, value, *args)
        if self.combines and stack:
            left = stack.pop()
            stack.append(_Node(left.start, node.stop, 0, self.combine(left.value, value)))
        else:
            stack.append(_Node(node.start, node.stop, 0, value))

    def total(self, stack: list[_Node]) -> Any:
        """The result, from the nodes of all the rows."""
        return functools.reduce(self.combine, (node.value for node in stack))

    def _push_on_tree(
        self, stack: list[_Node], node: _Node, size: int, args: Sequence[Any]
    ) -> None:
        """Reduce a panel once it is whole, and combine siblings, as a binary counter carries."""
        if node.height == _RAW:
            if node.start % size and stack:  # the rest of a panel that another stripe began
                head = stack.pop()
                node = _Node(head.start, node.stop, _RAW, self._joined(head.value, node.value))
            if node.start % size == 0 and node.stop == min(node.start + size, self.n_rows):
                node = _Node(node.start, node.stop, 0, self.reduction.chunk(node.value, *args))
        while (
            stack
            and stack[-1].height == node.height != _RAW
            and stack[-1].start % (size << (node.height + 1)) == 0
        ):
            left = stack.pop()
            value = self.combine(left.value, node.value)
            node = _Node(left.start, node.stop, node.height + 1, value)
        stack.append(node)

    def _joined(self, head: Panel, tail: Panel) -> Panel:
        if self.row_axis == "curves":
            values = np.concatenate([head.values, tail.values])
        else:
            values = np.concatenate([head.values.T, tail.values.T]).T
        table = None if head.table is None else np.concatenate([head.table, tail.table], axis=-1)
        return Panel(values, head.first_curve, table)


def _table_per_stripe(reduction: Reduction, stripes: Stripes, row_axis: Axis) -> Sequence[Any]:
    if reduction.table is None:
        return [None] * len(stripes.sizes)
    if reduction.over == row_axis:
        return reduction.table(tuple(stripes.sizes))
    (whole,) = reduction.table((stripes.width,))
    return [whole] * len(stripes.sizes)


def _reduce_stripe(
    stripe: Stripe, reducers: tuple[_Reducer, ...], tables: list[Any], args: list[list[Any]]
) -> _Stacks:
    """Run all the reductions on one stripe. They share its decoding."""
    stacks: _Stacks = [[] for _ in reducers]
    size = math.lcm(*(each.fixed_rows or 1 for each in reducers))
    size *= max(stripe.panel_rows // size, 1)
    for first, last in stripe.spans(size):
        rows: Callable[[int, int], np.ndarray] = stripe.rows
        if len(reducers) > 1:
            rows = functools.partial(_rows_of, stripe.rows(first, last), first)
        for k, reducer in enumerate(reducers):
            start, table = stripe.start, tables[k]
            if reducer.reduction.table_from:
                start, table = first, reducer.reduction.table_from(stacks[0][-1].value)
            for span in panel_spans(first, last, reducer.fixed_rows or size):
                reducer.push(stacks[k], reducer.read(rows, span, start, table), args[k])
    return stacks


def _rows_of(values: np.ndarray, start: int, first: int, last: int) -> np.ndarray:
    return values[first - start : last - start]


def _combine_stripes(
    parts: list[Lazy[_Stacks]], reducers: tuple[_Reducer, ...], args: list[list[Any]]
) -> Lazy[list[Any]]:
    """The total of each reduction that combines; None for the others."""
    while len(parts) > _FAN_IN:
        groups = [parts[k : k + _FAN_IN] for k in range(0, len(parts), _FAN_IN)]
        parts = [task(_join, group, reducers, args) for group in groups]
    return task(_totals, parts, reducers, args)


def _join(parts: list[_Stacks], reducers: tuple[_Reducer, ...], args: list[list[Any]]) -> _Stacks:
    stacks: _Stacks = [[] for _ in reducers]
    for k, reducer in enumerate(reducers):
        if reducer.combines:
            for node in itertools.chain.from_iterable(part[k] for part in parts):
                reducer.push(stacks[k], node, args[k])
    return stacks


def _totals(
    parts: list[_Stacks], reducers: tuple[_Reducer, ...], args: list[list[Any]]
) -> list[Any]:
    pairs = zip(reducers, _join(parts, reducers, args), strict=True)
    return [reducer.total(stack) if reducer.combines else None for reducer, stack in pairs]


def _only(part: _Stacks, wanted: tuple[bool, ...]) -> _Stacks:
    """Without the other reductions' results, which would travel to the tasks that combine."""
    return [stack if is_wanted else [] for stack, is_wanted in zip(part, wanted, strict=True)]
