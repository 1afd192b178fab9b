"""Showing declared options in a function's signature and docstring."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from rhd_dask.options import Options

F = TypeVar("F", bound=Callable[..., Any])


def with_options(*groups: type[Options]) -> Callable[[F], F]:
    """For a function that takes ``**options`` and whose docstring ends with its arguments."""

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
