"""What each command does. A function has its command's name."""

import json
from argparse import Namespace

import xarray as xr

from rhd_dask.api import analysis
from rhd_dask.api.ingest import well_chunked
from rhd_dask.api.simulate import simulate as simulate_curves
from rhd_dask.api.sources import open_source
from rhd_dask.cli.parser import given
from rhd_dask.curves.locations import absolute, without_secrets
from rhd_dask.errors import InputError
from rhd_dask.jobs.cluster import connect, expected_resources
from rhd_dask.jobs.config import SECTIONS, load_job
from rhd_dask.options import (
    ClusterOptions,
    InputOptions,
    PreparationOptions,
    SimulationOptions,
    split_options,
)
from rhd_dask.results.atomic import new_file
from rhd_dask.results.extremes import level_index
from rhd_dask.results.layout import SOFTWARE
from rhd_dask.results.store import CURVE_STORES, RESULTS, check_output, write_store
from rhd_dask.results.summary import printable, summarize
from rhd_dask.results.table import write_table
from rhd_dask.stages.plan import Resources
from rhd_dask.stages.tasks import running, stage


def run(arguments: Namespace) -> None:
    flags = given(arguments, *SECTIONS.values())
    job = load_job(arguments.config, flags, arguments.inputs, arguments.output)
    options, cluster, arguments.output = job.keywords, job.cluster, arguments.output or job.output
    _check_output(arguments, job.inputs, RESULTS)
    source = open_source(job.inputs, job.reading)
    if not (cluster.scheduler or cluster.scheduler_file):  # refuse before a cluster is started
        plan = analysis.describe_plan(source, expected_resources(cluster), **options)
        if arguments.dry_run:
            print(plan)
            return
    with connect(cluster, source.array.nbytes):
        if arguments.dry_run:
            print(analysis.describe_plan(source, Resources.available(), **options))
        else:
            _deliver(analysis.analyze(source, **options), arguments)


def score(arguments: Namespace) -> None:
    options = given(arguments, InputOptions, PreparationOptions)
    reading, _ = split_options(options, InputOptions, PreparationOptions)
    cluster = ClusterOptions.parse(given(arguments, ClusterOptions))
    _check_output(arguments, [arguments.result, *arguments.inputs], RESULTS)
    sample = analysis.as_sample(arguments.result)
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


def ingest(arguments: Namespace) -> None:
    reading = InputOptions.parse(given(arguments, InputOptions))
    cluster = ClusterOptions.parse(given(arguments, ClusterOptions))
    _check_output(arguments, arguments.inputs, CURVE_STORES)
    with stage("Reading"):
        source = open_source(arguments.inputs, reading)
    with connect(cluster, 0), running(source.array.size), stage("Writing"):
        write_store(well_chunked(source, reading), absolute(arguments.output), arguments.overwrite)
    sizes = " x ".join(f"{size:,} {dim}" for dim, size in source.array.sizes.items())
    print(printable(f"Wrote {sizes} to {without_secrets(arguments.output)}"))


def export(arguments: Namespace) -> None:
    form = arguments.output.lower().rpartition(".")[2]
    if form not in ("csv", "parquet"):
        raise InputError(f"The output {arguments.output} must end in .csv or .parquet.")
    result = analysis.as_result(arguments.result)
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
