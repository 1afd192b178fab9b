"""What each command does. A function has its command's name."""

import json
import os
from argparse import Namespace
from collections.abc import Iterable

import pandas as pd
import xarray as xr

from rhd_dask.api.findings import events, outliers, regions
from rhd_dask.api.report import check_page, stores_of, write_page
from rhd_dask.api.results import as_sample, open_result
from rhd_dask.api.simulate import simulate as simulate_curves
from rhd_dask.cli.parser import given
from rhd_dask.engine.resources import Resources
from rhd_dask.errors import InputError, without_secrets
from rhd_dask.files.atomic import new_file
from rhd_dask.files.locations import absolute
from rhd_dask.files.streams import show
from rhd_dask.io.ingest import ingest as ingest_curves
from rhd_dask.io.opening import open_curves
from rhd_dask.log import printable, stage
from rhd_dask.model.cache import NoCache
from rhd_dask.model.fitting import fit_sample
from rhd_dask.model.planning import Analysis
from rhd_dask.model.scoring import score_curves
from rhd_dask.ops.clusters.cluster import Cluster, expected_resources
from rhd_dask.ops.jobs.config import SECTIONS, load_job
from rhd_dask.options import (
    ClusterOptions,
    InputOptions,
    PreparationOptions,
    SimulationOptions,
    split_options,
)
from rhd_dask.results.accessors import is_comparison, with_level_dimension
from rhd_dask.results.history import at_highest_level
from rhd_dask.results.schema import LEVEL, SOFTWARE
from rhd_dask.results.selection import level_index
from rhd_dask.results.store import CURVE_STORES, RESULTS, check_output, write_store
from rhd_dask.view.plan import describe_plan
from rhd_dask.view.summary import summarize
from rhd_dask.view.table import batches, dates_as_text, write_table


def run(arguments: Namespace) -> None:
    """Fit a sample and write its result; or, in a dry run, print the plan."""
    flags = given(arguments, *SECTIONS.values())
    job = load_job(arguments.config, flags, arguments.inputs, arguments.output)
    options, arguments.output = job.cluster, arguments.output or job.output
    _check_output(arguments, job.inputs, RESULTS)
    page = arguments.page
    if page == "" or (page is None and job.options.report):
        page = os.path.splitext(arguments.output.rstrip("/"))[0] + ".html"
    if page:
        check_page(page, [*job.inputs, job.output], arguments.overwrite)
    with Cluster(options) as cluster:
        submits_nothing = arguments.dry_run and options.batch_system
        for_files = None if submits_nothing else cluster.start_for_files
        source = open_curves(job.inputs, job.reading, None, for_files, preparation=job.preparation)
        if options.scheduler or options.scheduler_file:
            cluster.start_for_data(source.data.nbytes)
        analysis = Analysis.of(source, job.preparation, job.method)
        if arguments.dry_run or not cluster.started:  # refuse before a cluster is started
            resources = Resources.available() if cluster.started else expected_resources(options)
            plan = describe_plan(analysis, resources, sees_disks=not options.batch_system)
            if arguments.dry_run:
                show(plan)
                return
        cluster.start_for_data(source.data.nbytes)
        result = fit_sample(analysis, NoCache())
        _deliver(result, arguments)
        if page and is_comparison(result):
            show("Report      none, as nothing was ranked")
        elif page:
            _report(result, page)


def score(arguments: Namespace) -> None:
    """Score new curves against a stored result, and write theirs."""
    options = given(arguments, InputOptions, PreparationOptions)
    reading, preparation = split_options(options, InputOptions, PreparationOptions)
    cluster = Cluster(ClusterOptions.parse(given(arguments, ClusterOptions)))
    _check_output(arguments, [arguments.result, *arguments.inputs, *reading.minus_paths], RESULTS)
    sample = as_sample(arguments.result)
    with cluster:
        source = open_curves(
            arguments.inputs,
            reading,
            sample,
            cluster.start_for_files,
            preparation=preparation,
        )
        cluster.start_for_data(source.data.nbytes + sample["scores"].nbytes)
        _deliver(score_curves(sample, source, preparation), arguments)


def simulate(arguments: Namespace) -> None:
    """Write a store of random curves."""
    data = simulate_curves(arguments.n, **given(arguments, SimulationOptions))
    _check_output(arguments, [], CURVE_STORES)
    with Cluster(ClusterOptions.parse(given(arguments, ClusterOptions))) as cluster:
        cluster.start_for_data(0)
        with stage("Writing"):
            store = data.assign_attrs(software=SOFTWARE, kind="curves")
            write_store(store, absolute(arguments.output), arguments.overwrite)
    show(f"Wrote {arguments.n:,} curves to {without_secrets(arguments.output)}")


def report(arguments: Namespace) -> None:
    """Write the report page of a stored result."""
    result = open_result(arguments.result, history=arguments.history)
    check_page(
        arguments.output, stores_of(arguments.result) + _inputs_of(result), arguments.overwrite
    )
    _report(result, arguments.output)


def _inputs_of(result: xr.Dataset) -> list[str]:
    return json.loads(result.attrs.get("inputs", "[]"))


def _report(result: xr.Dataset, page: str) -> None:
    write_page(result, page)
    show(f"Report      {without_secrets(page)}")


def ingest(arguments: Namespace) -> None:
    """Write any input as a store of whole curves."""
    reading = InputOptions.parse(given(arguments, InputOptions))
    cluster = Cluster(ClusterOptions.parse(given(arguments, ClusterOptions)))
    _check_output(arguments, arguments.inputs, CURVE_STORES)
    with cluster:
        source = open_curves(arguments.inputs, reading, before_catalogue=cluster.start_for_files)
        cluster.start_for_data(0)
        ingest_curves(source, absolute(arguments.output), arguments.overwrite)
    sizes = " x ".join(f"{size:,} {dim}" for dim, size in source.data.sizes.items())
    show(printable(f"Wrote {sizes} to {without_secrets(arguments.output)}"))


def export(arguments: Namespace) -> None:
    """Write a stored result as a table."""
    form = arguments.output.lower().rpartition(".")[2]
    if form not in ("csv", "parquet"):
        raise InputError(f"The output {arguments.output} must end in .csv or .parquet.")
    result = open_result(arguments.result, history=arguments.history)
    _check_output(arguments, [arguments.result, *_inputs_of(result)], ())
    with new_file(absolute(arguments.output)) as path:
        n_rows = write_table(_tables(result, arguments), path, form)
    show(f"Wrote {n_rows:,} rows to {without_secrets(arguments.output)}")


def _tables(result: xr.Dataset, arguments: Namespace) -> Iterable[pd.DataFrame]:
    """The rows that ``export`` is asked for, in batches."""
    level = arguments.quantile_level
    if arguments.regions or arguments.events:
        found = events(result) if arguments.events else regions(result, quantile_level=level)
        table = found.reset_index()
        return [pd.DataFrame({name: dates_as_text(table[name].to_numpy()) for name in table})]
    if arguments.outliers_only:
        return [outliers(result, quantile_level=level)]
    if arguments.history and level is None:
        return batches(at_highest_level(result), False)
    result = with_level_dimension(result)
    return batches(result.isel({LEVEL: level_index(result, level)}), False)


def _check_output(arguments: Namespace, inputs: list[str], kinds: tuple[str, ...]) -> None:
    check_output(absolute(arguments.output), [*map(absolute, inputs)], arguments.overwrite, kinds)


def _deliver(result: xr.Dataset, arguments: Namespace) -> None:
    with stage("Writing"):
        write_store(result, absolute(arguments.output), arguments.overwrite)
    show(summarize(result))
    show(f"Result      {without_secrets(arguments.output)}")
