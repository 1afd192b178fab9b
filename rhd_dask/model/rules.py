"""An outlier rule as the variables of a result, and back."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rhd_dask.depth.directions import Directions
from rhd_dask.detect.bulk import BulkRule, Units
from rhd_dask.detect.bulk_format_1 import StoredBulkRule
from rhd_dask.detect.coarse import PointLayout
from rhd_dask.detect.flags import Boxplots, Ellipsoid
from rhd_dask.detect.fold_models import FoldModels
from rhd_dask.detect.folds import Climatology, Folds
from rhd_dask.detect.held_out import HeldOut
from rhd_dask.detect.paper import PaperRule
from rhd_dask.detect.rules import Rule
from rhd_dask.detect.tails import Ranking
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import Basis

Read = Callable[[str], np.ndarray]
"""From a variable's name to its values, with the points flat."""

_DETAILS = "rule_details"
_MODEL_ARRAYS = ("mean", "components", "deviations", "spreads", "scales", "neighbours")


def rule_arrays(rule: Rule, directions: Directions, n: int) -> dict[str, np.ndarray]:
    """A rule's variables: levels as the user gave them, and directions as drawn."""
    level_rank = directions.accepted.level_rank

    def per_draw(values: np.ndarray, fill: float) -> np.ndarray:
        out = np.full((*values.shape[:-1], len(directions.drawn)), fill, values.dtype)
        out[..., directions.accepted.draw_index] = values
        return out

    arrays = {
        "factor": rule.factor[level_rank],
        "lower_quartile": per_draw(rule.boxplots.quartiles[0], np.nan),
        "upper_quartile": per_draw(rule.boxplots.quartiles[1], np.nan),
        "resolution": np.array(rule.boxplots.resolution),
        "score_centre": rule.ellipsoid.centre,
        "score_axes": rule.ellipsoid.axes,
    }
    if isinstance(rule, PaperRule):
        arrays["fence_direction"] = per_draw(rule.attained[level_rank], False)
        arrays["least_depth"] = rule.least_count[level_rank] / n
        return arrays | _ranking_arrays(rule.rankings, level_rank)
    arrays["test_median"], arrays["test_limit"] = rule.typical[level_rank], rule.limit[level_rank]
    arrays["common_scores"] = rule.common
    if isinstance(rule, StoredBulkRule):
        return arrays
    return {
        **arrays,
        **_held_out_arrays(rule.held_out),
        **_ranking_arrays([rule.ranking] * len(level_rank), level_rank),
        "test_tail": rule.tails[level_rank],
        "p_value_limit": rule.p_limit[level_rank],
    }


def _ranking_arrays(rankings: list[Ranking], level_rank: np.ndarray) -> dict[str, np.ndarray]:
    if not rankings:
        return {}
    return {"p_value_knots": np.array([ranking.knots for ranking in rankings])[level_rank]}


def _held_out_arrays(held_out: HeldOut) -> dict[str, np.ndarray]:
    return {
        **{f"held_out_{name}": getattr(held_out.models, name) for name in _MODEL_ARRAYS},
        "held_out_point": held_out.layout.positions,
        "held_out_edges": held_out.folds.edges,
        "climatology_times": held_out.folds.climatology.times,
    }


def rule_attrs(rule: Rule) -> dict[str, str]:
    """A rule's name; and its single numbers as one text, which costs a store no files."""
    if isinstance(rule, StoredBulkRule):
        return {"rule": "bulk"}
    if isinstance(rule, PaperRule):
        if not rule.rankings:
            return {"rule": "paper"}
        return {"rule": "paper", _DETAILS: json.dumps({"ranked": rule.rankings[0].size})}
    held_out = rule.held_out
    details = {
        "ranked": rule.ranking.size,
        "isolation_weights": rule.isolation_weights.tolist(),
        "shape": held_out.layout.shape,
        "axes": held_out.layout.axes,
        "step": held_out.step,
        "tested": held_out.models.tested,
        "resolution": held_out.models.resolution,
        "period": held_out.folds.period.tolist(),
        "climatology_years": held_out.folds.climatology.n_years,
    }
    return {"rule": "bulk", _DETAILS: json.dumps(details)}


def stored_rule(read: Read, attrs: Mapping[Any, Any], basis: Basis, directions: Directions) -> Rule:
    """The rule of a result with those attributes."""
    level_order, draw_index = directions.accepted.level_order, directions.accepted.draw_index

    def by_level(name: str) -> np.ndarray:
        return read(name)[level_order]

    quartiles = np.array([read("lower_quartile"), read("upper_quartile")])[:, draw_index]
    boxplots = Boxplots(quartiles, float(read("resolution")))
    ellipsoid = Ellipsoid(read("score_centre"), read("score_axes"))
    details = json.loads(attrs[_DETAILS]) if attrs["format_version"] > 1 else {}
    all_knots = by_level("p_value_knots") if details else ()
    rankings = [Ranking(knots, details["ranked"]) for knots in all_knots]
    if attrs["rule"] == "paper":
        attained = by_level("fence_direction")[:, draw_index]
        least_count = np.rint(by_level("least_depth") * basis.n_used)
        return PaperRule(boxplots, ellipsoid, attained, least_count, by_level("factor"), rankings)
    typical, common = by_level("test_median"), read("common_scores")
    if attrs["format_version"] == 1:
        return StoredBulkRule(boxplots, ellipsoid, typical, by_level("test_limit"), common)
    held_out = _stored_held_out(read, details)
    return BulkRule(
        boxplots=boxplots,
        ellipsoid=ellipsoid,
        held_out=held_out,
        units=Units.of(basis, held_out),
        typical=typical,
        tails=by_level("test_tail"),
        isolation_weights=np.array(details["isolation_weights"]),
        ranking=rankings[0],
        common=common,
        p_limit=by_level("p_value_limit"),
        given_factor=None if attrs["factor"] == "auto" else float(attrs["factor"]),
    )


def _stored_held_out(read: Read, details: dict[str, Any]) -> HeldOut:
    """The models, on the result's points in whatever order xarray has since put them."""
    layout = PointLayout(tuple(details["shape"]), details["axes"], read("held_out_point"))
    if len(layout.positions) != math.prod(layout.shape):
        raise InputError("The result has been cut along its points. Pass it whole.")
    arrays = {name: read(f"held_out_{name}") for name in _MODEL_ARRAYS}
    models = FoldModels(**arrays, tested=details["tested"], resolution=details["resolution"])
    climatology = Climatology(read("climatology_times"), details["climatology_years"])
    period = np.array(details["period"])
    folds = Folds(len(models.mean), read("held_out_edges"), period, climatology)
    return HeldOut(layout, details["step"], folds, models)
