"""The variables of a result, declared once."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.detect.flags import OutlierKind
from rhd_dask.errors import InputError
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.sequence.reasons import SuspectReason

SOFTWARE = "rhd-dask"
HISTORY = "history"  # the kind of a Dataset that is no result, but a job's verdicts
COMPARISON = "comparison"  # the kind of one that says how two inputs differ, and ranks nothing
MINUS = "minus"  # the attribute that marks differences, and lists the second input
NOT_RANKED = "not_ranked"  # the attribute of a comparison that says why

LEVEL, COMPONENT, DIRECTION = "quantile_level", "component", "direction"
AXIS, TEST, COMMON = "score_axis", "outlier_test", "common_curve"
SHARE, EXAMPLE = "central_share", "example"
_FOLD, _FOLD_AXIS, _COARSE = "held_out_fold", "held_out_axis", "coarse_point"
_FEATURE, _SAMPLE_TIME = "texture_feature", "sample_time"
PEER, _PEER_VARIABLE, _PEER_FEATURE = "peer_set", "peer_variable", "peer_feature"
SKETCH, _LAG, _ECHO = "sketch_feature", "break_lag", "fault_echo"
CURVES, ALONG = "<curves>", "<along>"
"""Stand for the input's own dimensions: those that enumerate curves, and those along one."""

_BULK, _FLAGGING = ("bulk",), ("bulk", "paper")


@dataclass(frozen=True)
class Spec:
    """The declaration of one variable."""

    dims: tuple[str, ...]
    dtype: type
    long_name: str
    in_data_units: bool = False
    attrs: dict[str, Any] = field(default_factory=dict)
    rules: tuple[str, ...] | None = None  # the only outlier rules whose results have it
    since: int = 1  # the first format version that has it
    until: int | None = None  # the last one
    optional: bool = False  # only some options give it, or only later releases


def _flags(kinds: Any) -> dict[str, Any]:
    return {
        "flag_values": np.array([*kinds], np.int8),
        "flag_meanings": " ".join(kind.name.lower() for kind in kinds),
    }


def _of_bulk(dims: tuple[str, ...], long_name: str, dtype: type = np.float64) -> Spec:
    return Spec(dims, dtype, long_name, rules=_BULK, since=2)


def _optional(dims: tuple[str, ...], long_name: str, dtype: type = np.float64) -> Spec:
    return Spec(dims, dtype, long_name, since=2, optional=True)


def _of_option(dims: tuple[str, ...], long_name: str, dtype: type = np.float64) -> Spec:
    return Spec(dims, dtype, long_name, since=3, optional=True)


def _of_views(dims: tuple[str, ...], long_name: str, dtype: type = np.float64) -> Spec:
    """Of the bulk rule, where curves have several variables, or a texture."""
    return Spec(dims, dtype, long_name, rules=_BULK, since=3, optional=True)


def _of_format_2(dims: tuple[str, ...], long_name: str) -> Spec:
    return Spec(dims, np.float64, long_name, rules=_BULK, since=2, until=2)


VARIABLES = {
    "depth": Spec((LEVEL, CURVES), np.float64, "regularized halfspace depth", attrs={"units": "1"}),
    "depth_rank": Spec((LEVEL, CURVES), np.int32, "rank by depth: 1 is least deep, 0 left out"),
    "depth_order": Spec(
        (LEVEL, CURVES), np.int32, "rank by depth with ties broken: 1 to n, 0 left out", since=3
    ),
    "outlier": Spec((LEVEL, CURVES), np.bool_, "flagged as an outlier"),
    "outlier_kind": Spec((LEVEL, CURVES), np.int8, "why it was flagged", attrs=_flags(OutlierKind)),
    "outlyingness": Spec((LEVEL, CURVES), np.float64, "outlyingness; the threshold is 1"),
    "p_value": Spec(
        (LEVEL, CURVES),
        np.float64,
        "chance that an ordinary curve is as outlying",
        since=2,
        rules=_FLAGGING,
    ),
    "decisive_test": _of_bulk((LEVEL, CURVES), "its place in outlier_test; -1 for none", np.int8),
    "decisive_variable": _of_views((LEVEL, CURVES), "its place in the fit; -1 for none", np.int8),
    "residual": Spec((CURVES,), np.float64, "norm of the part beyond the components"),
    "residual_peak": Spec((CURVES,), np.float64, "greatest size of that part at a point", True),
    "status": Spec((CURVES,), np.int8, "used, or why left out", attrs=_flags(Status)),
    "scores": Spec((COMPONENT, CURVES), np.float64, "principal component score"),
    "score_median": Spec((COMPONENT,), np.float64, "centre from which ties are broken", since=3),
    "eigenvalue": Spec((COMPONENT,), np.float64, "variance of the component"),
    "explained_variance_ratio": Spec((COMPONENT,), np.float64, "share of the total variance"),
    "eigenfunction": Spec((COMPONENT, ALONG), np.float64, "eigenfunction of unit norm"),
    "mean_curve": Spec((ALONG,), np.float64, "mean of the curves used", in_data_units=True),
    "weights": Spec((ALONG,), np.float64, "weight in the inner product; 0 where dropped"),
    "point_scale": Spec((ALONG,), np.float64, "factor that makes variables comparable"),
    "median_curve": Spec((LEVEL, ALONG), np.float64, "mean of the deepest curves", True),
    "directions": Spec((DIRECTION, COMPONENT), np.float64, "coefficients of a drawn direction"),
    "regularization": Spec((LEVEL,), np.float64, "lambda: the greatest RKHS norm accepted"),
    "factor": Spec(
        (LEVEL,), np.float64, "distance of the fence from the quartiles, in IQRs", rules=_FLAGGING
    ),
    "lower_quartile": Spec(
        (DIRECTION,), np.float64, "first quartile of the projections", rules=_FLAGGING
    ),
    "upper_quartile": Spec(
        (DIRECTION,), np.float64, "third quartile of the projections", rules=_FLAGGING
    ),
    "resolution": Spec(
        (), np.float64, "length that stands in for a spread of zero", rules=_FLAGGING
    ),
    "score_centre": Spec((COMPONENT,), np.float64, "centre of the bulk's scores", rules=_FLAGGING),
    "score_axes": Spec(
        (AXIS, COMPONENT), np.float64, "the bulk's axes over their deviations", rules=_FLAGGING
    ),
    "test_median": Spec((LEVEL, TEST), np.float64, "median of the statistic", rules=_BULK),
    "test_limit": Spec((LEVEL, TEST), np.float64, "limit of the statistic", rules=_BULK),
    "common_scores": Spec((COMMON, COMPONENT), np.float64, "too common to flag", rules=_BULK),
    "central_lower": Spec((SHARE, ALONG), np.float64, "least value of the deepest curves", True),
    "central_upper": Spec((SHARE, ALONG), np.float64, "greatest value of the deepest curves", True),
    "example_curve": Spec((EXAMPLE, ALONG), np.float64, "a curve kept as an example", True),
    "example_index": Spec((EXAMPLE,), np.int64, "flat position of the example among the curves"),
    "example_is_random": Spec((EXAMPLE,), np.bool_, "picked at random, not as most outlying"),
    "fence_direction": Spec(
        (LEVEL, DIRECTION), np.bool_, "a curve of least depth attains it here", rules=("paper",)
    ),
    "least_depth": Spec((LEVEL,), np.float64, "least depth in the sample", rules=("paper",)),
    "p_value_knots": Spec(
        (LEVEL, "p_value_knot"), np.float64, "order statistics", since=2, rules=_FLAGGING
    ),
    "p_value_limit": _of_bulk((LEVEL,), "a curve with a smaller p-value is flagged"),
    "test_tail": _of_bulk((LEVEL, TEST, "tail_parameter"), "start, share, scale and weight"),
    "held_out_mean": _of_bulk((_FOLD, _COARSE), "mean of a fold's model"),
    "held_out_components": _of_bulk((_FOLD, _FOLD_AXIS, _COARSE), "its principal axes"),
    "held_out_deviations": _of_bulk((_FOLD, _FOLD_AXIS), "standard deviation along them"),
    "held_out_spreads": _of_format_2((_FOLD, _COARSE), "standard deviation at a point"),
    "held_out_scales": _of_bulk((_FOLD, "held_out_window"), "usual residual in a window"),
    "held_out_neighbours": _of_format_2((_FOLD, "held_out_curve", _FOLD_AXIS), "training scores"),
    "held_out_point": _of_bulk((ALONG,), "flat position of the point in the fit", np.int32),
    "held_out_edges": _of_bulk(("held_out_edge",), "first scores between which folds take turns"),
    "climatology_times": _of_bulk(("climatology_time",), "curves that the climatology saw"),
    "variable_mean": _of_views((_FOLD, _COARSE), "mean of each variable's own model, in turn"),
    "variable_components": _of_views((_FOLD, "variable_axis", _COARSE), "its principal axes"),
    "variable_deviations": _of_views((_FOLD, "variable_score"), "standard deviation along them"),
    "variable_scales": _of_views((_FOLD, "variable_window"), "usual residual in a window"),
    "variable_test_median": _of_views(("fitted_variable", TEST), "median of the statistic"),
    "variable_test_tail": _of_views(("fitted_variable", TEST, "tail_parameter"), "its tail"),
    "texture_spread": _of_views((_FEATURE,), "usual spread of a feature of the texture"),
    "texture_mean": _of_views((_FOLD, _FEATURE), "mean of a fold's model of the texture"),
    "texture_components": _of_views((_FOLD, "texture_axis", _FEATURE), "its principal axes"),
    "texture_deviations": _of_views((_FOLD, "texture_score"), "standard deviation along them"),
    "texture_neighbours": _of_views((_FOLD, "texture_curve", "texture_score"), "training scores"),
    "share_observed": _optional((CURVES,), "share of the points at which the curve has a value"),
    "recorded_length": _of_option((CURVES,), "length of the curve before it was aligned"),
    "peer_group": _of_option(
        (CURVES,), "its place in peer_name; 0 if judged against all", np.int32
    ),
    "peer_distance": _of_option((CURVES,), "distance from its group", np.float32),
    "peer_texture_distance": _of_option((CURVES,), "distance of its texture", np.float32),
    "peer_gain": _of_option((CURVES,), "allowance for the size of its group", np.float32),
    "peer_name": _of_option((PEER,), "labels of the group", np.object_),
    "peer_count": _of_option((PEER,), "curves that the group was learnt from", np.int32),
    "peer_length": _of_option((PEER,), "median recorded length in the group"),
    "peer_member": _of_option(("peer_curve",), "hashes of those curves", np.int32),
    "peer_point": _of_option((ALONG,), "place of the point in the fit; -1 for none", np.int32),
    "peer_mean": replace(_of_option((PEER, ALONG), "mean of the group"), in_data_units=True),
    "peer_spread": replace(
        _of_option((PEER, ALONG), "standard deviation in the group", np.float32), in_data_units=True
    ),
    "peer_scale": _of_option((PEER, _PEER_VARIABLE), "what departures are divided by"),
    "peer_prior": _of_option((PEER, _PEER_VARIABLE), "scale that the other groups suggest"),
    "peer_profile": _of_option((ALONG,), "usual share of the point in a group's variance"),
    "peer_habit": _of_views((PEER, "peer_statistic"), "divisor of a statistic", np.float32),
    "peer_texture_mean": _of_option((PEER, _PEER_FEATURE), "mean of the texture", np.float32),
    "peer_texture_spread": _of_option((PEER, _PEER_FEATURE), "its deviation", np.float32),
    "peer_texture_scale": _of_option((PEER, _PEER_VARIABLE), "its scale"),
    "peer_texture_prior": _of_option((PEER, _PEER_VARIABLE), "its prior scale"),
    "peer_texture_profile": _of_option((_PEER_FEATURE,), "usual share of the feature"),
    "suspect": _of_option((CURVES,), "breaks with the maps before it", np.bool_),
    "suspect_reason": replace(
        _of_option((CURVES,), "how it breaks with them", np.int8), attrs=_flags(SuspectReason)
    ),
    "map_sketch": _of_option((SKETCH, CURVES), "what maps are compared by", np.float32),
    "sketch_point": _of_option((ALONG,), "flat position of the point in the fit", np.int32),
    "break_scale": _of_option((_LAG, "break_feature"), "usual change of a feature"),
    "break_limit": _of_option((_LAG, "break_test"), "limit of the statistic"),
    "echo_season": _of_option(
        (_ECHO,), "place in the climatology that a fault has spoilt", np.int32
    ),
    "echo_sketch": _of_option((SKETCH, _ECHO), "what that adds to a sketch", np.float32),
    "sample_scores": _of_option((COMPONENT, _SAMPLE_TIME), "of the sample, in time", np.float32),
    "sample_years": _of_option((_SAMPLE_TIME,), "their dates as years; NaN without dates"),
    "refined": _optional((LEVEL, CURVES), "its own directions were searched", np.bool_),
    "seed_correlation": _optional((LEVEL,), "estimated rank correlation with another seed's order"),
    "seed_overlap": _optional((LEVEL,), "estimated share of the least deep 5% that it keeps"),
    "tied_share": _optional((LEVEL,), "share of the sample at its least depth"),
    "gap_mean": _optional((ALONG,), "mean of the model that gaps are estimated by"),
    "gap_noise": _optional((ALONG,), "standard deviation of what its factors leave"),
    "gap_loadings": _optional(("gap_factor", ALONG), "its factors, over that deviation"),
    "gap_coupling": _optional(("gap_axis",), "weight of the neighbours along each dimension"),
    "region_cell_mean": _optional(("region_cell", "region_month"), "a cell's mean in a month"),
    "region_cell_position": _optional(("region_axis", "region_cell"), "latitude and longitude"),
}
SUBTRACTED = {"climatology": "season", "trend": "trend_term"}
"""Variables on the input's own cells, each with its last dimension."""

COMPARED, CELLS = "compared", "<cells>"
"""Every time of either input; and what stands for the input's other dimensions."""


class Agreement(IntEnum):
    """How two inputs compare at one time."""

    IDENTICAL = 0
    DIFFERS = 1
    ONLY_FIRST = 2
    ONLY_SECOND = 3


COMPARISON_VARIABLES = {
    "compared_time": Spec((COMPARED,), np.object_, "a time of either input"),
    "compared_status": Spec((COMPARED,), np.int8, "how they compare", attrs=_flags(Agreement)),
    "common_count": Spec((COMPARED,), np.int64, "cells with a value in both"),
    "difference_count": Spec((COMPARED,), np.int64, "cells whose two values differ"),
    "only_first_count": Spec((COMPARED,), np.int64, "cells with a value in the first only"),
    "only_second_count": Spec((COMPARED,), np.int64, "cells with a value in the second only"),
    "difference_mean": Spec(
        (COMPARED,), np.float64, "mean of the differences that are not 0", True
    ),
    "difference_rms": Spec((COMPARED,), np.float64, "their root mean square", True),
    "difference_min": Spec((COMPARED,), np.float64, "the least of them", True),
    "difference_max": Spec((COMPARED,), np.float64, "the greatest of them", True),
    "difference_box": Spec((COMPARED, "box_edge"), np.float64, "south, north, west and east"),
    "cell_difference_count": Spec((CELLS,), np.int64, "times at which it differs, or one lacks it"),
    "cell_difference_mean": Spec((CELLS,), np.float64, "mean of its differences but 0", True),
    "cell_difference_peak": Spec((CELLS,), np.float64, "its largest difference, signed", True),
}
"""What ``minus`` adds. They are of the inputs as read, before any means, anomalies or folding."""

SAMPLE_ONLY = {*SUBTRACTED, "region_cell_mean", "region_cell_position", "peer_member"}
"""The parts of a model that a result of scored curves does not repeat."""

SAMPLE_IN_MEMORY = "sample"
"""The key in the ``encoding`` of scored curves that holds a sample with such parts and no path."""

_RESERVED = {
    *SUBTRACTED,
    *SUBTRACTED.values(),
    *VARIABLES,
    *COMPARISON_VARIABLES,
    *COMPARISON_VARIABLES["difference_box"].dims,
    *(dim for spec in VARIABLES.values() for dim in spec.dims if dim not in (CURVES, ALONG)),
}


def avoid_reserved_name(name: str) -> str:
    """The name of an input's dimension or coordinate in a result: with a suffix if it is taken."""
    return f"{name}_input" if name in _RESERVED else name


def avoid_reserved_names(data: xr.DataArray) -> xr.DataArray:
    """Add the suffix ``_input`` to dimensions and coordinates whose names a result uses."""
    names = {*map(str, data.dims), *map(str, data.coords)}
    renames = {name: avoid_reserved_name(name) for name in names & _RESERVED}
    for old, new in renames.items():
        if new in names:
            raise InputError(f"The data has both {old!r} and {new!r}. Rename one of them.")
    return data.rename(renames) if renames else data
