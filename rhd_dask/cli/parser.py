"""The commands and their flags. Flags are made from the declared options."""

import argparse
import re
import typing
from typing import Any, NoReturn

from rhd_dask import __version__
from rhd_dask.errors import InputError
from rhd_dask.options import (
    ClusterOptions,
    InputOptions,
    JobOptions,
    MethodOptions,
    Options,
    PreparationOptions,
    SimulationOptions,
)


class _Parser(argparse.ArgumentParser):
    """A parser that raises ``InputError`` and takes negative numbers as values."""

    def __init__(self, **settings: Any) -> None:
        # No abbreviations: a later flag could make them ambiguous, and break scripts.
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"^-(\.?\d|inf)")  # as in --box -10,0,270,280

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def build_parser() -> argparse.ArgumentParser:
    """The parser of all the commands."""
    parser = _Parser(
        prog="rhd",
        description="Rank curves from typical to strange, and find the outliers, by regularized "
        "halfspace depth.",
        epilog="Exit status: 0 done, 2 bad input or options, 3 an alert (with --alert), "
        "1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"rhd-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text)
        sub.add_argument("-q", "--quiet", action="store_true", help="Show no progress.")
        return sub

    run = command("run", "Compute depths, ranks and outliers of a collection of curves.")
    _add_inputs(run, "*")
    _add_output(run, "OUT.zarr", required=False)
    run.add_argument("--config", metavar="FILE", help="A job's YAML file; flags override it.")
    run.add_argument(
        "--report",
        nargs="?",
        const="",
        metavar="REPORT.html",
        dest="page",
        help="Write a report page too; by default beside the output.",
    )
    run.add_argument("--dry-run", action="store_true", help="Print the plan, and stop.")
    _add_options(run, MethodOptions, InputOptions, PreparationOptions, ClusterOptions)

    score = command("score", "Compute depths and flags of new curves against a stored result.")
    score.add_argument("result", metavar="RESULT", help="What `rhd run` wrote.")
    _add_inputs(score)
    _add_output(score, "OUT.zarr")
    _add_options(score, InputOptions)
    _add_options(score, PreparationOptions, only=("time_range", "fill_values"))
    _add_options(score, ClusterOptions)

    job = command("reprocess", "Bring an output folder up to date with its inputs, unattended.")
    job.add_argument("config", metavar="CONFIG", help="The job's YAML file; flags override it.")
    job.add_argument("-o", "--output", metavar="FOLDER", help="In place of the file's output.")
    _add_options(job, JobOptions, MethodOptions, InputOptions, PreparationOptions, ClusterOptions)

    report = command("report", "Write one self-contained page that shows a result.")
    report.add_argument("result", metavar="RESULT", help="A result, or a job's output folder.")
    _add_output(report, "REPORT.html")

    ingest = command("ingest", "Convert tables or grids to a Zarr store of whole curves.")
    _add_inputs(ingest)
    _add_output(ingest, "OUT.zarr")
    _add_options(ingest, InputOptions, ClusterOptions)

    export = command("export", "Write a result as a table with one row per curve.")
    export.add_argument("result", metavar="RESULT", help="What `rhd run` or `rhd score` wrote.")
    _add_output(export, "OUT.csv|OUT.parquet")
    rows = export.add_mutually_exclusive_group()
    rows.add_argument(
        "--regions", action="store_true", help="A row for each patch or run of flags."
    )
    rows.add_argument("--events", action="store_true", help="A row for each lasting departure.")
    rows.add_argument("--outliers-only", action="store_true", help="Most outlying first.")
    export.add_argument("--quantile-level", type=float, metavar="U", help="By default the highest.")

    for parser_of_result in (report, export):
        parser_of_result.add_argument(
            "--history", action="store_true", help="Every curve that a monitoring job has judged."
        )

    simulate = command("simulate", "Write random curves with known outliers.")
    simulate.add_argument("n", type=int, metavar="N", help="Number of curves.")
    _add_output(simulate, "OUT.zarr")
    _add_options(simulate, SimulationOptions, ClusterOptions)
    return parser


def _add_inputs(parser: argparse.ArgumentParser, number: str = "+") -> None:
    parser.add_argument(
        "inputs",
        nargs=number,
        metavar="INPUT",
        help="NetCDF, Zarr, a table, Excel, Parquet, .npy or a zip: a path, folder, glob or URL.",
    )


def _add_output(parser: argparse.ArgumentParser, metavar: str, required: bool = True) -> None:
    parser.add_argument(
        "-o", "--output", required=required, metavar=metavar, help="Where to write."
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace an earlier output.")


def _add_options(
    parser: argparse.ArgumentParser, *groups: type[Options], only: tuple[str, ...] = ()
) -> None:
    """Add a flag for each option of the groups, or for ``only`` some of them."""
    for group in groups:
        section = parser.add_argument_group(group.__doc__)
        for name, field in group.model_fields.items():
            extra: Any = field.json_schema_extra
            if extra is None or (only and name not in only):
                continue
            text = str(field.description).replace("%", "%%")
            flag = "--" + (extra["flag"] or name).replace("_", "-")
            if field.annotation is bool:
                action = argparse.BooleanOptionalAction
                section.add_argument(flag, dest=name, action=action, help=text)
                continue
            if field.default not in (None, "auto"):
                several = isinstance(field.default, tuple)
                text += (
                    f" Default: {','.join(map(str, field.default)) if several else field.default}."
                )
            metavar = extra["metavar"] or "{" + ",".join(_literal_choices(field.annotation)) + "}"
            section.add_argument(flag, dest=name, metavar=metavar, help=text)


def _literal_choices(annotation: Any) -> list[str]:
    if isinstance(annotation, str):
        return [annotation]
    return [choice for inner in typing.get_args(annotation) for choice in _literal_choices(inner)]


def given(arguments: argparse.Namespace, *groups: type[Options]) -> dict[str, Any]:
    """The options of some groups that were given as flags."""
    values = {name: getattr(arguments, name, None) for g in groups for name in g.model_fields}
    return {name: value for name, value in values.items() if value is not None}
