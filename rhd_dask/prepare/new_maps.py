"""Filling the gaps of a new map so that they add nothing to the evidence against it.

The components are fitted to the points that the map has. What they leave is carried into the gaps
as smoothly as it runs elsewhere, since an edge there would look like a local fault.
"""

import json
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.curves import VARIABLE, Coverage, Curves
from rhd_dask.curves.labels import curve_keys
from rhd_dask.engine.storing import Saved
from rhd_dask.engine.tasks import as_array, chunks_of, literal, persist, task
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.prepare.step import Step
from rhd_dask.results.accessors import along_dims, as_stored, curve_dims, preparation_of

MOST_MISSING = 0.25
_ROUNDS, _ITERATIONS = 3, 200
_TASK_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class FillMaps(Step):
    """Count the points that new maps lack, and fill the gaps of those that lack few enough.

    The sample's own maps, and curves that are no maps, pass as they are.
    """

    fills: bool  # if not, it only counts
    most_missing: float = MOST_MISSING  # the greatest share of its points that a map may lack
    rounds: int = _ROUNDS
    iterations: int = _ITERATIONS
    sample: xr.Dataset | None = None  # the result, if it is one of maps

    @property
    def is_of_maps(self) -> bool:
        return self.sample is not None

    def apply(self, curves: Curves) -> Curves:
        if self.sample is None:
            return curves
        coverage = _coverage(self.sample, curves)
        curves = curves.with_provenance(coverage=coverage)
        return self._filled(self.sample, curves, coverage.missing) if self.fills else curves

    def _filled(self, sample: xr.Dataset, curves: Curves, missing: np.ndarray) -> Curves:
        basis = Basis.load(as_stored(sample))
        few = (missing > 0) & (missing <= self.most_missing * (basis.weights > 0).sum())
        rows = np.flatnonzero(few & ~_left_out_of(sample, curves))
        if not len(rows):
            return curves
        shape = curves.data.shape[len(curves.dims) :]
        axes = [k for k, dim in enumerate(along_dims(sample)) if dim != VARIABLE]
        filler = GapFiller(basis, shape, axes, self.rounds, self.iterations)
        maps = curves.data.data.astype(float).reshape(-1, *shape)
        if isinstance(maps, da.Array):
            per_task = max(_TASK_VALUES // len(basis.mean), 1)
            gappy, shared = maps[rows].rechunk((per_task, *shape), method="tasks"), literal(filler)
            parts = persist([task(GapFiller.fill, shared, chunk) for chunk in chunks_of(gappy)])
            filled = as_array(parts, gappy.chunks, float)
            maps = maps.copy()  # of float64 maps in one dimension, it is still the input's array
            maps[rows] = filled.rechunk((filled.chunks[0], *maps.chunks[1:]), method="tasks")
        else:
            maps[rows] = filler.fill(maps[rows])
        data = curves.data.copy(deep=False, data=maps.reshape(curves.data.shape))
        return replace(curves.with_data(data), unfilled=curves).with_attrs(n_filled=len(rows))

    def save(self) -> Saved:
        constants = {name: getattr(self, name) for name in ("most_missing", "rounds", "iterations")}
        return Saved({}, {"map_filling": json.dumps(constants)})

    def load(self, result: xr.Dataset) -> Self:
        constants = json.loads(result.attrs["map_filling"])
        return replace(self, **constants, sample=result if holds_maps(result) else None)


def holds_maps(sample: xr.Dataset) -> bool:
    """Whether the curves of a result are fields in space."""
    if sample.attrs["runs_along_time"] or preparation_of(sample).fold:
        return False
    return is_map(sample["mean_curve"], Axes.of(sample["mean_curve"]))


def is_map(grid: xr.DataArray, axes: Axes) -> bool:
    """Whether the points of a curve that does not run along time are a field in space."""
    return axes.positions(grid) is not None or len({*grid.dims} - {VARIABLE}) > 1


def _coverage(sample: xr.Dataset, curves: Curves) -> Coverage:
    """Read new maps once, and count."""
    used = sample["weights"].variable.transpose(*curves.along).values > 0
    points = tuple(range(len(curves.dims), curves.data.ndim))
    # Anomalies are missing on land whatever the input holds; and a given weight of 0 is no land.
    raw = (curves.unadjusted or curves).data.data
    land = ~used & (sample.attrs["weights"] == "default")
    counts = (~np.isfinite(curves.data.data) & used, np.isfinite(raw) & land)
    return Coverage(*dask.compute(*(found.sum(points, dtype=np.int32) for found in counts)))


def _left_out_of(sample: xr.Dataset, curves: Curves) -> np.ndarray:
    """Which maps the sample has left out for their gaps. Scored again, they keep that verdict."""
    dims = curve_dims(sample)
    labelled = {*dims} == {*curves.dims} and all(dim in sample.coords for dim in dims)
    if not (labelled and sample.attrs["n_has_gaps"]):
        return np.array(False)
    left_out = curve_keys(sample, dims)[sample["status"].values == Status.HAS_GAPS]
    return np.isin(curve_keys(curves.data, curves.dims), left_out)


class GapFiller(NamedTuple):
    """A basis, and how its points lie."""

    basis: Basis
    shape: tuple[int, ...]
    axes: list[int]  # those along which points have neighbours
    rounds: int  # of filling, and fitting the scores again
    iterations: int  # the most that LSQR takes in a round

    def fill(self, curves: np.ndarray) -> np.ndarray:
        """A float64 copy of (k, ...) curves, with a value at every point that has weight."""
        filled = curves.astype(float).reshape(len(curves), -1)
        for curve in filled:
            self._fill_one(curve)
        return filled.reshape(curves.shape)

    def _fill_one(self, curve: np.ndarray) -> None:
        basis, used = self.basis, self.basis.weights > 0
        known = used & np.isfinite(curve)
        gaps, functions = used & ~known, np.where(used, basis.eigenfunctions, 0)
        centred = np.where(known, curve - basis.mean, 0)
        loadings = functions * (basis.weights * known)
        # The ridge holds back a weak component that lies mostly in the gaps.
        ridge = gaps.sum() / used.sum() * basis.eigenvalues[-1] / basis.eigenvalues
        scores = np.linalg.solve(loadings @ functions.T + np.diag(ridge), loadings @ centred)
        triples = self._triples(used)
        for _ in range(self.rounds):  # what is filled in moves the scores a little
            fit = scores @ functions
            rest = np.where(known, (centred - fit) * basis.scales, 0)
            carried = _carry_into_gaps(rest, known, gaps, triples, self.iterations)
            centred[gaps] = fit[gaps] + carried / basis.scales[gaps]
            scores = functions @ (basis.weights * centred)
        curve[gaps] = (basis.mean + centred)[gaps]

    def _triples(self, used: np.ndarray) -> np.ndarray:
        """(k, 3): every run of three used points along an axis."""
        points = np.arange(len(used), dtype=np.int32).reshape(self.shape)
        runs = [np.empty((0, 3), np.int32)] + [
            np.lib.stride_tricks.sliding_window_view(points, 3, axis).reshape(-1, 3)
            for axis in self.axes
            if self.shape[axis] >= 3
        ]
        return np.concatenate([run[used[run].all(axis=1)] for run in runs])


def _carry_into_gaps(
    rest: np.ndarray, known: np.ndarray, gaps: np.ndarray, triples: np.ndarray, iterations: int
) -> np.ndarray:
    """The values in the gaps that keep both themselves and the second differences least.

    Each is measured against its usual size where the map is ``known``, and the differences count
    double. ``rest`` is 0 elsewhere.
    """
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    stencil = np.array([1.0, -2, 1])
    bends, whole = rest[triples] @ stencil, known[triples].all(axis=1)
    size = np.median(np.abs(rest[known]))
    if whole.all() or not whole.any() or not size:
        return np.zeros(gaps.sum())
    row, place = np.nonzero(gaps[triples[~whole]])
    column = (np.cumsum(gaps) - 1)[triples[~whole][row, place]]
    matrix = sparse.csr_array((stencil[place], (row, column)), ((~whole).sum(), gaps.sum()))
    damping = np.median(np.abs(bends[whole])) / size / 2
    return size * lsqr(matrix, -bends[~whole] / size, damping, iter_lim=iterations)[0]
