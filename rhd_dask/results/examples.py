"""Which of a result's curves its examples are.

``example_index`` holds flat positions, which a sort or a slice outdates. So an example is known by
its values: they must give the scores that stand at its position.
"""

import numpy as np
import xarray as xr

from rhd_dask.errors import InputError
from rhd_dask.results.accessors import flat_values
from rhd_dask.results.arrangement import in_declared_order
from rhd_dask.results.schema import COMPONENT, EXAMPLE, LEVEL
from rhd_dask.results.selection import pick, require_whole

_TOLERANCE = 1e-8  # of a curve's distance from the mean


def with_examples_found(result: xr.Dataset) -> xr.Dataset:
    """The result in its declared order, with the examples that are still among its curves.

    They have their present positions. The flagged come first, and the most outlying first.
    """
    result = in_declared_order(result)
    rows = result["example_index"].values
    if not has_all_points(result):
        return _with_order_checked(result)
    scores, norms = projected(result, flat_values(result, "example_curve"))
    margins = _TOLERANCE * norms
    in_place = (rows < result["status"].size).all() and (
        np.abs(_scores_at(result, rows) - scores).max(axis=1, initial=0) <= margins
    ).all()
    if not in_place:
        rows = _search(result, scores, margins)
        moved = result["example_index"].variable.copy(data=rows)
        result = result.assign(example_index=moved).isel({EXAMPLE: np.flatnonzero(rows >= 0)})
    order = _order(result)
    return result.isel({EXAMPLE: order}) if (np.diff(order) < 0).any() else result


def projected(result: xr.Dataset, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (k, J) scores of (k, p) prepared curves, and their distances from the mean."""
    weights = flat_values(result, "weights")
    used = weights > 0
    centred = curves[:, used] - flat_values(result, "mean_curve")[used]
    functions = flat_values(result, "eigenfunction")  # one at a time: the basis may be large
    scores = np.column_stack([centred @ (function * weights)[used] for function in functions])
    return scores, np.sqrt(np.einsum("kp,kp,p->k", centred, centred, weights[used]))


def is_curve_at(result: xr.Dataset, row: int, values: np.ndarray) -> bool:
    """Whether (p,) values give the scores and the residual of that row, but for float32's error."""
    (scores,), (norm,) = projected(result, values[None])
    own = pick(result[["scores", "residual", "status"]], np.array([row]))
    size = np.sqrt(np.nansum(flat_values(result, "weights") * values**2))
    stored = own["scores"].values.ravel()
    stored_norm = np.sqrt(stored @ stored + own["residual"].values[0] ** 2)
    error = max(np.abs(scores - stored).max(), abs(norm - stored_norm))
    return bool(error <= 1e-5 * stored_norm + 2e-7 * size)


def has_all_points(result: xr.Dataset) -> bool:
    """Whether the result has not been cut along its points."""
    weights, functions = (flat_values(result, name) for name in ("weights", "eigenfunction"))
    norms = [np.nansum(weights * function**2) for function in functions]  # the basis may be large
    return bool(np.allclose(norms, 1, rtol=0, atol=1e-9))


def _with_order_checked(result: xr.Dataset) -> xr.Dataset:
    """Scores need whole curves, so check the stored positions by the examples' order instead."""
    if (np.diff(_order(require_whole(result))) < 0).any():
        raise InputError(
            "The result has been cut along its points, and sorted or cut otherwise too, so its "
            "examples cannot be told. Pass it with all its points."
        )
    return result


def _scores_at(result: xr.Dataset, rows: np.ndarray) -> np.ndarray:
    picked = pick(result[["scores", "status"]], rows)
    return picked["scores"].transpose("picked", COMPONENT).values


def _search(result: xr.Dataset, scores: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """A row of its own for each example, or -1. Equal curves may take each other's."""
    first = result["scores"].variable[0].values.ravel()
    order = np.argsort(first)
    starts, stops = (
        first[order].searchsorted(scores[:, 0] + s * margins, "right") for s in (-1, 1)
    )
    starts = np.minimum(starts, first[order].searchsorted(scores[:, 0]))
    near = [order[a : min(b, a + 10 * len(scores))] for a, b in zip(starts, stops, strict=True)]
    candidates = np.unique(np.concatenate([[], *near])).astype(np.int64)
    theirs, rows = _scores_at(result, candidates), np.full(len(scores), -1)
    for k, (own, margin) in enumerate(zip(scores, margins, strict=True)):
        errors = np.abs(theirs - own).max(axis=1)
        if (errors <= margin).any():
            rows[k], theirs[errors.argmin()] = candidates[errors.argmin()], np.inf
    return rows


def _order(result: xr.Dataset) -> np.ndarray:
    names = ["outlyingness", "outlier", "status"]
    own = pick(result[names], result["example_index"].values).compute()
    is_random = result["example_is_random"].values
    unflagged, outlyingness = ~own["outlier"].any(LEVEL), own["outlyingness"].max(LEVEL)
    return np.lexsort(
        (*(np.where(is_random, 0, key) for key in (-outlyingness, unflagged)), is_random)
    )
