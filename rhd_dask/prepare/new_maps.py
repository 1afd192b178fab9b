"""Filling the gaps of a new map so that they add nothing to the evidence against it.

The components are fitted to the points that the map has. What they leave is carried into the gaps
as smoothly as it runs elsewhere, since an edge there would look like a local fault.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.fpca.basis import Basis

MOST_MISSING = 0.25
"""The greatest share of its points that a map may lack and still be judged."""

_ROUNDS, _ITERATIONS = 3, 200


class GapFiller(NamedTuple):
    """A basis, and how its points lie."""

    basis: Basis
    shape: tuple[int, ...]
    axes: list[int]  # those along which points have neighbours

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
        for _ in range(_ROUNDS):  # what is filled in moves the scores a little
            fit = scores @ functions
            rest = np.where(known, (centred - fit) * basis.scales, 0)
            carried = _carry_into_gaps(rest, known, gaps, triples)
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
    rest: np.ndarray, known: np.ndarray, gaps: np.ndarray, triples: np.ndarray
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
    return size * lsqr(matrix, -bends[~whole] / size, damping, iter_lim=_ITERATIONS)[0]
