"""What each command does. A function has its command's name."""

import json
import os
from argparse import Namespace
from pathlib import Path

import xarray as xr

from rhd_dask.api import analysis
from rhd_dask.api.arguments import as_result, as_sample
from rhd_dask.api.ingest import ingest as ingest_curves
from rhd_dask.api.planning import describe_plan
from rhd_dask.api.simulate import simulate as simulate_curves
from rhd_dask.api.sources import open_source
from rhd_dask.cli.parser import given
from rhd_dask.curves.locations import absolute, without_secrets
from rhd_dask.errors import InputError
from rhd_dask.jobs.cluster import connect, expected_resources
from rhd_dask.jobs.config import SECTIONS, load_job
from rhd_dask.log import stage
from rhd_dask.options import (
    ClusterOptions,
    InputOptions,
    PreparationOptions,
    SimulationOptions,
    split_options,
)
from rhd_dask.report.page import render
from rhd_dask.results.atomic import new_file
from rhd_dask.results.extremes import level_index
from rhd_dask.results.layout import SOFTWARE
from rhd_dask.results.pointer import read_pointer
from rhd_dask.results.store import CURVE_STORES, RESULTS, check_output, write_store
from rhd_dask.results.summary import printable, summarize
from rhd_dask.results.table import write_table
from rhd_dask.stages.plan import Resources


def run(arguments: Namespace) -> None:
    flags = given(arguments, *SECTIONS.values())
    job = load_job(arguments.config, flags, arguments.inputs, arguments.output)
    options, cluster, arguments.output = job.keywords, job.cluster, arguments.output or job.output
    _check_output(arguments, job.inputs, RESULTS)
    page = arguments.page
    if page == "" or (page is None and job.options.report):
        page = os.path.splitext(arguments.output.rstrip("/"))[0] + ".html"
    if page:
        _check_page(page, [*job.inputs, job.output], arguments.overwrite)
    source = open_source(job.inputs, job.reading)
    if not (cluster.scheduler or cluster.scheduler_file):  # refuse before a cluster is started
        plan = describe_plan(source, expected_resources(cluster), **options)
        if arguments.dry_run:
            print(plan)
            return
    with connect(cluster, source.array.nbytes):
        if arguments.dry_run:
            print(describe_plan(source, Resources.available(), **options))
        else:
            result = analysis.analyze(source, **options)
            _deliver(result, arguments)
            if page:
                _report(result, page)


def score(arguments: Namespace) -> None:
    options = given(arguments, InputOptions, PreparationOptions)
    reading, _ = split_options(options, InputOptions, PreparationOptions)
    cluster = ClusterOptions.parse(given(arguments, ClusterOptions))
    _check_output(arguments, [arguments.result, *arguments.inputs], RESULTS)
    sample = as_sample(arguments.result)
    source = open_source(arguments.inputs, reading, sample)
    with connect(cluster, source.array.nbytes + sample["scores"].nbytes):
        _deliver(analysis.score(sample, source, **options), arguments)


def simulate(arguments: Namespace) -> None:
    data = simulate_curves(arguments.n, **given(arguments, SimulationOptions))
    _check_output(arguments, [], CURVE_STORES)
    with connect(ClusterOptions.parse(given(arguments, ClusterOptions)), 0), stage("Writing"):
        write_store(
            data.assign_attrs(software=SOFTWARE, kind="curves"),
            absolute(arguments.output),
            arguments.overwrite,
        )
    print(f"Wrote {arguments.n:,} curves to {without_secrets(arguments.output)}")


def report(arguments: Namespace) -> None:
    result = as_result(arguments.result)
    # A job's output folder may hold the page; only a store itself may not.
    stores = [] if read_pointer(absolute(arguments.result)) else [arguments.result]
    _check_page(arguments.output, stores + json.loads(result.attrs["inputs"]), arguments.overwrite)
    _report(result, arguments.output)


def _check_page(page: str, inputs: list[str], overwrite: bool) -> None:
    if not page.lower().endswith((".html", ".htm")):
        raise InputError(f"The report's name, {page}, must end in .html.")
    check_output(absolute(page), [*map(absolute, inputs)], overwrite, ())


def _report(result: xr.Dataset, page: str) -> None:
    with new_file(absolute(page)) as path:
        Path(path).write_bytes(render(result))
    print(f"Report      {without_secrets(page)}")


def ingest(arguments: Namespace) -> None:
    reading = InputOptions.parse(given(arguments, InputOptions))
    cluster = ClusterOptions.parse(given(arguments, ClusterOptions))
    _check_output(arguments, arguments.inputs, CURVE_STORES)
    with stage("Reading"):
        source = open_source(arguments.inputs, reading)
    with connect(cluster, 0), stage("Writing"):
        ingest_curves(source, reading, absolute(arguments.output), arguments.overwrite)
    sizes = " x ".join(f"{size:,} {dim}" for dim, size in source.array.sizes.items())
    print(printable(f"Wrote {sizes} to {without_secrets(arguments.output)}"))


def export(arguments: Namespace) -> None:
    form = arguments.output.lower().rpartition(".")[2]
    if form not in ("csv", "parquet"):
        raise InputError(f"The output {arguments.output} must end in .csv or .parquet.")
    result = as_result(arguments.result)
    _check_output(arguments, [arguments.result, *json.loads(result.attrs["inputs"])], ())
    level = level_index(result, arguments.quantile_level)
    with new_file(absolute(arguments.output)) as path:
        n_rows = write_table(result, path, form, level, arguments.outliers_only)
    print(f"Wrote {n_rows:,} rows to {without_secrets(arguments.output)}")


def _check_output(arguments: Namespace, inputs: list[str], kinds: tuple[str, ...]) -> None:
    check_output(absolute(arguments.output), [*map(absolute, inputs)], arguments.overwrite, kinds)


def _deliver(result: xr.Dataset, arguments: Namespace) -> None:
    with stage("Writing"):
        write_store(result, absolute(arguments.output), arguments.overwrite)
    print(summarize(result))
    print(f"Result      {without_secrets(arguments.output)}")
