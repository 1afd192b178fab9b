"""The method as the paper states it, in plain NumPy, with all pairs compared."""

import numpy as np


def project(scores, directions):
    """(n, M). Summed term by term: BLAS would give equal rows unequal last bits."""
    return sum(scores[:, [j]] * directions[:, j] for j in range(scores.shape[1]))


def counts(sample, queries, directions):
    """(queries, M) numbers of sample curves in each halfspace."""
    ours, theirs = project(sample, directions), project(queries, directions)
    if len(ours) * len(theirs) <= 10**6:
        return np.stack([(ours >= row).sum(axis=0) for row in theirs])
    pairs = zip(np.sort(ours.T), theirs.T, strict=True)
    return np.stack([len(ours) - own.searchsorted(other) for own, other in pairs], axis=1)


def ranks(values, select_cells=None):
    select_cells = values if select_cells is None else select_cells
    return 1 + (select_cells[None, :] < values[:, None]).sum(axis=1)


def order_keys(result, curves, level=0):
    """For each of the scored ``curves``: its depth, and its negated distance from the median."""
    scores = result.scores.values.reshape(result.sizes["component"], -1)
    weights = 1 / (result.eigenvalue.values + (1 / result.regularization.values[level]) ** 2)
    own = curves.scores.values.reshape(len(scores), -1)
    terms = (own - np.nanmedian(scores, axis=1)[:, None]) ** 2 * weights[:, None]
    return list(zip(curves.depth.values[level].ravel(), -sum(terms), strict=True))


def order(result, level=0):
    keys = order_keys(result, result, level)
    used = sorted((key, row) for row, key in enumerate(keys) if not np.isnan(key[0]))
    places = np.zeros(len(keys), int)
    places[[row for _, row in used]] = range(1, len(used) + 1)
    return places


def order_of_new(result, scored, level=0):
    old, new = (order_keys(result, each, level) for each in (result, scored))
    return [0 if np.isnan(key[0]) else 1 + sum(other < key for other in old) for key in new]


def paper_flags(scores, directions, factor):
    table = counts(scores, scores, directions)
    candidate = table.min(axis=1) == table.min()
    values = project(scores, directions)[:, (table == table.min()).any(axis=0)]
    first, third = np.quantile(values, [0.25, 0.75], axis=0, method="hazen")
    reach = factor * (third - first)
    return candidate & ((values < first - reach) | (values > third + reach)).any(axis=1)


def fpca(curves, weights):
    """Eigenvalues and eigenfunctions (as rows), signs left open."""
    centred = (curves - curves.mean(axis=0)) * np.sqrt(weights)
    _, singular, rows = np.linalg.svd(centred, full_matrices=False)
    return singular**2 / (len(curves) - 1), rows / np.sqrt(weights)


def accepted(result, level=0):
    directions = result.directions.values
    norms = np.sqrt((directions**2 / result.eigenvalue.values).sum(axis=1))
    return directions[norms <= result.regularization.values[level]]
