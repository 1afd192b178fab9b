"""Every option, declared once. Keywords, command-line flags and config keys follow from here."""

import difflib
import typing
from collections.abc import Mapping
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

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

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

    def _at_most_one(self, *names: str) -> None:
        given = [name for name in names if name in self.model_fields_set]
        if len(given) > 1:
            raise ValueError(f"give {' or '.join(given)}, not both")


def _explain(model: type[BaseModel], problem: Any) -> tuple[str, str]:
    path: list[str] = []
    description = ""
    for part in problem["loc"]:
        field = model.model_fields.get(part)
        if field is None:
            if problem["type"] == "extra_forbidden":
                return str(problem["loc"]), _unknown(model, path, part)
            break
        path.append(part)
        description = field.description or ""
        kinds = (field.annotation, *typing.get_args(field.annotation))
        inner = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]
        if not inner:
            break
        model = inner[0]
    name, cause = ".".join(path), problem["msg"].removeprefix("Value error, ")
    cause = cause[0].lower() + cause[1:].replace("nput should", "t should")
    if problem["type"] == "missing":
        return name, f"The option {name} is required. {description}"
    if isinstance(problem["input"], Mapping):  # never echoed: it may hold a secret
        return name, f"{name + ': ' if name else ''}{cause[0].upper()}{cause[1:]}."
    return name, f"{name}={problem['input']!r} cannot be used: {cause}. {description}".strip()


def _unknown(model: type[BaseModel], path: list[str], name: str) -> str:
    known = list(model.model_fields)
    for section, field in model.model_fields.items():
        known += [f"{section}.{key}" for key in getattr(field.annotation, "model_fields", ())]
    by_last = {key.rpartition(".")[2]: key for key in reversed(known)}
    close = difflib.get_close_matches(name, by_last, n=1)
    hint = (
        f"Did you mean {'.'.join([*path, by_last[close[0]]])}?"
        if close
        else f"The options are: {', '.join(model.model_fields)}."
    )
    return f"There is no option {'.'.join([*path, name])}. {hint}"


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
        self._at_most_one("quantile_levels", "regularization")
        self._at_most_one("n_components", "variance_fraction")
        levels = self.regularization or self.quantile_levels
        if len(set(levels)) < len(levels):
            raise ValueError(f"the levels {list(levels)} repeat a value; give each once")
        return self


class InputOptions(Options):
    """Input"""

    var: Several[str] | None = option(None, "V", "The variable to analyse.")
    along: Several[str] | None = option(
        None,
        "DIM[,DIM]",
        "The dimensions that a curve runs along; all others enumerate curves. By default time, "
        "else the last.",
    )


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

    workers: Count | None = option(None, "N", "Start a local cluster of this many processes.")
    memory_limit: str | None = option(None, "SIZE", "Memory per worker, such as 4GB.")
    scheduler: str | None = option(None, "ADDRESS", "Join this Dask scheduler.")
    timeout: Positive = option(120, "SECONDS", "Give up after this long without a worker.")


def split_options(values: Mapping[str, Any], *groups: type[Options]) -> list[Any]:
    """Sort keywords into their groups, and validate each group."""
    known = [name for group in groups for name in group.model_fields]
    for name in values:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"The options are: {', '.join(known)}."
            raise InputError(f"There is no option {name}. {hint}")
    return [g.parse({k: v for k, v in values.items() if k in g.model_fields}) for g in groups]
