"""Where a curve departs from the bulk rule's models, and what they expected there.

The ordinary curves are taken as their fold's components plus a residual whose neighbouring points
are correlated. A local fault is a shift of one box. What was expected in the box follows from the
rest of the curve, so the fault does not bend its own baseline.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rhd_dask.detect.coarse import CoarseGrid, View
from rhd_dask.detect.extent import Shifts, best_box, box_around
from rhd_dask.detect.fold_models import FoldModels
from rhd_dask.detect.folds import Timeline
from rhd_dask.detect.held_out import HeldOut
from rhd_dask.detect.measuring import local_statistic, texture_values
from rhd_dask.detect.windows import Windows
from rhd_dask.fpca.basis import Basis

_FAULT_POINTS = 150  # in real daily SST, no box of a sound map weighs as much as so many points


class HeldOutFit(NamedTuple):
    """One curve beside its fold's models. Arrays are (p,), with NaN at a point of weight 0."""

    residual: np.ndarray  # what the components leave, in the data's units
    expected: np.ndarray  # the curve less that; or, with a fault, what the rest of it suggests
    points: np.ndarray  # bool: those of the variable that was judged, or all
    fault: np.ndarray | None  # bool: the points of a local fault, if it has one
    texture: str  # how its texture differs from its neighbours'; empty where there is no model


@dataclass(frozen=True, eq=False)
class Locator:
    """Compares the curves of one result with their models."""

    held_out: HeldOut
    basis: Basis
    timeline: Timeline | None
    _precisions: dict[tuple[int, int], "_Precision"] = field(default_factory=dict)

    @cached_property
    def _grid(self) -> CoarseGrid:
        return self.held_out.grid(self.basis)

    @cached_property
    def _views(self) -> list[tuple[View, Windows, FoldModels]]:
        views = self._grid.whole, *self._grid.variables
        models = self.held_out.models, *self.held_out.variables
        return [(v, Windows.of(v), m) for v, m in zip(views, models, strict=False)]

    def fit(
        self, curve: np.ndarray, row: int, first_score: float, view: int, local_limit: float
    ) -> HeldOutFit:
        """Compare the (p,) curve in that row with a view: 0 is the whole, and 1 the first variable.

        It has a local fault if its worst window is beyond ``local_limit``, or if one box holds most
        of its squared distance from the model, or as much as ``_FAULT_POINTS`` average points do.
        """
        terms, rows, (to_plain, _) = self._grid.terms, np.array([row]), self._grid.plain
        of_rows = self.held_out.folds.on(self.timeline)
        fold, gain = int(of_rows.folds(rows, np.array([first_score]))[0]), of_rows.gains(rows)
        used = terms.columns >= 0
        coarse = np.bincount(terms.columns[used], ((curve - terms.centres) * terms.gains)[used])
        own, windows, models = self._views[view]
        values = coarse[own.columns] * gain
        departure = self.held_out.models.residuals(coarse[None] * gain, fold)[0]
        departure[own.columns] = residual = models.residuals(values[None], fold)[0]
        departure *= to_plain
        left = np.where(used, departure[terms.columns] / gain, np.nan)

        if (view, fold) not in self._precisions:
            precision = _Precision(own, windows, models, fold, to_plain[own.columns])
            self._precisions[view, fold] = precision
        heights = np.abs(windows.sums(residual[None])[:, 0]) / models.scales[fold]
        pointwise = np.sqrt(np.mean(heights[: len(values)] ** 2))
        is_local = bool(local_statistic(heights.max(), pointwise) > local_limit)
        centred = (values - models.mean[fold]) * to_plain[own.columns]
        precision, fault = self._precisions[view, fold], None
        inside, share = precision.worst_box(centred, windows.points(int(heights.argmax())))
        is_local |= share > min(0.5, _FAULT_POINTS / len(values))
        if is_local and (found := precision.departure(centred, inside)) is not None:
            departure[own.columns], fault = found, np.isin(terms.columns, own.columns[inside])

        expected = np.where(used, curve - departure[terms.columns] / gain, np.nan)
        texture, place = "", view - bool(self.held_out.variables)
        if self.held_out.textures and place >= 0:
            model = self.held_out.textures[place]
            in_panel = coarse[None], np.zeros(1, int), gain, texture_values(self._grid, own)
            texture = model.words(model.features.of(*in_panel)[0], fold, self.held_out.step)
        return HeldOutFit(left, expected, np.isin(terms.columns, own.columns), fault, texture)


class _Precision:
    """The inverse covariance of one fold's model, in the data's units: ``sparse - low.T @ low``."""

    def __init__(
        self, view: View, windows: Windows, models: FoldModels, fold: int, to_plain: np.ndarray
    ) -> None:
        from scipy import sparse

        self.view, n = view, len(view.columns)
        per_scale = 1 / (models.scales[fold, :n] * to_plain)
        correlation = _neighbours_correlation(windows, models.scales[fold])
        # The precision of a first-order autoregression, along each axis.
        self.weights = per_scale**2 * (1 - correlation) / (1 + correlation)
        self.sparse, self.edges = sparse.diags_array(self.weights).tocsc(), {}
        for axis in view.axes:
            following = np.roll(view.numbers, -1, axis)
            np.moveaxis(following, axis, 0)[-1] = -1
            linked = (view.numbers >= 0) & (following >= 0)
            one, other = view.numbers[linked], following[linked]
            weights = per_scale[one] * per_scale[other] * correlation / (1 - correlation**2)
            self.edges[axis] = np.zeros(linked.shape)
            self.edges[axis][linked] = weights
            places = np.r_[one, other, one, other], np.r_[one, other, other, one]
            values = np.r_[weights, weights, -weights, -weights]
            self.sparse += sparse.csc_array((values, places), (n, n))
        tested = slice(models.tested)
        self.factors = models.components[fold, tested] * models.deviations[fold, tested, None]
        self.factors *= to_plain
        pulled = (self.sparse @ self.factors.T).T
        values, vectors = np.linalg.eigh(pulled @ self.factors.T)
        self.whitening = (vectors / np.sqrt(1 + values.clip(0))).T  # by Woodbury's identity
        self.low = self.whitening @ pulled

    def times(self, centred: np.ndarray) -> np.ndarray:
        return self.sparse @ centred - self.low @ centred @ self.low

    def worst_box(self, centred: np.ndarray, window: np.ndarray) -> tuple[np.ndarray, float]:
        """The points of the box that explains the most, and its share of the squared distance.

        The search starts from the points of a window, and from the four that surprise the most.
        """
        numbers, pull = self.view.numbers, self.times(centred)
        sharpest = np.argsort(-(pull**2) / self.sparse.diagonal())[:4]
        is_line = max(numbers.shape) == numbers.size  # every box is tried, from any start
        starts = [window] if is_line else [window, *sharpest[:, None]]
        on_grid = [
            np.where(numbers >= 0, array[..., numbers], 0)
            for array in (pull, self.weights, self.low)
        ]
        shifts = Shifts(on_grid[0], on_grid[1], self.edges, on_grid[2])
        boxes = [box_around(np.isin(numbers, start)) for start in starts]
        box, explained = best_box(shifts, self.view.axes, boxes)
        inside = numbers[box].ravel()
        return inside[inside >= 0], explained / max(pull @ centred, 1e-300)

    def departure(self, centred: np.ndarray, inside: np.ndarray) -> np.ndarray | None:
        """The curve less what the points outside a box lead one to expect, in it and elsewhere.

        None if the box is no local fault: it holds most of the curve, or departs both ways, or the
        rest leads to a curve that is stranger still, as where smooth curves are extrapolated.
        """
        from scipy.sparse.linalg import splu

        if 2 * len(inside) > len(centred):
            return None
        solve, low = splu(self.sparse[inside][:, inside].tocsc()).solve, self.low[:, inside]
        plain, through_low = solve(self.times(centred)[inside]), solve(low.T.copy())
        coupling = np.eye(len(low)) - low @ through_low
        shift = plain + through_low @ np.linalg.lstsq(coupling, low @ plain, 1e-12)[0]
        mended = centred.copy()
        mended[inside] -= shift
        before, after = np.array([centred, mended]) @ self.low.T @ self.whitening  # in deviations
        is_stranger = after @ after > max(before @ before, 4 * len(after))
        if is_stranger or shift.mean() ** 2 < shift.var():
            return None
        departure = centred - after @ self.factors
        departure[inside] = shift
        return departure


def _neighbours_correlation(windows: Windows, scales: np.ndarray) -> float:
    """From the usual size of a point less the mean of its two neighbours, beside its own.

    In an autoregression of correlation r, their variances are as ``(3 - r) (1 - r) / 2`` to 1.
    """
    bends = np.flatnonzero(windows.signs < 0)
    if not len(bends):
        return 0.0
    ratio = np.median(scales[windows.n_points + bends] / scales[windows.parts[bends, 0]]) ** 2
    return float(np.clip(2 - np.sqrt(1 + 2 * ratio), 0, 0.99))
