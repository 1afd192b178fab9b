"""The step of ``gaps="estimate"``: each curve's gaps are filled from the values that it has.

1. A factor model, with up to 20 factors and a noise of its own at each point, is fitted by EM to
   the observed values of up to 8,192 curves, and 2 million values. Every other point is regressed
   on its factors.
2. A curve gets its factors from its own values. A gap is filled with what those give, plus what the
   residuals of its neighbours suggest. Observed values stay as they are.
3. Components, scores and depths are those of the filled curves, and ``share_observed`` says how
   much of each is real.

Estimates are smoother than the truth, and err where the model does. So the bulk rule's limits are
set on a copy in which the gaps are filled by random draws, and complete curves are given gaps too.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from rhd_dask.curves.curves import VARIABLE, Curves, Workload
from rhd_dask.curves.notes import note, warn_data
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.storing import Saved
from rhd_dask.engine.view import Storage
from rhd_dask.fpca.fill_values import check_fill_values
from rhd_dask.log import stage
from rhd_dask.prepare.gap_model import (
    LEAST_OF_CURVES,
    GapModel,
    filled,
    fit_gap_model,
    observed_shares,
)
from rhd_dask.prepare.step import Step
from rhd_dask.results.accessors import flat_values


@dataclass(frozen=True, eq=False)
class EstimateGaps(Step):
    """Fill gaps by a factor model of the sample."""

    workload: Workload
    model: GapModel | None = None
    sample_had_gaps: bool = False

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        """A sample with gaps also gets a copy ``at_random``, for the outlier rule to be set on.

        An estimate is smoother than the truth. Limits that were set on estimates would flag the
        curves that have the fewest gaps, and limits set on complete curves would flag the model's
        errors.
        """
        if sample.dry_run:
            return self, sample
        matrix = self.workload.matrix(sample)
        with stage("Gaps"):
            check_fill_values(matrix.rows)
            model, shares, n_rare = fit_gap_model(matrix, [dim != VARIABLE for dim in sample.along])
            if n_rare:
                note(
                    f"points that under {LEAST_OF_CURVES:.0%} of the curves have count as missing: "
                    f"{n_rare:,}"
                )
            estimated, gappy = _estimated(sample, matrix, model, shares), _is_filled(shares, model)
            if gappy.any():
                drawn = filled(matrix, model, usual_gaps=1 - float(shares[gappy].mean()))
                estimated = replace(estimated, at_random=_with_values(sample, drawn))
        return replace(self, model=model, sample_had_gaps=bool(gappy.any())), estimated

    def apply(self, curves: Curves) -> Curves:
        assert self.model is not None
        matrix = self.workload.matrix(curves)
        shares = observed_shares(matrix.rows, self.model.used)
        if _is_filled(shares, self.model).any() and not self.sample_had_gaps:
            warn_data(
                "The new curves have gaps and the sample had none, so its limits allow nothing for "
                "the estimates, and more ordinary curves may be flagged. Fit a sample that has "
                "gaps too."
            )
        return _estimated(curves, matrix, self.model, shares)

    def save(self) -> Saved:
        assert self.model is not None
        variables = {
            "gap_mean": self.model.mean,
            "gap_noise": self.model.noise,
            "gap_loadings": self.model.loadings.T,
            "gap_coupling": self.model.coupling,
        }
        return Saved(variables, {"least_share_of_curve": self.model.least_share})

    def load(self, result: xr.Dataset) -> Self:
        model = GapModel(
            mean=flat_values(result, "gap_mean"),
            noise=flat_values(result, "gap_noise"),
            loadings=flat_values(result, "gap_loadings").T,
            shape=result["weights"].shape,
            coupling=flat_values(result, "gap_coupling"),
            least_share=result.attrs["least_share_of_curve"],
        )
        return replace(self, model=model, sample_had_gaps=bool(result.attrs.get("n_filled")))


def _is_filled(shares: np.ndarray, model: GapModel) -> np.ndarray:
    return (shares >= model.least_share) & (shares < 1)


def _estimated(curves: Curves, matrix: Matrix, model: GapModel, shares: np.ndarray) -> Curves:
    return (
        _with_values(curves, filled(matrix, model))
        .with_attrs(n_filled=int(_is_filled(shares, model).sum()))
        .with_per_curve(share_observed=shares)
    )


def _with_values(curves: Curves, values: np.ndarray) -> Curves:
    """Have the filled values copied to scratch files, so that imputation runs once."""
    storage = Storage(read_once=True, chunk_bytes=curves.storage.chunk_bytes)
    return replace(curves.with_data(curves.data.copy(deep=False, data=values)), storage=storage)
