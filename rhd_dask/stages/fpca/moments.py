"""One pass over the curves: which points and curves can be used, their mean and their scatter."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from dask.sizeof import sizeof

from rhd_dask.kernels import triangle
from rhd_dask.kernels.panels import centre, extremes
from rhd_dask.stages.fpca.panels import reduce_panels
from rhd_dask.stages.stripes import Stripes
from rhd_dask.stages.tasks import fetch

Form = Literal["diagonal", "gram", "triangle"]
"""How the scatter ``X'X`` is held: its diagonal, itself, or the R of ``X = QR``."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What the data holds. A point is *present* if any curve has a value there, and a curve is
    used if it has a value at every present point."""

    present: np.ndarray  # (p,) bool
    n_used: int
    mean: np.ndarray  # (p,) of the curves used; 0 where absent
    squares: np.ndarray  # (p,) sums of squared deviations from the mean
    lowest: float
    highest: float
    n_infinite: int


@dataclass(frozen=True, eq=False)
class Moments:
    survey: Survey
    form: Form
    scatter: np.ndarray | None

    def __sizeof__(self) -> int:
        return sizeof(self.scatter) + 3 * self.survey.mean.nbytes


def panel_rows(width: int, form: Form | Literal["product"]) -> int:
    """Rows that fit the cache, yet enough to outweigh the merging of two summaries.

    A power of two, like the rows of a packed stripe, which then gives one summary.
    """
    fewest = {
        "diagonal": 64,
        "gram": min(2**20 // width, 2048),
        "triangle": 2 * width,
        "product": 64,
    }[form]
    most = max(2 ** (19 if form == "product" else 17) // width, fewest)
    return 2 ** int(math.log2(most))


def scatter_of(rows: np.ndarray, form: Form) -> np.ndarray:
    if form == "gram":
        return rows.T @ rows
    if rows.shape[1] <= triangle.WIDEST:
        return triangle.triangle(rows)
    return np.asarray(np.linalg.qr(rows, mode="r"))


def measure(curves: Stripes, form: Form) -> Moments:
    """Read the curves once."""
    size = panel_rows(curves.width, form)
    return fetch([reduce_panels(curves, size, _summarize, _merge, form)])[0]


def _summarize(panel: np.ndarray, form: Form) -> Moments:
    low, high, filled, n_infinite = extremes(panel)
    present = low <= high
    rows = np.flatnonzero((filled == present.sum()) & (filled > 0))
    zeros = np.zeros(len(present))
    survey = Survey(present, len(rows), zeros, zeros, low.min(), high.max(), n_infinite)
    if not len(rows):
        return Moments(survey, form, None)
    mean, centred = centre(panel, rows, present)
    with np.errstate(over="ignore", invalid="ignore"):  # reported from the survey
        scatter = None if form == "diagonal" else scatter_of(centred, form)
        if scatter is not None and form == "gram":
            squares = scatter.diagonal().copy()
        else:
            squares = np.einsum("ik,ik->k", centred, centred)
    return Moments(replace(survey, mean=mean, squares=squares), form, scatter)


def _merge(left: Moments, right: Moments) -> Moments:
    """A side that lacks a point which the other has holds no complete curve, and drops out.
    That is how one pass can tell a missing time step from a gap."""
    a, b = left.survey, right.survey
    present = a.present | b.present
    both = replace(
        a,
        present=present,
        n_used=0,
        lowest=min(a.lowest, b.lowest),
        highest=max(a.highest, b.highest),
        n_infinite=a.n_infinite + b.n_infinite,
    )
    sides = [s for s in (left, right) if s.survey.n_used and (s.survey.present == present).all()]
    if not sides:
        return Moments(both, left.form, None)
    if len(sides) == 1:
        only = sides[0].survey
        survey = replace(both, n_used=only.n_used, mean=only.mean, squares=only.squares)
        return replace(sides[0], survey=survey)

    n = a.n_used + b.n_used
    with np.errstate(over="ignore", invalid="ignore"):
        shift = (b.mean - a.mean) * np.sqrt(a.n_used * b.n_used / n)
        mean = a.mean + (b.mean - a.mean) * (b.n_used / n)
        survey = replace(both, n_used=n, mean=mean, squares=a.squares + b.squares + shift**2)
        if left.scatter is None or right.scatter is None:
            scatter = None
        elif left.form == "gram":
            scatter = left.scatter + right.scatter
            scatter += shift[:, None] * shift
        else:
            scatter = scatter_of(np.vstack([left.scatter, right.scatter, shift]), "triangle")
    return Moments(survey, left.form, scatter)
