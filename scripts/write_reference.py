"""Write docs/reference.md from the code. A test holds the two equal."""

import argparse
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import rhd_dask
from rhd_dask import estimator, plot
from rhd_dask.cli.parser import build_parser
from rhd_dask.ops.jobs.config import SECTIONS
from rhd_dask.options import Options, SimulationOptions
from rhd_dask.results.schema import COMPARISON_VARIABLES, VARIABLES, Spec

PAGE = Path(__file__).parents[1] / "docs/reference.md"
GROUPS = {**SECTIONS, "simulation": SimulationOptions}
OPTIONS = {name for group in GROUPS.values() for name in group.model_fields}
INTRODUCTION = """# Reference

Functions, commands, flags, config keys and variables. `help()` on a function
describes its arguments and what it returns. This page is generated from the code."""
ON_OPTIONS = """## Options

An option has one name as a Python keyword and as a key in its section of a
[config file](operations.md#the-config-file). `analyze` takes those of `input`, `preparation` and
`method`; the sections `input` and `output` also have `path`. A flag is mostly that name with
hyphens. Mind that `--directions` is `n_directions`, since `directions=` takes an array."""

ON_VARIABLES = """## Variables

Those of [a result](results.md); each option and rule adds its own. *Curves* stands for the input's
dimensions that enumerate curves, *along* for those that a curve runs along, and *cells* for those
other than time. `climatology` and `trend` lie on the cells."""


def table(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ("| " + " | ".join(c.replace("|", "\\|") for c in line) + " |" for line in lines)
    return f"**{title}**\n\n" + "\n".join(cells)


def call(name: str, function: Any) -> list[str]:
    """The signature, with the declared options as ``**options``, and the first sentence."""
    if inspect.isclass(function) and issubclass(function, Exception):
        text = name
    else:
        signature = inspect.signature(function)
        takes_options = hasattr(function, "__signature__")
        own = [
            p for p in signature.parameters.values() if not (takes_options and p.name in OPTIONS)
        ]
        plain = inspect.Signature([p.replace(annotation=p.empty) for p in own])
        text = f"{name}{str(plain)[:-1]}{', **options' * takes_options})"
    first = " ".join(str(inspect.getdoc(function)).split("\n\n")[0].split())
    return [f"`{text}`", re.sub("``", "`", first)]


def functions() -> Iterator[str]:
    for module in (rhd_dask, plot, estimator):
        rows = [call(name, getattr(module, name)) for name in module.__all__]
        yield table(f"In `{module.__name__}`", ["Name", "Purpose"], rows)


def commands() -> Iterator[str]:
    (choice,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in choice.choices.items():
        own = [a for a in parser._actions if a.dest not in {*OPTIONS, "help", "quiet"}]
        rows = [[f"`{', '.join(a.option_strings) or a.metavar}`", str(a.help)] for a in own]
        taken = {action.dest for action in parser._actions}
        parts = []
        for section, group in GROUPS.items():
            flagged = [k for k, field in group.model_fields.items() if field.json_schema_extra]
            some = [k for k in flagged if k in taken]
            own_keys = [f"`{k}`" for k in some if k != "seed"]  # two groups have that
            parts += [f"those of `{section}`"] if some == flagged else own_keys
        rows += [["Options", f"{', '.join(parts)}."]] if parts else []
        yield table(f"`rhd {name}`: {parser.description}", ["Argument", "Meaning"], rows)


def options(section: str, group: type[Options]) -> str:
    rows = []
    for name, field in group.model_fields.items():
        extra: Any = field.json_schema_extra
        flag = "" if extra is None else f"--{extra['flag'] or name}".replace("_", "-")
        flag = flag and f"`{' '.join(filter(None, [flag, extra['metavar']]))}`"
        default = field.default
        default = ",".join(map(str, default)) if isinstance(default, tuple) else default
        rows.append([f"`{name}`", flag, "" if default is None else str(default), field.description])
    title = f"The section `{section}`" if section in SECTIONS else "`simulation`: for `simulate`"
    return table(title, ["Name", "Flag", "Default", "Meaning"], rows)


def variables(title: str, declared: dict[str, Spec]) -> str:
    rows = []
    for name, spec in declared.items():
        flags = enumerate(spec.attrs.get("flag_meanings", "").split())
        meaning = ": ".join(filter(None, [spec.long_name, ", ".join(f"{k} {w}" for k, w in flags)]))
        rows.append([f"`{name}`", re.sub("[<>]", "*", ", ".join(spec.dims)), meaning])
    return table(title, ["Variable", "Dimensions", "Meaning"], rows)


def page() -> str:
    parts = [
        INTRODUCTION,
        "## Functions",
        *functions(),
        "## Commands\n\nEach takes `--help`, which lists the choices of a flag, and `--quiet`.",
        *commands(),
        ON_OPTIONS,
        *(options(section, group) for section, group in GROUPS.items()),
        ON_VARIABLES,
        variables("Findings and the fitted model", VARIABLES),
        variables("With `minus`", COMPARISON_VARIABLES),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
