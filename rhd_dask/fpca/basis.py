"""The mean and the leading eigenfunctions of the curves."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.errors import DataWarning, InputError
from rhd_dask.fpca.fill_values import warn_of_fill_values
from rhd_dask.fpca.moments import DataSummary
from rhd_dask.fpca.spectrum import Truncation
from rhd_dask.fpca.tall import Tall
from rhd_dask.fpca.wide import SUMMED_POINTS, Wide

FEWEST_CURVES = 3
_SMALLEST_SPREAD, _LARGEST_VALUE = 1e-140, 1e140  # their squares leave room within float64


class Weighing(NamedTuple):
    """How the points get their weights."""

    given: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    """From which points are present (p,) and their variances (p,) to weights and scales (p,). The
    scales make points of different units comparable; the weights include their squares."""

    expected: Callable[[], np.ndarray | None]
    """The weights up to a factor, as far as they can be told before the curves are read."""

    @classmethod
    def even(cls, n_points: int) -> "Weighing":
        ones = np.ones(n_points)
        return cls(lambda *_: (ones, ones), lambda: ones)


class TooFewCurves(InputError):
    """Fewer than 3 complete curves. The caller, which has the labels, adds the remedy."""


class NoVariation(InputError):
    """The curves are all equal, or are no curves, so they have no order."""


@dataclass(frozen=True, eq=False)
class Basis:
    """The mean, the leading eigenpairs, and the weights of the inner product.

    At a point that no curve has, the weight is 0 and the mean and eigenfunctions are NaN.
    """

    weights: np.ndarray  # (p,)
    scales: np.ndarray  # (p,)
    mean: np.ndarray  # (p,)
    eigenvalues: np.ndarray  # (J,)
    eigenfunctions: np.ndarray  # (J, p)
    total_variance: float
    n_used: int
    solver: str
    summed_points: int = 0
    """Scores are sums over panels of this many points, added along a fixed tree; or, with 0, one
    running sum. That fixes their last bits, so a result keeps it for the curves that it scores."""

    def save(self) -> Saved:
        variables = {
            "eigenvalue": self.eigenvalues,
            "explained_variance_ratio": self.eigenvalues / self.total_variance,
            "eigenfunction": self.eigenfunctions,
            "mean_curve": self.mean,
            "weights": self.weights,
            "point_scale": self.scales,
        }
        attrs = {
            "n_components": len(self.eigenvalues),
            "solver": self.solver,
            "summed_points": self.summed_points,
            "total_variance": self.total_variance,
            "n_sample": self.n_used,
        }
        return Saved(variables, attrs)

    @classmethod
    def load(cls, stored: Stored) -> "Basis":
        return cls(
            weights=stored.read("weights"),
            scales=stored.read("point_scale"),
            mean=stored.read("mean_curve"),
            eigenvalues=stored.read("eigenvalue"),
            eigenfunctions=stored.read("eigenfunction"),
            total_variance=stored.attrs["total_variance"],
            n_used=int(stored.attrs["n_sample"]),
            solver=stored.attrs["solver"],
            summed_points=int(stored.attrs["summed_points"]),
        )


def fit_basis(
    matrix: Matrix, weighing: Weighing, truncation: Truncation
) -> tuple[Basis, np.ndarray | None]:
    """FPCA of the complete curves, with divisor n - 1.

    Stripes of points give the curves' ``score_sums`` on the way; stripes of curves give None.
    """
    svd = Wide(matrix, weighing.expected) if matrix.plan.transposed else Tall(matrix)
    summary = svd.summary
    _check(summary)
    present, n = summary.present, summary.n_used
    weights, scales = weighing.given(present, summary.squares / (n - 1))
    weights = np.where(present, weights, 0)
    with np.errstate(over="ignore"):
        total = float(weights @ summary.squares)
    _check_variance(total / (n - 1))
    root = np.sqrt(weights[present])
    singular, vectors, solver = svd.spectrum(root, total, truncation)

    # Rounding in the data grows with its size before centring; in the SVD, with its shape.
    offset = np.sqrt(n * (weights @ summary.mean**2))
    growth = min(n, len(root)) + 8 * np.sqrt(max(n, len(root)))
    noise = np.finfo(float).eps * (growth * singular[0] + 4 * offset)
    kept = truncation.choose(singular[: n - 1], total, noise)
    functions, sums = svd.eigenfunctions(singular[:kept], vectors[:, :kept], weights, scales)
    functions[:, ~present] = np.nan
    for j, function in enumerate(functions):  # make the first of its highest peaks positive
        size = np.abs(function) * scales
        if function[np.argmax(size >= np.nanmax(size) * (1 - 1e-9))] < 0:
            function *= -1
            if sums is not None:
                sums[j] *= -1
    mean = np.where(present, summary.mean, np.nan)
    eigenvalues = singular[:kept] ** 2 / (n - 1)
    _check_variance(eigenvalues[-1])
    summed = SUMMED_POINTS if matrix.plan.transposed else 0
    variance = total / (n - 1)
    return Basis(weights, scales, mean, eigenvalues, functions, variance, n, solver, summed), sums


def _check(summary: DataSummary) -> None:
    """Refuse data that has no FPCA, and warn of values that look like undeclared fills."""
    if summary.n_used < FEWEST_CURVES:
        raise TooFewCurves(
            f"Too few curves: {summary.n_used} without missing values, and at least "
            f"{FEWEST_CURVES} are needed."
        )
    if summary.present.sum() < 2:
        raise NoVariation("The curves have values at one point only; a curve needs at least two.")
    largest = max(summary.extremes, key=abs)
    if abs(largest) > _LARGEST_VALUE:
        raise InputError(
            f"The value {largest:g} is too large to square. Declare it as a fill value, or "
            "rescale the data."
        )
    if _varies_too_little(summary):
        raise InputError(
            f"The curves differ by less than {_SMALLEST_SPREAD:g}, which is too small to square. "
            "Rescale the data."
        )
    if not summary.squares.any():
        raise NoVariation(
            f"All {summary.n_used:,} curves are equal, so none is more typical than another. "
            "Check the variable and the dimension that the curves run along."
        )
    warn_of_fill_values(*summary.extremes)
    if summary.n_infinite:
        warnings.warn(
            f"{summary.n_infinite:,} values are infinite (inf) and were treated as missing. "
            "Declare them with fill_values=[inf, -inf] or --fill-values=inf,-inf.",
            DataWarning,
            stacklevel=2,
        )


def _varies_too_little(summary: DataSummary) -> bool:
    """Squares that have vanished look like those of equal curves, but for the values' size."""
    if summary.squares.any():
        return bool(summary.squares.max() < summary.n_used * _SMALLEST_SPREAD**2)
    sizes = np.abs(np.append(summary.mean, summary.extremes))
    return bool(((sizes > 0) & (sizes < _SMALLEST_SPREAD)).any())


def _check_variance(variance: float) -> None:
    """The weights scale every variance, so they too can take one out of float64's range."""
    if not 1e-300 < variance < 1e300:
        raise InputError(
            f"A weighted variance of the curves is {variance:.3g}, too "
            f"{'small' if variance < 1 else 'large'} to compute with. Rescale the data, the "
            "weights, or the coordinate that the curves run along."
        )
