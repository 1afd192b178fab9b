"""How sure a ranking is, in words, and the remedy where it is not."""

import math

import xarray as xr

from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import top_level
from rhd_dask.stages.stability import LOW_SHARE

_LEAST_CORRELATION = 0.98
_LEAST_OVERLAP = 0.8
_MOST_TIED = 0.2


def certainty(result: xr.Dataset) -> list[str]:
    """Figures for the highest level, then any advice. Scored curves have their sample's figures."""
    if "tied_share" not in result:
        return []
    at = result.isel({LEVEL: top_level(result)})
    tied, correlation, overlap = (
        float(at[name]) for name in ("tied_share", "seed_correlation", "seed_overlap")
    )
    figures = [f"{tied:.1%} of the sample tie at the least depth"]
    if not math.isnan(correlation):
        figures.append(
            f"another seed would correlate at about {correlation:.3f}, and keep about "
            f"{overlap:.0%} of the least deep {LOW_SHARE:.0%}"
        )
    n_refined = int(at["refined"].sum()) if "refined" in at else 0
    if "refined" in at:
        figures.append(f"{n_refined:,} refined")
    lines = ["; ".join(figures)]
    if correlation < _LEAST_CORRELATION or overlap < _LEAST_OVERLAP:
        remedy = "Raise --directions tenfold, lower --quantile-levels, or try --refine."
        if n_refined == result.attrs["n_used"]:
            remedy = "It moves lambda; fix that with --regularization."
        elif n_refined:
            remedy = "Raise --directions tenfold, or lower --quantile-levels."
        lines.append(f"The ranking depends on the seed. {remedy}")
    if tied > _MOST_TIED:
        lines.append(
            "Depth cannot order the tied curves. Use outlyingness, or lower --quantile-levels."
        )
    return lines
