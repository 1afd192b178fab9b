"""The options of the depth and of the outlier rules."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from rhd_dask.options.declaring import Count, Options, Positive, Seed, Several, Share, option


class MethodOptions(Options):
    """Method"""

    quantile_levels: Several[Share] = option(
        (0.95,),
        "U[,U]",
        "Quantile levels u in (0, 1] that set the regularization: at low levels the depth looks "
        "at magnitude, at high ones at shape too, and 1 accepts every direction that was drawn.",
    )
    regularization: Several[Annotated[float, Field(gt=0)]] | None = option(
        None, "L[,L]", "Values of lambda, in place of quantile levels; inf accepts every direction."
    )
    n_components: Count | None = option(
        None,
        "J",
        "Number of principal components. By default the fewest that explain 95% of the variance, "
        "held within 6 to 20.",
        flag="components",
    )
    variance_fraction: Share | None = option(
        None, "SHARE", "Use the fewest components that explain this share of the variance."
    )
    n_directions: Count = option(1000, "M", "Number of random directions.", flag="directions")
    count_directions: Literal["drawn", "accepted"] = option(
        "drawn", None, "Whether M counts the directions drawn, or those the lowest level accepts."
    )
    refine: bool = option(
        False,
        None,
        "Search each curve's own directions too, for a depth nearer the least over all that lambda "
        "allows. Of more than 20,000 curves, the deepest and the least deep are refined.",
    )
    rule: Literal["auto", "paper", "bulk", "none"] = option(
        "auto",
        None,
        "The outlier rule: ours, named bulk, or the paper's, which looks at the least deep curves "
        "only. auto is ours, but the paper's if a factor or its criterion is given for up to 1,000 "
        "curves. none gives depths and ranks alone, and flags nothing.",
    )
    factor: Positive | Literal["auto"] = option(
        "auto",
        "F",
        "The fence lies this many IQRs beyond the quartiles. auto calibrates it; the bulk "
        "rule then has a fence for up to 200 curves only.",
    )
    factor_criterion: Literal["dataset", "curve"] = option(
        "dataset",
        None,
        "For the paper's rule with factor auto: aim at 0.7% of clean datasets having a flag, or "
        "at 0.7% of clean curves being flagged.",
    )
    false_flag_rate: Annotated[Share, Field(le=0.1)] = option(
        0.007, "SHARE", "For the bulk rule: the share of ordinary curves that may be flagged."
    )
    false_discovery_rate: Annotated[Share, Field(le=0.25)] | None = option(
        None,
        "SHARE",
        "For the bulk rule, in place of the false-flag rate: the share of the flags that may be "
        "false.",
    )
    clean: bool = option(
        False,
        None,
        "For the bulk rule: the sample is known to hold no outliers, so none of it is set aside, "
        "and p-values come from its held-out ranks.",
    )
    seed: Seed = option(0, "S", "Seed of the random directions.")

    @property
    def names_factor(self) -> bool:
        """Whether the paper's factor or its criterion was given, even at its default."""
        return bool(self.model_fields_set & {"factor", "factor_criterion"})

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_exclusive()
        levels = self.regularization or self.quantile_levels
        if len(set(levels)) < len(levels):
            raise ValueError(f"the levels {list(levels)} repeat a value; give each once")
        return self
