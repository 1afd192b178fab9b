"""The SVD of the centred, weighted curves, for each orientation of the stripes.

``Tall`` reads stripes of curves. Its scatter is that of the points (p x p), whose vectors are the
right singular vectors; it never forms U.

``Wide`` reads stripes of points, for few curves of many points, such as maps. Its scatter is that
of the curves (n x n), whose vectors are the left singular vectors. One more pass turns them into
the right ones.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.engine.matrix import Excerpt, Matrix
from rhd_dask.engine.reduction import Panel, Reduction
from rhd_dask.engine.scratch import table_parts
from rhd_dask.engine.stripe import Stripe, trimmed
from rhd_dask.engine.tasks import compute, compute_into, literal, persist
from rhd_dask.fpca.iterative import SUMMARY_SHARE, iterative_spectrum, starting_vectors
from rhd_dask.fpca.kernels.moments import (
    centre_complete,
    centre_points,
    extremes,
    row_moments,
    row_products,
)
from rhd_dask.fpca.moments import (
    DataSummary,
    Moments,
    ScatterForm,
    moments_reduction,
    panel_rows,
    scatter_of,
)
from rhd_dask.fpca.spectrum import Truncation, direct_spectrum, first_form
from rhd_dask.log import advance


class Tall:
    """The SVD of a matrix that is read in stripes of curves. Making one reads the curves once."""

    def __init__(self, matrix: Matrix, excerpt: Excerpt | None) -> None:
        self._matrix, self._curves = matrix, matrix.rows
        direct = matrix.plan.solver == "direct"
        self._form: ScatterForm = (
            first_form(sum(self._curves.sizes), self._curves.width) if direct else "diagonal"
        )
        advance(1 if direct else SUMMARY_SHARE)
        read = excerpt.read_with if excerpt else matrix.reduce
        self._moments: Moments = read(moments_reduction(self._curves.width, self._form))[0]
        self.summary = self._moments.summary

    def spectrum(
        self, root_weights: np.ndarray, total: float, truncation: Truncation
    ) -> tuple[np.ndarray, np.ndarray, str]:
        """Singular values, right singular vectors as (present points, k), and the solver's name.

        ``total`` is the weighted sum of squares of the centred curves.
        """
        if self._form == "diagonal":
            size, factors = np.sqrt(total / self.summary.n_used), np.zeros(self._curves.width)
            factors[self._columns] = root_weights / size

            def centre(curves: np.ndarray, _: np.ndarray) -> np.ndarray:
                centred = centre_complete(curves, self.summary.mean, factors, np.float32)
                return centred[:, self._columns]

            start = starting_vectors(self._curves, sum(self._curves.sizes), centre, truncation)
            return iterative_spectrum(
                lambda block: self._multiply(factors, block) * size**2,
                len(root_weights),
                total,
                truncation,
                start,
            )
        return direct_spectrum(
            self._weighted(self._moments, root_weights),
            self._form,
            lambda: self._weighted(self._read_again(), root_weights),
            truncation,
        )

    def right_vectors(self, _: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The right singular vectors as (k, all points), with zeros at the absent points."""
        out = np.zeros((vectors.shape[1], self._curves.width))
        out[:, self._columns] = vectors.T
        return out

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.flatnonzero(self.summary.present)

    def _read_again(self) -> Moments:
        return self._matrix.reduce(moments_reduction(self._curves.width, "qr"))[0]

    def _weighted(self, moments: Moments, root_weights: np.ndarray) -> np.ndarray:
        assert moments.scatter is not None
        scatter = moments.scatter[:, self._columns] * root_weights
        return scatter[self._columns] * root_weights[:, None] if moments.form == "gram" else scatter

    def _multiply(self, factors: np.ndarray, block: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._curves.width, block.shape[1]), block.dtype)
        padded[self._columns] = block
        context = literal((self.summary.mean, factors, padded))
        size = panel_rows(self._curves.width, "product")
        product = Reduction("curves", _product_of_curves, np.add, args=(context,), panel_size=size)
        (image,) = self._matrix.reduce(product)
        return image.T[self._columns]


def _product_of_curves(
    panel: Panel, context: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> np.ndarray:
    mean, factors, block = context
    return _product(centre_complete(panel.values, mean, factors, block.dtype.type), block)


def _product(rows: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Taken in the type of the block. The panels' products are always added in float64."""
    return ((rows @ block).T @ rows).astype(float, copy=False)


class _StripeSummary(NamedTuple):
    present: np.ndarray  # per point
    moments: np.ndarray  # (2, points) the mean and the sum of squared deviations
    complete: np.ndarray  # per curve
    lowest: float
    highest: float
    n_infinite: int


class Wide:
    """The SVD of a matrix that is read in stripes of points, with the interface of ``Tall``."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._points = points = matrix.columns
        self._direct = matrix.plan.solver == "direct"
        advance(0.2 if self._direct else SUMMARY_SHARE)
        parts = compute(points.map(_summarize_stripe, np.ones(points.width, bool)))
        self._used = np.logical_and.reduce([part.complete for part in parts])
        if self._used.any() and not self._used.all():  # again, without the curves with gaps
            parts = compute(points.map(_summarize_stripe, self._used))
        present = np.concatenate([part.present for part in parts])
        mean, squares = np.hstack([part.moments for part in parts])
        self.summary = DataSummary(
            present,
            int(self._used.sum()) if present.any() else 0,
            mean,
            squares,
            min(part.lowest for part in parts),
            max(part.highest for part in parts),
            sum(part.n_infinite for part in parts),
        )

    def spectrum(
        self, root_weights: np.ndarray, total: float, truncation: Truncation
    ) -> tuple[np.ndarray, np.ndarray, str]:
        """Singular values, left singular vectors as (curves used, k), and the solver's name."""
        # For each point its mean, and the factor of its centred values; 0 leaves it out.
        table = np.column_stack([self.summary.mean, np.zeros(len(self.summary.mean))])
        table[self.summary.present, 1] = root_weights
        if not self._direct:  # skip constant points, such as ice, in the many passes
            table[self.summary.squares == 0, 1] = 0
        self._tables = table_parts([table.T], self._points.sizes)
        n = self.summary.n_used
        if not self._direct:
            gain = float(np.sqrt(len(root_weights) / total))

            def centre(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
                return centre_points(_of_used(points, self._used), table[rows], np.float32, gain)

            start = starting_vectors(self._points, np.flatnonzero(table[:, 1]), centre, truncation)
            return iterative_spectrum(
                lambda block: self._multiply(gain, block) / gain**2, n, total, truncation, start
            )
        advance(0.8)
        form = first_form(len(table), n)
        return direct_spectrum(self._scatter(form), form, lambda: self._scatter("qr"), truncation)

    def right_vectors(self, singular: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Turn left singular vectors into (k, all points) right ones, in one more read."""
        advance(1)
        points, left = self._points, literal((vectors / singular).T.copy())
        parts = persist(
            [
                points.task(k, _right_vectors, table, self._used, left)
                for k, table in enumerate(self._tables)
            ]
        )
        out = np.empty((len(singular), sum(points.sizes)))
        compute_into([out[:, span] for span in points.spans], parts)
        return out

    def _scatter(self, form: ScatterForm) -> np.ndarray:
        merge = np.add if form == "gram" else _stack
        return self._reduce(panel_rows(self._points.width, form), _scatter, merge, form)

    def _multiply(self, gain: float, block: np.ndarray) -> np.ndarray:
        size = panel_rows(self._points.width, "product")
        return self._reduce(size, _product_of_points, np.add, gain, literal(block)).T

    def _reduce(self, size: int, chunk: Callable, combine: Callable, *extra: Any) -> np.ndarray:
        reduction = Reduction(
            "points",
            chunk,
            combine,
            args=(self._used, *extra),
            panel_size=size,
            table=lambda _: self._tables,
            used_points=_has_factor,
        )
        return self._matrix.reduce(reduction)[0]


def _summarize_stripe(stripe: Stripe, used: np.ndarray) -> _StripeSummary:
    """What some points hold, with their moments over the curves ``used``."""
    present, moments, complete = [], [], np.ones(stripe.width, bool)
    lowest, highest, n_infinite = np.inf, -np.inf, 0
    for _, panel in stripe.panels(panel_rows(stripe.width, "diagonal")):
        low, high, filled, infinite = extremes(panel)
        present.append(filled > 0)
        complete &= np.isfinite(panel[present[-1] & (filled < stripe.width)]).all(axis=0)
        lowest, highest = min(lowest, low.min()), max(highest, high.max())
        n_infinite += infinite
        moments.append(row_moments(_of_used(panel, used), present[-1]))
    return _StripeSummary(
        np.concatenate(present), np.hstack(moments), complete, lowest, highest, n_infinite
    )


def _of_used(panel: np.ndarray, used: np.ndarray) -> np.ndarray:
    return panel if used.all() else panel.compress(used, axis=1)


def _has_factor(table: np.ndarray) -> np.ndarray:
    return table[1] != 0


def _centred(panel: Panel, used: np.ndarray) -> np.ndarray:
    """(points, curves used), centred and weighted."""
    return centre_points(_of_used(panel.values.T, used), panel.table.T)


def _scatter(panel: Panel, used: np.ndarray, form: ScatterForm) -> np.ndarray:
    return scatter_of(_centred(panel, used), form)


def _stack(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return scatter_of(np.vstack([left, right]), "qr")


def _product_of_points(
    panel: Panel, used: np.ndarray, gain: float, block: np.ndarray
) -> np.ndarray:
    points = _of_used(panel.values.T, used)
    return _product(centre_points(points, panel.table.T, block.dtype.type, gain), block)


def _right_vectors(
    stripe: Stripe, table: np.ndarray, used: np.ndarray, left: np.ndarray
) -> np.ndarray:
    """(k, points) right vectors. BLAS would make their bits depend on where a stripe begins."""
    out, has_factor = np.zeros((len(left), table.shape[1])), _has_factor(table)
    for first, last in stripe.spans(panel_rows(stripe.width, "diagonal")):
        first, last = trimmed(first, has_factor[first - stripe.start : last - stripe.start])
        own = slice(first - stripe.start, last - stripe.start)
        centred = _centred(Panel(stripe.rows(first, last).T, 0, table[:, own]), used)
        out[:, own.start + np.flatnonzero(has_factor[own])] = row_products(centred, left)
    return out
