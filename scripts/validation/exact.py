"""The least halfspace count over all allowed directions, for two or three components.

The count is constant on the cells of an arrangement of great circles, cut by the cone's boundary.
Every corner of a cell is tried. The scores must be in general position.
"""

import numpy as np


def exact_counts(
    sample: np.ndarray, queries: np.ndarray, eigenvalues: np.ndarray, regularization: float
) -> np.ndarray:
    """For each of (k, J) queries, among (n, J) scores."""
    costs = 1 / eigenvalues / min(regularization, 1e100) ** 2 - 1
    corners = _corners_in_two if len(costs) == 2 else _corners_in_three
    counts = []
    for query in queries:
        offsets = (sample - query)[(sample != query).any(axis=1)]
        offsets /= np.linalg.norm(offsets, axis=1, keepdims=True)
        directions = np.vstack([np.eye(len(costs))[:1], corners(offsets, costs)])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        projections = directions[directions**2 @ costs <= 1e-12] @ offsets.T
        # A small turn takes the points that lie on the hyperplane out of the halfspace.
        beyond = min((side > 1e-12).sum(axis=1).min() for side in (projections, -projections))
        counts.append(beyond + len(sample) - len(offsets))
    return np.array(counts)


def _corners_in_two(offsets: np.ndarray, costs: np.ndarray) -> np.ndarray:
    return np.vstack([offsets[:, ::-1] * [1, -1], _roots(np.diag(costs)[None], np.eye(2)[None])])


def _corners_in_three(offsets: np.ndarray, costs: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(len(offsets), 1)
    planes = np.linalg.svd(offsets[:, None])[2][:, 1:]
    forms = planes * costs @ planes.transpose(0, 2, 1)
    return np.vstack([np.cross(offsets[first], offsets[second]), _roots(forms, planes)])


def _roots(forms: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """The directions, in (k, 2, J) planes, on which their (k, 2, 2) quadratic forms are 0."""
    values, vectors = np.linalg.eigh(forms)
    crosses = (values[:, 0] < 0) & (values[:, 1] > 0)
    axes = (vectors.transpose(0, 2, 1) @ planes * np.abs(values[:, ::-1, None]) ** 0.5)[crosses]
    return np.vstack([axes[:, 0] + axes[:, 1], axes[:, 0] - axes[:, 1]])
