"""The search for each query's own direction, among some of the sample's curves.

No seed enters it, and a query's direction does not depend on the other queries. A descent magnifies
the last bits of its input, and those of the scores depend on the chunks. So it is given rounded
values.
"""

import math
from dataclasses import dataclass

import numpy as np

from rhd_dask.depth.directions import rkhs_norms
from rhd_dask.depth.kernels.descent import Schedule, cone_costs, descend, nearest_allowed
from rhd_dask.depth.kernels.subdivision import subdivide
from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.projection import project
from rhd_dask.engine.kernels.vectors import in_groups, padded

_EXACT_COMPONENTS = (2, 3)
_SCHEDULE = Schedule(np.geomspace(0.5, 0.01, 48), np.geomspace(1, 0.02, 48), 0.7)
_N_PROBES = 64
_PROBE_QUANTILES = 2048
_FARTHEST = 1e15  # scales from the centre; sums of such values stay within float32
_GRAIN = 2.0**-16


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """Scores measured from a robust centre in robust scales, and the allowed directions there."""

    centre: np.ndarray
    scale: np.ndarray
    eigenvalues: np.ndarray
    regularization: float

    @classmethod
    def of(cls, scores: np.ndarray, eigenvalues: np.ndarray, lambda_: float) -> "SearchSpace":
        """The space for a sample of which ``scores`` are a random part."""
        centre = np.median(scores, axis=0)
        deviation = np.quantile(np.abs(scores - centre), 0.8, axis=0) / 1.28
        scale = np.where(deviation > 0, deviation, np.sqrt(eigenvalues))
        return cls(centre, scale, eigenvalues, lambda_)

    @property
    def costs(self) -> np.ndarray:
        """The cone's costs, rounded up so that the cone can only narrow."""
        fraction, exponent = np.frexp(cone_costs(self.eigenvalues, self.scale, self.regularization))
        return np.ldexp(np.ceil(fraction * 2**22) / 2**22, exponent)

    def scaled(self, scores: np.ndarray) -> np.ndarray:
        """Scores in this space."""
        return ((scores - self.centre) / self.scale).clip(-_FARTHEST, _FARTHEST)

    def unscaled(self, directions: np.ndarray) -> np.ndarray:
        """Unit directions of the scores. The first axis replaces any that lambda does not allow."""
        vectors = directions / self.scale
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        refused = ~(rkhs_norms(vectors, self.eigenvalues) <= self.regularization)
        vectors[refused] = 0
        vectors[refused, 0] = np.copysign(1, directions[refused, 0])
        return vectors


@dataclass(frozen=True, eq=False)
class Search:
    """The curves that a search counts, and some allowed directions to start from."""

    space: SearchSpace
    points: np.ndarray  # (n, J) scaled
    is_whole: bool  # they are all the sample's curves
    probes: np.ndarray  # (probes, J)
    quantiles: np.ndarray  # (probes, k) of the points' projections on them

    @classmethod
    def of(cls, space: SearchSpace, scores: np.ndarray, is_whole: bool) -> "Search":
        """The search among (n, J) scores. Their order decides the last bits of its sums."""
        points = space.scaled(scores)
        drawn = np.random.default_rng(0).normal(size=(_N_PROBES, len(space.scale)))
        probes = nearest_allowed(np.vstack([drawn, -drawn]), space.costs)
        some = _rounded(points[:: math.ceil(len(points) / _PROBE_QUANTILES)])
        return cls(space, points, is_whole, probes, np.sort(_project(some, probes)))

    def directions(self, scores: np.ndarray) -> np.ndarray:
        """An allowed direction for each of (k, J) queries, on which few curves lie beyond it.

        One descent starts straight away from the centre, and one from the best probe.
        """
        queries, costs = self.space.scaled(scores), self.space.costs
        rounded = _rounded(queries)
        groups = in_groups(padded(_rounded(self.points).astype(np.float32), np.nan), LANES)
        starts = rounded, self._best_probes(rounded)
        found = [descend(groups, rounded, start, costs, _SCHEDULE) for start in starts]
        directions, counts = map(np.array, zip(*found, strict=True))
        best = directions[counts.argmin(axis=0), np.arange(len(queries))]
        if self.is_whole and len(costs) in _EXACT_COMPONENTS:
            best = subdivide(self.points, queries, costs, best)
        return self.space.unscaled(best)

    def _best_probes(self, queries: np.ndarray) -> np.ndarray:
        pairs = zip(self.quantiles, _project(queries, self.probes), strict=True)
        below = [quantiles.searchsorted(projections) for quantiles, projections in pairs]
        return self.probes[np.argmax(below, axis=0)]


def _rounded(scaled: np.ndarray) -> np.ndarray:
    return (np.rint(scaled / _GRAIN) * _GRAIN).astype(np.float32).astype(float, order="C")


def _project(points: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return project(np.ascontiguousarray(points.T), directions)
