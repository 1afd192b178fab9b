"""From a scatter matrix to the leading singular values and vectors, and how many to keep."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rhd_dask.errors import InputError
from rhd_dask.fpca.moments import ScatterForm

DEFAULT_FRACTION = 0.95
DEFAULT_RANGE = (6, 20)

# Forming X'X costs an eigenvalue about eps * (largest / itself) of relative accuracy.
_GRAM_RANGE = 1e-6


@dataclass(frozen=True)
class Truncation:
    """J as a count, as a share of the variance, or (neither given) by the default rule."""

    n_components: int | None = None
    variance_fraction: float | None = None

    def wanted(self, squares: np.ndarray, total: float) -> int:
        """The J called for by leading squared singular values; beyond them if they are too few."""
        if self.n_components is not None:
            return self.n_components
        fraction = self.variance_fraction or DEFAULT_FRACTION
        enough = int(np.searchsorted(np.cumsum(squares), fraction * total * (1 - 1e-12))) + 1
        return enough if self.variance_fraction else int(np.clip(enough, *DEFAULT_RANGE))

    def choose(self, singular: np.ndarray, total: float, noise: float) -> int:
        """J, given the level ``noise`` below which a singular value is rounding."""
        rank = max(int((singular > noise).sum()), 1)
        if self.n_components is not None and self.n_components > rank:
            raise InputError(
                f"{self.n_components} components were asked for, but the centred curves have "
                f"numerical rank {rank}. Ask for at most {rank}, or leave the number open."
            )
        return min(self.wanted(singular**2, total), rank)


def first_form(n_rows: int, width: int) -> ScatterForm:
    """The form of scatter to try first: QR where it is cheap, else the faster Gram matrix."""
    return "qr" if n_rows * width * min(n_rows, width) <= 2**23 else "gram"


def direct_spectrum(
    scatter: np.ndarray,
    form: ScatterForm,
    qr_factor: Callable[[], np.ndarray],
    truncation: Truncation,
) -> tuple[np.ndarray, np.ndarray, str]:
    """Singular values, right singular vectors (as columns) and the name of the solver.

    A Gram matrix is trusted only where it resolves every component wanted. Otherwise
    ``qr_factor`` reads the data again, for a tree of QRs.
    """
    if form == "gram":
        squares, vectors = np.linalg.eigh(scatter)
        squares, vectors = squares[::-1].clip(0), vectors[:, ::-1]
        wanted = min(truncation.wanted(squares, squares.sum()), len(squares))
        if squares[wanted - 1] > _GRAM_RANGE * squares[0]:
            return np.sqrt(squares), vectors, "gram"
        scatter = qr_factor()
    _, singular, rows = np.linalg.svd(scatter, full_matrices=False)
    return singular, rows.T, "qr"
