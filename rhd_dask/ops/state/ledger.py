"""Recognizing curves from run to run, by hashes of their labels and of their scores."""

import io
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.labels import curve_keys
from rhd_dask.files.locations import filesystem
from rhd_dask.files.small_files import read_json, write_bytes, write_json
from rhd_dask.results.accessors import curve_dims, is_comparison
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import names_of, pick, top_level

_MIX = np.uint64(0x9E3779B97F4A7C15)


def value_digests(scores: np.ndarray, *residuals: np.ndarray) -> np.ndarray:
    """A hash of each curve's (J, ...) scores and its residuals.

    Scoring is bitwise reproducible, so these hashes show whether a curve was revised, and a result
    holds all that is needed to compute them.
    """
    digests = np.zeros(scores.shape[1:], np.uint64)
    for values in (*scores, *residuals):
        bits = np.where(np.isnan(values), np.nan, values).view(np.uint64)
        digests = (digests ^ (digests >> np.uint64(29)) ^ bits) * _MIX
    return digests


def flagged_in(result: xr.Dataset) -> dict[str, str]:
    """Key and label of each outlier at the highest level."""
    if is_comparison(result):
        return {}
    flat = np.flatnonzero(result["outlier"].isel({LEVEL: top_level(result)}).values)
    keys = curve_keys(result, curve_dims(result)).ravel()[flat]
    labels = names_of(result, pick(result[["status"]], flat))
    return dict(zip(map(str, keys.tolist()), labels, strict=True))


@dataclass(frozen=True, eq=False)
class Ledger:
    """The outliers as of a run and, in monitoring, every curve that has been scored."""

    outliers: dict[str, str] = field(default_factory=dict)
    curves: np.ndarray | None = None  # (2, n) keys, sorted, and digests

    @classmethod
    def of_sample(cls, result: xr.Dataset) -> "Ledger":
        """The ledger of the curves that a result was fitted on."""
        arrays = (result[name].data for name in ("scores", "residual", "residual_peak"))
        lazy = result["scores"].chunks is not None
        digests = _lazy_digests(*arrays) if lazy else value_digests(*arrays)
        return cls(flagged_in(result)).with_curves(
            curve_keys(result, curve_dims(result)), digests, True
        )

    def with_curves(self, keys: np.ndarray, digests: np.ndarray, drop_others: bool) -> "Ledger":
        """A ledger with these curves added or updated, and optionally all others dropped."""
        both = np.array([keys.ravel(), digests.ravel()])
        if not drop_others and self.curves is not None:
            both = np.hstack([both, self.curves])
        return Ledger(self.outliers, both[:, np.unique(both[0], return_index=True)[1]])

    def has(self, keys: np.ndarray, digests: np.ndarray | None = None) -> np.ndarray:
        """Which keys are in the ledger; with ``digests``, which are there and unchanged."""
        assert self.curves is not None
        known = self.curves[:, np.searchsorted(self.curves[0], keys) % self.curves.shape[1]]
        return (known[0] == keys) & (digests is None or known[1] == digests)

    def write(self, run: str) -> None:
        """Write the ledger into a run's folder."""
        write_json(f"{run}/outliers.json", self.outliers)
        if self.curves is not None:
            buffer = io.BytesIO()
            np.save(buffer, self.curves, allow_pickle=False)
            write_bytes(f"{run}/curves.npy", buffer.getvalue())

    @classmethod
    def read(cls, run: str) -> "Ledger":
        """Read the ledger of a run."""
        system, path = filesystem(f"{run}/curves.npy")
        curves = np.load(io.BytesIO(system.cat_file(path))) if system.exists(path) else None
        return cls(read_json(f"{run}/outliers.json") or {}, curves)


def _lazy_digests(scores: Any, *residuals: Any) -> np.ndarray:
    cells = tuple(range(1, scores.ndim))
    others = [item for residual in residuals for item in (da.asarray(residual), cells)]
    meta = np.empty((0,) * len(cells), np.uint64)
    return da.blockwise(
        value_digests, cells, scores, (0, *cells), *others, concatenate=True, meta=meta
    ).compute()
