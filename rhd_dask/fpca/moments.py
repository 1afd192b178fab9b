"""One pass over the curves: which points and curves can be used, their mean and their scatter."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from dask.sizeof import sizeof

from rhd_dask.engine.reduction import Panel, Reduction
from rhd_dask.fpca.fill_values import Extremes, extremes_of, value_range
from rhd_dask.fpca.kernels import qr
from rhd_dask.fpca.kernels.moments import centre, extremes

ScatterForm = Literal["diagonal", "gram", "qr"]
"""How the scatter ``X'X`` is held: its diagonal, itself, or the R of ``X = QR``."""


@dataclass(frozen=True, eq=False)
class DataSummary:
    """What the data holds. A point is *present* if any curve has a value there, and a curve is
    used if it has a value at every present point."""

    present: np.ndarray  # (p,) bool
    n_used: int
    mean: np.ndarray  # (p,) of the curves used; 0 where absent
    squares: np.ndarray  # (p,) sums of squared deviations from the mean
    extremes: Extremes
    n_infinite: int


@dataclass(frozen=True, eq=False)
class Moments:
    """The summary of some curves, and their centred scatter in one of its forms."""

    summary: DataSummary
    form: ScatterForm
    scatter: np.ndarray | None

    def __sizeof__(self) -> int:
        return sizeof(self.scatter) + 3 * self.summary.mean.nbytes


def panel_rows(width: int, form: ScatterForm | Literal["product"]) -> int:
    """The rows of a panel: few enough for the cache, and enough that merging costs little.

    It is a power of two, like the rows of a packed stripe, so that no panel spans two of those.
    """
    fewest = {
        "diagonal": 64,
        "gram": min(2**20 // width, 2048),
        "qr": 2 * width,
        "product": 64,
    }[form]
    most = max(2 ** (19 if form == "product" else 17) // width, fewest)
    return 2 ** int(math.log2(most))


def scatter_of(rows: np.ndarray, form: ScatterForm) -> np.ndarray:
    """The Gram matrix of some rows, or the R of their QR factorization."""
    if form == "gram":
        return rows.T @ rows
    if rows.shape[1] <= qr.WIDEST:
        return qr.qr_r(rows)
    return np.asarray(np.linalg.qr(rows, mode="r"))


def scatter_product(rows: np.ndarray, block: np.ndarray) -> np.ndarray:
    """``block.T @ rows.T @ rows``, in the block's type. The panels' are always added in float64."""
    return ((rows @ block).T @ rows).astype(float, copy=False)


def moments_reduction(n_points: int, form: ScatterForm) -> Reduction:
    """The reduction of stripes of curves to their ``Moments``."""
    size = panel_rows(n_points, form)
    return Reduction("curves", _moments_of_panel, _merge, args=(form,), panel_size=size)


def _moments_of_panel(panel: Panel, form: ScatterForm) -> Moments:
    """The moments of the complete curves of one panel."""
    low, high, filled, n_infinite = extremes(panel.values)
    present = low <= high
    rows = np.flatnonzero((filled == present.sum()) & (filled > 0))
    zeros = np.zeros(len(present))
    ends = extremes_of(panel.values, low, high)
    summary = DataSummary(present, len(rows), zeros, zeros, ends, n_infinite)
    if not len(rows):
        return Moments(summary, form, None)
    mean, centred = centre(panel.values, rows, present)
    with np.errstate(over="ignore", invalid="ignore"):  # ``fit_basis`` reports overflow
        scatter = None if form == "diagonal" else scatter_of(centred, form)
        if scatter is not None and form == "gram":
            squares = scatter.diagonal().copy()
        else:
            squares = np.einsum("ik,ik->k", centred, centred)
    return Moments(replace(summary, mean=mean, squares=squares), form, scatter)


def _merge(left: Moments, right: Moments) -> Moments:
    """Combine the moments of two neighbouring sets of curves, by Chan's update.

    If one side lacks a point that the other has, all its curves have a gap there and are dropped.
    A point that both sides lack is absent, and drops no curve.
    """
    a, b = left.summary, right.summary
    present = a.present | b.present
    both = replace(
        a,
        present=present,
        n_used=0,
        extremes=value_range([a.extremes, b.extremes]),
        n_infinite=a.n_infinite + b.n_infinite,
    )
    sides = [s for s in (left, right) if s.summary.n_used and (s.summary.present == present).all()]
    if not sides:
        return Moments(both, left.form, None)
    if len(sides) == 1:
        only = sides[0].summary
        summary = replace(both, n_used=only.n_used, mean=only.mean, squares=only.squares)
        return replace(sides[0], summary=summary)

    n = a.n_used + b.n_used
    with np.errstate(over="ignore", invalid="ignore"):
        shift = (b.mean - a.mean) * np.sqrt(a.n_used * b.n_used / n)
        mean = a.mean + (b.mean - a.mean) * (b.n_used / n)
        summary = replace(both, n_used=n, mean=mean, squares=a.squares + b.squares + shift**2)
        if left.scatter is None or right.scatter is None:
            scatter = None
        elif left.form == "gram":
            scatter = left.scatter + right.scatter
            scatter += shift[:, None] * shift
        else:
            scatter = scatter_of(np.vstack([left.scatter, right.scatter, shift]), "qr")
    return Moments(summary, left.form, scatter)
