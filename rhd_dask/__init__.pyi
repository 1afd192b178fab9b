# The public functions with their options spelled out, for type checkers and editors.
# They are declared in options/, and tests/options/test_stub.py holds this file equal to them.
# None stands for an option's default.

import datetime
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from rhd_dask import estimator as estimator
from rhd_dask import plot as plot
from rhd_dask.aliases import DataLike, ResultLike
from rhd_dask.api.drift import choose_quantile_level, drift_test
from rhd_dask.api.explain import explain
from rhd_dask.api.findings import events, outliers, regions, summary
from rhd_dask.api.report import write_report
from rhd_dask.api.results import open_result, save_result
from rhd_dask.errors import DataWarning, InputError

__version__: str
__all__ = [
    "DataWarning",
    "InputError",
    "analyze",
    "choose_quantile_level",
    "drift_test",
    "events",
    "explain",
    "open_result",
    "outliers",
    "regions",
    "save_result",
    "score",
    "simulate",
    "summary",
    "write_report",
]

_Integer: TypeAlias = int | np.integer
_Real: TypeAlias = float | np.floating | np.integer
_Names: TypeAlias = str | int | Sequence[str | int]
_Period: TypeAlias = str | slice | Sequence[str | float | datetime.date | np.datetime64 | None]

def analyze(
    data: DataLike,
    *,
    directions: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    quantile_levels: ArrayLike | None = (0.95,),
    regularization: ArrayLike | None = None,
    n_components: _Integer | None = None,
    variance_fraction: _Real | None = None,
    n_directions: _Integer | None = 1000,
    count_directions: Literal["drawn", "accepted"] | None = "drawn",
    refine: bool | None = False,
    rule: Literal["auto", "paper", "bulk", "none"] | None = "auto",
    factor: _Real | Literal["auto"] | None = "auto",
    factor_criterion: Literal["dataset", "curve"] | None = "dataset",
    false_flag_rate: _Real | None = 0.007,
    false_discovery_rate: _Real | None = None,
    clean: bool | None = False,
    seed: _Integer | None = 0,
    var: _Names | None = None,
    along: _Names | None = None,
    select: Mapping[str, object] | str | None = None,
    group: str | None = None,
    time_units: str | None = None,
    valid_range: Literal["auto", "stored", "unpacked", "ignore"] = "auto",
    engine: str | None = None,
    member: str | None = None,
    sheet: str | int | None = None,
    rows: str | Sequence[str | int | None] | None = None,
    layout: Literal["auto", "wide", "transposed", "long"] | None = "auto",
    header: Literal["auto", "yes", "no"] | bool | None = "auto",
    id_columns: _Names | None = None,
    time_columns: _Names | None = None,
    value_columns: _Names | None = None,
    missing_text: _Names | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    overlap: Literal["refuse", "first", "last", "stack"] | None = "refuse",
    minus: DataLike | None = None,
    storage_options: Mapping[str, object] | str | None = None,
    fill_values: ArrayLike | None = None,
    box: ArrayLike | None = None,
    region: Literal["nino12", "nino3", "nino34", "nino4"] | None = None,
    time_range: _Period | None = None,
    regional_mean: bool | None = False,
    monthly: bool | None = False,
    anomalies: bool | None = False,
    base_period: _Period | None = None,
    climatology_window: int | None = None,
    detrend: bool | None = False,
    fold: Literal["year", "week", "day"] | None = None,
    first_month: _Integer | None = 1,
    gaps: Literal["omit", "interpolate", "estimate", "fail"] | None = "omit",
    max_gap: _Integer | None = 3,
    drop_constant: bool | None = False,
    align: Literal["start", "end", "stretch"] | None = None,
    resample: _Integer | None = None,
    transform: str | Sequence[Literal["log", "standardize", "derivative"]] | None = None,
    by: _Names | None = None,
) -> xr.Dataset: ...
def score(
    result: ResultLike,
    new_data: DataLike,
    *,
    var: _Names | None = None,
    along: _Names | None = None,
    select: Mapping[str, object] | str | None = None,
    group: str | None = None,
    time_units: str | None = None,
    valid_range: Literal["auto", "stored", "unpacked", "ignore"] = "auto",
    engine: str | None = None,
    member: str | None = None,
    sheet: str | int | None = None,
    rows: str | Sequence[str | int | None] | None = None,
    layout: Literal["auto", "wide", "transposed", "long"] | None = "auto",
    header: Literal["auto", "yes", "no"] | bool | None = "auto",
    id_columns: _Names | None = None,
    time_columns: _Names | None = None,
    value_columns: _Names | None = None,
    missing_text: _Names | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    overlap: Literal["refuse", "first", "last", "stack"] | None = "refuse",
    minus: DataLike | None = None,
    storage_options: Mapping[str, object] | str | None = None,
    fill_values: ArrayLike | None = None,
    box: ArrayLike | None = None,
    region: Literal["nino12", "nino3", "nino34", "nino4"] | None = None,
    time_range: _Period | None = None,
    regional_mean: bool | None = False,
    monthly: bool | None = False,
    anomalies: bool | None = False,
    base_period: _Period | None = None,
    climatology_window: int | None = None,
    detrend: bool | None = False,
    fold: Literal["year", "week", "day"] | None = None,
    first_month: _Integer | None = 1,
    gaps: Literal["omit", "interpolate", "estimate", "fail"] | None = "omit",
    max_gap: _Integer | None = 3,
    drop_constant: bool | None = False,
    align: Literal["start", "end", "stretch"] | None = None,
    resample: _Integer | None = None,
    transform: str | Sequence[Literal["log", "standardize", "derivative"]] | None = None,
    by: _Names | None = None,
) -> xr.Dataset: ...
def simulate(
    n: _Integer,
    *,
    model: Literal["paper", "gaussian", "t5", "rough", "bumps"] | None = "paper",
    outlier_fraction: _Real | None = 0.0,
    outliers: str | Sequence[str] | None = None,
    random_signs: bool | None = True,
    n_points: _Integer | None = 50,
    chunk_size: _Integer | None = None,
    seed: _Integer | None = 0,
) -> xr.Dataset: ...
