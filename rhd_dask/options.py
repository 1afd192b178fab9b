"""Every option, declared once. Keywords, command-line flags and config keys follow from here."""

import difflib
import re
import typing
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from rhd_dask.errors import InputError

T = TypeVar("T")

RIVALS = (
    ("quantile_levels", "regularization"),
    ("n_components", "variance_fraction"),
    ("box", "region"),
    ("scheduler", "scheduler_file"),
    *(
        (a, b)
        for a in ("scheduler", "scheduler_file")
        for b in ("workers", "memory_limit", "batch_system")
    ),
)
"""Options that exclude each other. A flag for one overrides a config key for the other."""


def _as_list(value: Any) -> Any:
    """One value, several, or several in one text with commas."""
    if hasattr(value, "tolist") or hasattr(value, "to_numpy"):
        value = (value if hasattr(value, "tolist") else value.to_numpy()).tolist()
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return value if isinstance(value, list | tuple | range) else [value]


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number, not true or false")
    return value


def _as_text(value: Any) -> Any:
    """A config file may give a column or a year as a number, or a day as a date."""
    return (
        "" if value is None else str(value) if not isinstance(value, bool | list | dict) else value
    )


def _yes_or_no(value: Any) -> Any:
    return ("yes" if value else "no") if isinstance(value, bool) else value


def _region(value: Any) -> Any:
    return re.sub(r"[\W_]", "", str(value).lower().replace("ñ", "n"))


Name = Annotated[str, BeforeValidator(_as_text)]
Word = Annotated[str, Field(pattern=r"^[\w.@:+,-]+$")]  # goes into a job script as it is
Period = Annotated[tuple[Name, ...], BeforeValidator(_as_list), Field(min_length=2, max_length=2)]
Several = Annotated[tuple[T, ...], BeforeValidator(_as_list), Field(min_length=1)]
Count = Annotated[int, BeforeValidator(_not_boolean), Field(ge=1)]
Seed = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0, lt=2**63)]
Share = Annotated[float, BeforeValidator(_not_boolean), Field(gt=0, le=1)]
Positive = Annotated[float, BeforeValidator(_not_boolean), Field(gt=0, allow_inf_nan=False)]


def option(default: Any, metavar: str | None, text: str, flag: str | None = None) -> Any:
    """Declare an option. Its flag is its name with hyphens, unless ``flag`` is given."""
    return Field(default, description=text, json_schema_extra={"metavar": metavar, "flag": flag})


class Options(BaseModel):
    """A frozen group of options, validated at entry."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", defer_build=True, ser_json_inf_nan="strings"
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate, or raise one readable error. None stands for an option's default."""
        try:
            return cls(**{str(k): v for k, v in values.items() if v is not None})
        except ValidationError as error:
            problems: dict[str, str] = {}
            for problem in error.errors():
                problems.setdefault(*_explain(cls, problem))
            raise InputError(" ".join(problems.values())) from None

    def _one_of_rivals(self) -> None:
        for one, other in RIVALS:
            if {one, other} <= self.model_fields_set:
                raise ValueError(f"give {one} or {other}, not both")


def _explain(model: type[BaseModel], problem: Any) -> tuple[str, str]:
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not problem["loc"]:
        return "", f"{cause[0].upper()}{cause[1:]}."
    name = problem["loc"][0]
    if name not in model.model_fields:
        return name, no_such_option(name, model.model_fields)
    description = model.model_fields[name].description
    return (
        name,
        f"{name}={problem['input']!r} cannot be used: {cause[0].lower()}{cause[1:]}. {description}",
    )


def no_such_option(name: str, known: Iterable[str], kind: str = "option") -> str:
    """Names may have a section in front, as in ``method.seed``; the last parts are compared."""
    by_last = {key.rpartition(".")[2]: key for key in reversed(list(known))}
    close = difflib.get_close_matches(name.rpartition(".")[2], by_last, n=1)
    here = [key for key in known if key.rpartition(".")[0] == name.rpartition(".")[0]]
    hint = f"Did you mean {by_last[close[0]]}?" if close else f"There are: {', '.join(here)}."
    return f"There is no {kind} {name}. {hint}"


class MethodOptions(Options):
    """Method"""

    quantile_levels: Several[Share] = option(
        (0.95,),
        "U[,U]",
        "Quantile levels u in (0, 1] that set the regularization: low levels look at magnitude, "
        "high ones at shape too, and 1 is Tukey's depth of the scores.",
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
    rule: Literal["auto", "paper", "bulk"] = option(
        "auto",
        None,
        "The outlier rule: the paper's, which looks at the least deep curves only, or ours for "
        "large collections. auto is the paper's up to 1,000 curves.",
    )
    factor: Positive | Literal["auto"] = option(
        "auto", "F", "The fence lies this many IQRs beyond the quartiles; auto calibrates it."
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
    seed: Seed = option(0, "S", "Seed of the random directions.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._one_of_rivals()
        levels = self.regularization or self.quantile_levels
        if len(set(levels)) < len(levels):
            raise ValueError(f"the levels {list(levels)} repeat a value; give each once")
        return self


class InputOptions(Options):
    """Input"""

    var: Several[Name] | None = option(
        None,
        "V[,V]",
        "The variable, or a long table's column of values. Several make one multivariate curve.",
    )
    along: Several[Name] | None = option(
        None,
        "DIM[,DIM]",
        "The dimensions that a curve runs along; all others enumerate curves. By default time, "
        "else the last. With latitude and longitude, each map is an observation.",
    )
    layout: Literal["auto", "wide", "transposed", "long"] = option(
        "auto", None, "A table has a row per curve, a column per curve, or a row per value."
    )
    header: Annotated[Literal["auto", "yes", "no"], BeforeValidator(_yes_or_no)] = option(
        "auto", None, "Whether a table's first row names its columns."
    )
    id_columns: Several[Name] | None = option(
        None, "C[,C]", "The columns that name a curve, by name or number from 1; or none."
    )
    time_columns: Annotated[Several[Name], Field(max_length=3)] | None = option(
        None, "C[,C]", "The column of times; or those of year, month and perhaps day."
    )
    encoding: str | None = option(None, "NAME", "A text file's encoding, such as cp1251.")
    delimiter: Annotated[str, Field(pattern=r"^(.|tab|space|\\t)$")] | None = option(
        None, "CHAR", "What separates the columns: one character, tab or space."
    )
    decimal: Literal[".", ","] | None = option(None, "MARK", "The decimal mark: . or ,")
    date_order: Literal["dmy", "mdy"] | None = option(None, None, "How to read 01/02/2003.")


class PreparationOptions(Options):
    """Preparation"""

    fill_values: Several[float] | None = option(
        None, "X[,X]", "Values that mean missing, besides those the file declares."
    )
    box: Annotated[Several[float], Field(min_length=4, max_length=4)] | None = option(
        None, "S,N,W,E", "Keep the cells in this box, in degrees; it runs eastwards from W to E."
    )
    region: (
        Annotated[Literal["nino12", "nino3", "nino34", "nino4"], BeforeValidator(_region)] | None
    ) = option(None, None, "Keep the cells of this Niño region.")
    time_range: Period | None = option(
        None, "START,END", "Keep these times, ends included: 1990,2020-06. An end may be empty."
    )
    regional_mean: bool = option(False, None, "Average over the cells, weighted by area.")
    monthly: bool = option(False, None, "Average to calendar months.")
    anomalies: bool = option(False, None, "Subtract each month's or day's climatology.")
    base_period: Period | None = option(
        None, "START,END", "The times that the climatology is taken from; by default all."
    )
    detrend: bool = option(False, None, "Subtract each series' least-squares line.")
    fold: Literal["year"] | None = option(None, None, "Cut each series into yearly curves.")
    first_month: Annotated[Count, Field(le=12)] = option(
        1, "MONTH", "The month that begins a year."
    )
    gaps: Literal["omit", "interpolate", "fail"] = option(
        "omit", None, "What happens to a curve with missing values."
    )
    max_gap: Count = option(3, "STEPS", "The longest gap that is interpolated.")
    drop_constant: bool = option(False, None, "Leave out constant curves, such as cells under ice.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._one_of_rivals()
        if self.box and not (
            -90 <= self.box[0] <= self.box[1] <= 90 and max(map(abs, self.box)) <= 720
        ):
            raise ValueError("box is south,north,west,east, with latitudes rising from -90 to 90")
        for name, used, needed in (
            ("base_period", self.anomalies, "anomalies"),
            ("first_month", self.fold, "fold"),
            ("max_gap", self.gaps == "interpolate", "gaps interpolate"),
        ):
            if not used and getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"{name} has no effect without {needed}; give both or neither")
        return self


OutlierKind = Literal[
    "magnitude",
    "jump",
    "peak",
    "wiggle",
    "nondifferentiable",
    "linear",
    "quadratic",
    "cubic",
    "phase",
]
OUTLIER_KINDS: tuple[str, ...] = typing.get_args(OutlierKind)


class SimulationOptions(Options):
    """Simulation"""

    model: Literal["paper", "gaussian", "t5", "rough", "bumps"] = option(
        "paper",
        None,
        "The inliers: the paper's; Gaussian or t(5) with the same covariance; a rough Gaussian "
        "process; or two bumps that vary in phase.",
    )
    outlier_fraction: Annotated[float, Field(ge=0, le=1)] = option(
        0.0, "SHARE", "Share of the curves that are outliers."
    )
    outliers: Several[OutlierKind] | None = option(
        None,
        "KIND[,KIND]",
        f"Kinds of outlier, in equal parts, from: {', '.join(OUTLIER_KINDS)}. By default the "
        "paper's eight, or phase for the bumps.",
    )
    random_signs: bool = option(True, None, "Flip each outlier with probability one half.")
    n_points: Annotated[Count, Field(ge=2, le=10_000)] = option(
        50, "P", "Points per curve.", "points"
    )
    chunk_size: Count | None = option(None, "N", "Curves per chunk.")
    seed: Seed = option(0, "S", "Seed of the curves.")

    @property
    def kinds(self) -> tuple[str, ...]:
        return self.outliers or (("phase",) if self.model == "bumps" else OUTLIER_KINDS[:-1])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if "phase" in self.kinds and self.model != "bumps":
            raise ValueError("phase outliers need inliers that have a phase; use model bumps")
        if self.outliers and "outlier_fraction" not in self.model_fields_set:
            raise ValueError("kinds of outlier are given, but no outlier_fraction; give it too")
        return self


class ClusterOptions(Options):
    """Cluster"""

    workers: Count | None = option(
        None, "N", "Start this many workers: on this machine, or through the queue."
    )
    memory_limit: str | None = option(None, "SIZE", "Memory per worker, such as 4GB.")
    scheduler: str | None = option(None, "ADDRESS", "Join this Dask scheduler.")
    scheduler_file: str | None = option(None, "FILE", "Join the scheduler that wrote this file.")
    tls_ca_file: str | None = option(None, "FILE", "For TLS: the authority's certificate.")
    tls_cert: str | None = option(None, "FILE", "For TLS: our certificate.")
    tls_key: str | None = option(None, "FILE", "For TLS: our key, unless the certificate has it.")
    timeout: Positive = option(120, "SECONDS", "Give up after this long without a worker.")
    batch_system: Literal["slurm", "pbs"] | None = option(
        None, None, "Start the workers as jobs of this batch system."
    )
    max_workers: Count | None = option(
        None, "N", "Let the batch cluster grow with the work, from workers (or 1) up to this many."
    )
    workers_per_job: Count = option(1, "N", "Workers, of one core each, in a batch job.")
    queue: Word | None = option(None, "NAME", "The partition or queue.")
    account: Word | None = option(None, "NAME", "The account to charge.")
    walltime: Annotated[str, Field(pattern=r"^\d+:[0-5]\d:[0-5]\d$")] = option(
        "01:00:00", "HH:MM:SS", "Time limit of a job. Workers retire before it and are replaced."
    )
    interface: Word | None = option(
        None, "NAME", "The network interface on which scheduler and batch workers listen."
    )
    job_directives: tuple[str, ...] = Field((), description="More lines for a job's header.")
    job_prologue: tuple[str, ...] = Field((), description="Shell lines to run before a worker.")
    log_directory: str | None = option(None, "FOLDER", "Where batch jobs write their logs.")

    @property
    def is_remote(self) -> bool:
        return bool(self.scheduler or self.scheduler_file or self.batch_system)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._one_of_rivals()
        fields = list(type(self).model_fields)
        for_batch = self.model_fields_set & set(fields[fields.index("max_workers") :])
        if for_batch and not self.batch_system:
            raise ValueError(f"{min(for_batch)} has no effect without batch_system")
        if self.batch_system and not (self.interface and self.memory_limit):
            raise ValueError(
                "a batch cluster needs memory_limit, and the interface on which its nodes reach "
                "each other (such as ib0 or eth0; lo for one machine)"
            )
        if self.max_workers and self.max_workers < (self.workers or 1):
            raise ValueError("max_workers is less than workers")
        if (self.tls_ca_file or self.tls_cert or self.tls_key) and not (
            self.tls_ca_file and self.tls_cert and self.is_remote
        ):
            raise ValueError("TLS needs tls_ca_file, tls_cert, and a scheduler or batch system")
        return self


class JobOptions(Options):
    """Reprocessing"""

    mode: Literal["refit", "monitor"] = option(
        "refit", None, "Fit everything again, or score new and revised curves against a reference."
    )
    reference: str | None = option(
        None, "RESULT", "The result to monitor against; by default the output's last fit."
    )
    keep: Count = option(10, "N", "How many runs to keep.")
    report: bool = option(False, None, "Write report.html into each run.")
    alert: bool = option(False, None, "Exit with status 3 when there are new outliers.")
    lock_wait: Annotated[float, Field(ge=0)] = option(
        3600, "SECONDS", "How long to wait for another job on the same output."
    )


def split_options(values: Mapping[str, Any], *groups: type[Options]) -> list[Any]:
    """Sort keywords into their groups, and validate each group."""
    known = [name for group in groups for name in group.model_fields]
    for name in values:
        if name not in known:
            raise InputError(no_such_option(name, known))
    return [g.parse({k: v for k, v in values.items() if k in g.model_fields}) for g in groups]
