"""The entry point: parse, run, and turn errors into a message and an exit status."""

import io
import sys
import threading
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext

from rhd_dask import process
from rhd_dask.cli import signals
from rhd_dask.cli.parser import build_parser, given
from rhd_dask.errors import InputError, JobError, without_secrets
from rhd_dask.files.faults import cloud_store_error
from rhd_dask.files.file_locks import disable_hdf5_locks_if_needed
from rhd_dask.files.streams import show
from rhd_dask.ops.clusters import fork_server
from rhd_dask.options import ClusterOptions


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. With ``argv`` it changes no process setting."""
    if argv is not None or threading.current_thread() is not threading.main_thread():
        return _run_and_report(argv)
    signals.stop_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):  # cron's locale may lack a label's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    process.declare_command()
    status = _run_and_report(argv)
    signals.exit_on_signals(status)
    return status


def _run_and_report(argv: Sequence[str] | None) -> int:
    try:
        try:
            return _run(_parsed(argv))
        finally:
            show("", end="")  # what argparse has left in the buffer
    except KeyboardInterrupt:
        return _fail("Interrupted.", 1)
    except Exception as error:
        if signals.signal_received():
            return _fail("Interrupted.", 1)
        fault = cloud_store_error("The object store", error) or error
        if not isinstance(fault, InputError | JobError | OSError):
            raise
        return _fail(str(fault), 1 if isinstance(fault, JobError | OSError) else 2)


def _parsed(argv: Sequence[str] | None) -> Namespace:
    try:
        return build_parser().parse_args(argv)
    except BrokenPipeError:  # of the help; argparse ignores it only in later releases of 3.11
        raise SystemExit(0) from None


def _run(arguments: Namespace) -> int:
    if arguments.command != "reprocess":
        disable_hdf5_locks_if_needed(_locations(arguments))
    if _wants_local_workers(arguments):
        fork_server.start()
    from rhd_dask.cli.progress import showing_progress

    with showing_progress(arguments.quiet):
        if arguments.command == "reprocess":
            return _reprocess(arguments)
        with process.importing() if process.is_command() else nullcontext():
            from rhd_dask.cli import commands

        getattr(commands, arguments.command)(arguments)
        return 0


def _locations(arguments: Namespace) -> list[str]:
    """The paths that the command reads and writes. A config file stands in for those it names."""
    single = [getattr(arguments, name, None) for name in ("output", "result", "config")]
    return [*filter(None, single), *(getattr(arguments, "inputs", None) or ())]


def _wants_local_workers(arguments: Namespace) -> bool:
    """Whether the flags alone call for local workers. Never for a job, which may be idle."""
    flags = given(arguments, ClusterOptions)
    local = {"workers", "memory_limit"} & set(flags) and "batch_system" not in flags
    return bool(local) and arguments.command != "reprocess"


def _reprocess(arguments: Namespace) -> int:
    """Run ``rhd reprocess``. It is not in ``commands``, so that an idle job never loads Dask."""
    from rhd_dask.ops.jobs.config import SECTIONS, load_job
    from rhd_dask.ops.jobs.reprocess import reprocess

    job = load_job(arguments.config, given(arguments, *SECTIONS.values()), [], arguments.output)
    disable_hdf5_locks_if_needed([*job.inputs, job.output])
    outcome = reprocess(job)
    show(outcome.text)
    if outcome.refusal:
        raise InputError(outcome.refusal)
    return 3 if job.options.alert and outcome.alerted else 0


def _fail(message: str, status: int) -> int:
    show(f"rhd: error: {without_secrets(message)}", sys.stderr)
    return status
