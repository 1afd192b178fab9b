"""A randomized block Krylov SVD, for data of which both sides are large.

Each pass multiplies ``X'X`` with a block of vectors. The passes go on until every wanted eigenvalue
has converged; the client holds only the Krylov basis, of the shorter side's length.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np

from rhd_dask.errors import DataWarning, InputError
from rhd_dask.log import advance
from rhd_dask.stages.fpca.spectrum import DEFAULT_RANGE, Truncation
from rhd_dask.stages.plan import MOST_COMPONENTS

MOST_PASSES = 40
SUMMARY_SHARE = 0.1  # of the work, for the pass before these and for the one after
_EXTRA = 18  # vectors beyond those wanted; they speed up convergence
_FEW_EXTRA, _QUICK_PASSES = 4, 6  # from a good start fewer do, unless the spectrum proves flat
_BASIS_BYTES = 2**27
_RESIDUAL = 1e-7  # relative; it bounds the relative error of an eigenvalue
_ROUNDING = 1e-14  # of the largest eigenvalue: what a product with X'X cannot resolve


def iterative_spectrum(
    multiply: Callable[[np.ndarray], np.ndarray],
    size: int,
    total: float,
    truncation: Truncation,
    start: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, str]:
    """Leading singular values, right singular vectors (size, k) and the solver's name.

    ``start`` are vectors near the leading ones; without them it begins at random.
    """
    rng = np.random.default_rng(0)  # fixed: the user's seed moves the directions alone
    wanted = truncation.n_components or DEFAULT_RANGE[0]
    basis = image = np.empty((size, 0))
    fresh = rng.standard_normal((size, min(wanted + _EXTRA, size))) if start is None else start
    expected, log_excess = 6.0, 0.0
    for passes in range(1, MOST_PASSES + 1):
        advance(SUMMARY_SHARE + (1 - 2 * SUMMARY_SHARE) * passes / max(expected, passes))
        fresh = _orthonormal(fresh[:, : size - basis.shape[1]], basis)
        basis, image = np.hstack([basis, fresh]), np.hstack([image, multiply(fresh)])
        squares, mix = np.linalg.eigh(basis.T @ image, UPLO="U")
        squares, mix = squares[::-1], mix[:, ::-1]
        squares[squares < _ROUNDING * 100 * squares[0]] = 0
        found = int(np.count_nonzero(squares))
        wanted = min(truncation.wanted(squares, total), found + 1)
        extra = _EXTRA if start is None or passes > _QUICK_PASSES else _FEW_EXTRA
        width = min(wanted + extra, len(squares))
        vectors = basis @ mix[:, :width]
        fresh = image @ mix[:, :width] - vectors * squares[:width]
        residual = np.linalg.norm(fresh, axis=0)[:wanted]
        allowed = np.maximum(_RESIDUAL * squares[:wanted], _ROUNDING * 100 * squares[0])
        if basis.shape[1] == size or (wanted < width and (residual <= allowed).all()):
            break
        # The worst residual falls by about the same factor with each pass, or faster.
        earlier, log_excess = log_excess, math.log(max((residual / allowed).max(), 1))
        expected = passes + min(log_excess / max(earlier - log_excess, 1.5), MOST_PASSES - passes)
        if wanted > MOST_COMPONENTS:
            raise InputError(
                f"That share of the variance needs more than {MOST_COMPONENTS:,} components. "
                "Lower it, or give the number of components."
            )
        if wanted < width:  # converged vectors need no more passes
            fresh = np.delete(fresh, np.flatnonzero(residual <= allowed), axis=1)
        if 16 * size * (basis.shape[1] + width) > _BASIS_BYTES and basis.shape[1] > 3 * width:
            basis, image = basis @ mix[:, : 2 * width], image @ mix[:, : 2 * width]

    kept = min(wanted, found)
    error = (np.maximum(residual[:kept], _ROUNDING * squares[0] / 10) / squares[:kept]).max()
    if error > 1e-6:
        warnings.warn(
            f"After {passes} passes of the iterative SVD, the eigenvalues may be off by up to "
            f"{error:.1e} (relative). Fewer components settle sooner; so does data without "
            "enormous values.",
            DataWarning,
            stacklevel=2,
        )
    return np.sqrt(squares[:width]), vectors, f"iterative ({passes} passes)"


def _orthonormal(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    for _ in range(3):  # a block that has converged is all rounding, and needs the repeats
        block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
    return block
