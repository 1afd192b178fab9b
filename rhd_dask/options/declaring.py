"""Declaring and validating options, explaining bad values, and adding options to signatures."""

import difflib
import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
)

from rhd_dask.errors import InputError

T = TypeVar("T")

EXCLUSIVE_OPTIONS = (
    ("quantile_levels", "regularization"),
    ("n_components", "variance_fraction"),
    ("false_flag_rate", "false_discovery_rate"),
    ("box", "region"),
    ("scheduler", "scheduler_file"),
    *(
        (a, b)
        for a in ("scheduler", "scheduler_file")
        for b in ("workers", "memory_limit", "batch_system")
    ),
)
"""Options that exclude each other. A flag for one overrides a config key for the other."""


F = TypeVar("F", bound=Callable[..., Any])


def _as_list(value: Any) -> Any:
    """Accept one value, a sequence or array, or a comma-separated string."""
    if hasattr(value, "tolist") or hasattr(value, "to_numpy"):
        value = (value if hasattr(value, "tolist") else value.to_numpy()).tolist()
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return value if isinstance(value, list | tuple | range) else [value]


def _as_period(value: Any) -> Any:
    """Accept a start and an end as a sequence, a slice, or an array of NumPy dates."""
    if isinstance(value, slice):
        if value.step is not None:
            raise ValueError("a slice should have no step")
        ends = value.start, value.stop
    elif getattr(getattr(value, "dtype", None), "kind", "") == "M" and value.ndim:
        ends = value
    else:
        ends = _as_list(value)
    return [end.to_numpy()[()] if hasattr(end, "coords") else end for end in ends]


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number, not true or false")
    return value


def _as_text(value: Any) -> Any:
    """A config file may give a column or a year as a number, or a day as a date."""
    if value is None:
        return ""
    return value if isinstance(value, bool | list | dict) else str(value)


Name = Annotated[str, BeforeValidator(_as_text)]
Word = Annotated[str, Field(pattern=r"^[\w.@:+,-]+$")]  # goes into a job script as it is
Period = Annotated[tuple[Name, ...], BeforeValidator(_as_period), Field(min_length=2, max_length=2)]
Several = Annotated[tuple[T, ...], BeforeValidator(_as_list), Field(min_length=1)]
Count = Annotated[int, BeforeValidator(_not_boolean), Field(ge=1)]
Seed = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0, lt=2**63)]
Share = Annotated[float, BeforeValidator(_not_boolean), Field(gt=0, le=1)]
Positive = Annotated[float, BeforeValidator(_not_boolean), Field(gt=0, allow_inf_nan=False)]


def option(
    default: Any, metavar: str | None, text: str, flag: str | None = None, *, secret: bool = False
) -> Any:
    """Declare an option. Its flag is its name with hyphens, unless ``flag`` is given.

    A ``secret`` one is left out of every dump and message.
    """
    extra: dict[str, Any] = {"metavar": metavar, "flag": flag}
    return Field(
        default, description=text, json_schema_extra=extra, exclude=secret, repr=not secret
    )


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

    def _check_exclusive(self) -> None:
        for one, other in EXCLUSIVE_OPTIONS:
            if {one, other} <= self.model_fields_set:
                raise ValueError(f"give {one} or {other}, not both")


def _explain(model: type[BaseModel], problem: Any) -> tuple[str, str]:
    """The name of the option that a pydantic error concerns, and a message for the user."""
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not problem["loc"]:
        return "", f"{cause[0].upper()}{cause[1:]}."
    name = problem["loc"][0]
    if name not in model.model_fields:
        return name, no_such_option(name, model.model_fields)
    field = model.model_fields[name]
    given = name if field.exclude else f"{name}={problem['input']!r:.200}"
    return name, f"{given} cannot be used: {cause[0].lower()}{cause[1:]}. {field.description}"


def no_such_option(name: str, known: Iterable[str], kind: str = "option") -> str:
    """The message for an unknown option, with the closest known name as a hint.

    A name may have a section in front, as in ``method.seed``. Only the last parts are compared.
    """
    by_last = {key.rpartition(".")[2]: key for key in reversed(list(known))}
    close = difflib.get_close_matches(name.rpartition(".")[2], by_last, n=1)
    here = [key for key in known if key.rpartition(".")[0] == name.rpartition(".")[0]]
    hint = f"Did you mean {by_last[close[0]]}?" if close else f"There are: {', '.join(here)}."
    return f"There is no {kind} {name}. {hint}"


def split_options(values: Mapping[str, Any], *groups: type[Options]) -> list[Any]:
    """Sort keywords into their groups, and validate each group."""
    known = [name for group in groups for name in group.model_fields]
    for name in values:
        if name not in known:
            raise InputError(no_such_option(name, known))
    return [g.parse({k: v for k, v in values.items() if k in g.model_fields}) for g in groups]


def with_options(*groups: type[Options]) -> Callable[[F], F]:
    """A decorator that lists the groups' options in a function's signature and docstring.

    The function must take ``**options``, and its docstring must end with its arguments.
    """

    def decorate(function: F) -> F:
        fields = {name: field for group in groups for name, field in group.model_fields.items()}
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        keyword = inspect.Parameter.KEYWORD_ONLY
        added = [inspect.Parameter(name, keyword, default=f.default) for name, f in fields.items()]
        function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
        lines = [
            textwrap.fill(f"    {name}: {field.description}", 96, subsequent_indent=" " * 8)
            for name, field in fields.items()
        ]
        function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), *lines])
        return function

    return decorate
