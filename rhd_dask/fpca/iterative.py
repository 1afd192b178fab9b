"""A randomized block Krylov SVD, for data of which both sides are large.

Each pass multiplies ``X'X`` with a block of vectors. The passes go on until every wanted eigenvalue
has converged; the client holds only the Krylov basis, of the shorter side's length.

It starts from the leading vectors of a subsample of rows, which saves about a third of the passes.
The subsample is picked by row number, so it does not depend on the chunks. It affects how soon the
iteration converges, not its limit.

Large data is centred in float64 and multiplied in float32, at twice the speed, where the
eigenvalues wanted are of one size. Should that stall, it goes on in float64.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rhd_dask.engine.plan import MOST_COMPONENTS
from rhd_dask.engine.stripe import Stripes, rows_at
from rhd_dask.engine.tasks import compute, in_batches
from rhd_dask.errors import DataWarning, InputError
from rhd_dask.fpca.spectrum import DEFAULT_RANGE, Truncation
from rhd_dask.log import advance

MOST_PASSES = 40
SUMMARY_SHARE = 0.1  # of the progress bar, for the pass before the iteration and the one after
_EXTRA = 18  # vectors beyond those wanted; they speed up convergence
_FEW_EXTRA, _QUICK_PASSES = 4, 6  # with starting vectors, the extra ones in the first passes
_BASIS_BYTES = 2**27
# Relative, by the type of the products. It bounds the relative error of an eigenvalue.
_RESIDUALS: dict[type, float] = {np.float64: 1e-7, np.float32: 1e-6}
_FLOAT32_RANGE = 50  # of the eigenvalues wanted, since rounding leaves about 2e-8 of the largest
_FLOAT32_VALUES = 2**26  # with fewer, it would save under a second
_FLOAT32_PASSES = 12  # after which it has stalled
_ROUNDING = 1e-14  # of the largest eigenvalue: what a product with X'X cannot resolve
_MOST_ROWS, _FEWEST_ROWS, _MOST_VALUES = 4096, 256, 2**24  # of the subsample
_MOST_EXTRA = 76  # starting vectors beyond those wanted
_NOISE = 0.02  # in each vector, so that a component which the subsample lacks is still found

Centring = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From rows and their numbers to those that are used: centred, weighted, and in float32."""


class Start(NamedTuple):
    """Vectors near the leading ones, and the type in which to multiply."""

    vectors: np.ndarray
    dtype: type


def iterative_spectrum(
    multiply: Callable[[np.ndarray], np.ndarray],
    size: int,
    total: float,
    truncation: Truncation,
    start: Start | None,
) -> tuple[np.ndarray, np.ndarray, str]:
    """Leading singular values, right singular vectors (size, k) and the solver's name.

    Without a ``start`` it begins at random. ``multiply`` works in the type of its argument.
    """
    rng = np.random.default_rng(0)  # fixed: the user's seed moves the directions alone
    wanted = truncation.n_components or DEFAULT_RANGE[0]
    basis = image = np.empty((size, 0))
    fresh, dtype = start or (rng.standard_normal((size, min(wanted + _EXTRA, size))), np.float64)
    expected, log_excess = 6.0, 0.0
    for passes in range(1, MOST_PASSES + 1):
        advance(SUMMARY_SHARE + (1 - 2 * SUMMARY_SHARE) * passes / max(expected, passes))
        fresh = _orthonormal(fresh[:, : size - basis.shape[1]], basis)
        basis, image = np.hstack([basis, fresh]), np.hstack([image, multiply(fresh.astype(dtype))])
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
        allowed = np.maximum(_RESIDUALS[dtype] * squares[:wanted], _ROUNDING * 100 * squares[0])
        if dtype is np.float32 and (passes > _FLOAT32_PASSES or _span_widely(squares[:wanted], 2)):
            dtype, fresh, basis, image = np.float64, vectors, basis[:, :0], image[:, :0]
            continue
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
        next_bytes = 2 * basis.itemsize * size * (basis.shape[1] + width)  # the basis and its image
        if next_bytes > _BASIS_BYTES and basis.shape[1] > 3 * width:  # restart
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


def _span_widely(squares: np.ndarray, slack: float = 1) -> bool:
    return bool(squares[0] > slack * _FLOAT32_RANGE * squares[-1])


def _orthonormal(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    for _ in range(3):  # a converged block is only rounding error, and one round is not enough
        block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
    return block


def starting_vectors(
    stripes: Stripes,
    candidates: np.ndarray | int,
    centre: Centring,
    truncation: Truncation,
) -> Start | None:
    """Its vectors are (side, k). None where the rows are too few for a subsample to pay.

    ``candidates`` are the rows to pick from, or their number.
    """
    rng = np.random.default_rng(0)
    n = candidates if isinstance(candidates, int) else len(candidates)
    n_picked = min(_MOST_ROWS, _MOST_VALUES // stripes.width, n // 4)
    if n_picked < _FEWEST_ROWS:
        return None
    picked = np.sort(rng.choice(candidates, n_picked, replace=False))
    groups = stripes.split(picked)
    parts = (stripes.task(k, rows_at, rows) for k, rows in groups.items())
    fetched = in_batches(compute, parts, 16 * stripes.width * n_picked // len(groups))
    subsample = np.concatenate(
        [centre(values, rows) for values, rows in zip(fetched, groups.values(), strict=True)]
    )
    width = min(
        (truncation.n_components or DEFAULT_RANGE[1]) + _MOST_EXTRA + 16, subsample.shape[1]
    )
    if len(subsample) < width or not subsample.any():
        return None

    vectors = rng.standard_normal((subsample.shape[1], width), np.float32)
    for _ in range(4):
        vectors = np.linalg.qr(subsample.T @ (subsample @ vectors))[0]
    _, singular, mix = np.linalg.svd(subsample @ vectors, full_matrices=False)
    squares = singular.astype(float) ** 2
    wanted = truncation.wanted(squares, np.einsum("ik,ik", subsample, subsample, dtype=float))
    leading = (vectors @ mix.T)[:, : min(4 * wanted + 8, wanted + _MOST_EXTRA)].astype(float)
    leading += rng.standard_normal(leading.shape) * (_NOISE / np.sqrt(len(leading)))
    takes_float32 = n * stripes.width >= _FLOAT32_VALUES and not _span_widely(squares[:wanted])
    return Start(leading, np.float32 if takes_float32 else np.float64)
