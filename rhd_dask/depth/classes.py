"""Depths within classes of curves that are held in memory.

The curves of all classes share one FPCA. Each class then turns the scores to its own principal
axes, and draws its directions there. A draw favours the axes of much variance, and classes often
differ on those of little. So the allowed directions nearest to Fisher's are counted on too.
"""

from dataclasses import dataclass

import numpy as np

from rhd_dask.depth.counting import least_counts
from rhd_dask.depth.directions import Directions, choose_directions
from rhd_dask.depth.kernels.descent import nearest_allowed
from rhd_dask.depth.search import SearchSpace
from rhd_dask.engine.kernels.projection import project
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.plan import Plan, make_plan
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.tasks import compute, run_context, task
from rhd_dask.fpca.basis import Weighing, fit_basis
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import blocks_of_scores
from rhd_dask.fpca.spectrum import Truncation
from rhd_dask.options import MethodOptions


@dataclass(frozen=True, eq=False)
class PrincipalAxes:
    """A centre and orthonormal axes. Equal rows get equal coordinates, to the last bit."""

    centre: np.ndarray
    vectors: np.ndarray  # (J, p)

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        """The (n, J) coordinates of (n, p) rows."""
        columns = np.ascontiguousarray((rows - self.centre).T)
        return project(columns, np.ascontiguousarray(self.vectors)).T.copy()


def pooled_axes(curves: np.ndarray, options: MethodOptions) -> PrincipalAxes:
    """The mean and the eigenfunctions of (n, p) curves on an even grid."""
    plan = _plan(curves.shape, options.n_components or min(20, *curves.shape), 1)
    with run_context(curves.size):
        weighing, truncation = Weighing.even(curves.shape[1]), Truncation(options.n_components)
        basis, _ = fit_basis(Matrix(curves, 1, plan), weighing, truncation)
    return PrincipalAxes(basis.mean, basis.eigenfunctions)


@dataclass(frozen=True, eq=False)
class ClassSample:
    """The curves of one class, on its own axes."""

    axes: PrincipalAxes
    scores: np.ndarray
    directions: Directions

    def counts(self, scores: np.ndarray) -> np.ndarray:
        """The least halfspace counts of curves in this class, as (levels, curves)."""
        eigenvalues, accepted = self.directions.eigenvalues, self.directions.accepted
        shape = max(len(scores), len(self.scores)), len(eigenvalues)
        plan = _plan(shape, len(eigenvalues), len(self.directions.drawn))
        with run_context(self.scores.size + scores.size):
            sample, queries = (
                blocks_of_scores(each, eigenvalues, plan)
                for each in (self.scores, self.axes.coordinates(scores))
            )
            parts = zip(queries.blocks, least_counts(sample, queries, accepted, plan), strict=True)
            counts = compute([task(Block.per_row, *part, 0) for part in parts])
        return np.hstack(counts)[accepted.level_rank]


def class_samples(
    scores: np.ndarray, labels: np.ndarray, options: MethodOptions
) -> list[ClassSample]:
    """A sample for each of the labels 0, 1, ..., all of which occur."""
    members = [scores[labels == label] for label in range(labels.max() + 1)]
    centres = np.array([own.mean(axis=0) for own in members])
    # The ridge keeps the covariance of full rank in a class of fewer curves than components.
    ridge = np.diag(scores.var(axis=0) + 1e-12 * scores.var())
    covariances = [
        (own - centre).T @ (own - centre) / len(own) + ridge / len(own) ** 2
        for own, centre in zip(members, centres, strict=True)
    ]
    within = np.average(covariances, axis=0, weights=np.bincount(labels))
    samples = []
    for own, centre, covariance in zip(members, centres, covariances, strict=True):
        variances, vectors = np.linalg.eigh(covariance)
        axes = PrincipalAxes(centre, vectors.T[::-1])
        drawn = choose_directions(variances[::-1].clip(variances[-1] * 1e-15), options)
        others = centres[(centres != centre).any(axis=1)]
        fishers = axes.vectors @ np.linalg.solve(within, (others - centre).T)
        samples.append(ClassSample(axes, axes.coordinates(own), _with_nearest(drawn, fishers.T)))
    return samples


def _with_nearest(directions: Directions, wanted: np.ndarray) -> Directions:
    """Add each level's allowed directions nearest to ``wanted``. The level 1 allows them all."""
    eigenvalues, levels = directions.eigenvalues, directions.quantile_levels
    lambdas, scale = np.where(levels < 1, directions.regularization, np.inf), np.sqrt(eigenvalues)
    vectors = [directions.drawn]
    for lambda_ in lambdas:
        space = SearchSpace(np.zeros(len(scale)), scale, eigenvalues, lambda_)
        nearest = space.unscaled(nearest_allowed(wanted * scale, space.costs))
        vectors += [nearest, -nearest]
    return Directions(np.vstack(vectors), eigenvalues, lambdas, levels)


def _plan(shape: tuple[int, int], n_components: int, n_directions: int) -> Plan:
    return make_plan(shape, n_components, n_directions, 0, Resources.available())
