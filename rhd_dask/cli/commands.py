"""What each command does. A function has its command's name."""

from argparse import Namespace

import xarray as xr

from rhd_dask.api import analysis
from rhd_dask.api.simulate import simulate as simulate_curves
from rhd_dask.api.sources import open_source
from rhd_dask.cli.parser import given
from rhd_dask.curves.locations import absolute, without_secrets
from rhd_dask.jobs.cluster import connect, expected_resources
from rhd_dask.options import (
    ClusterOptions,
    InputOptions,
    MethodOptions,
    SimulationOptions,
    split_options,
)
from rhd_dask.results.layout import SOFTWARE
from rhd_dask.results.store import CURVE_STORES, check_output, write_store
from rhd_dask.results.summary import summarize
from rhd_dask.stages.plan import Resources
from rhd_dask.stages.tasks import stage


def run(arguments: Namespace) -> None:
    options = given(arguments, InputOptions, MethodOptions)
    reading, _ = split_options(options, InputOptions, MethodOptions)
    cluster = ClusterOptions.parse(given(arguments, ClusterOptions))
    check_output(
        absolute(arguments.output), [*map(absolute, arguments.inputs)], arguments.overwrite
    )
    source = open_source(arguments.inputs, reading)
    if not cluster.scheduler:  # refuse what cannot fit before a cluster is started for it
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
    options = given(arguments, InputOptions)
    cluster = ClusterOptions.parse(given(arguments, ClusterOptions))
    inputs = [*map(absolute, [arguments.result, *arguments.inputs])]
    check_output(absolute(arguments.output), inputs, arguments.overwrite)
    sample = analysis.as_sample(arguments.result)
    source = open_source(arguments.inputs, InputOptions.parse(options), sample)
    with connect(cluster, source.array.nbytes + sample["scores"].nbytes):
        _deliver(analysis.score(sample, source, **options), arguments)


def simulate(arguments: Namespace) -> None:
    data = simulate_curves(arguments.n, **given(arguments, SimulationOptions))
    check_output(absolute(arguments.output), [], arguments.overwrite, CURVE_STORES)
    with connect(ClusterOptions.parse(given(arguments, ClusterOptions)), 0), stage("Writing"):
        write_store(
            data.assign_attrs(software=SOFTWARE, kind="curves"),
            absolute(arguments.output),
            arguments.overwrite,
        )
    print(f"Wrote {arguments.n:,} curves to {without_secrets(arguments.output)}")


def _deliver(result: xr.Dataset, arguments: Namespace) -> None:
    with stage("Writing"):
        write_store(result, absolute(arguments.output), arguments.overwrite)
    print(summarize(result))
    print(f"Result      {without_secrets(arguments.output)}")
