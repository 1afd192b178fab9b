"""The entry point: parse, run, and turn errors into a message and an exit status."""

import io
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext

from rhd_dask import process
from rhd_dask.cli.parser import build_parser, given
from rhd_dask.clusters import fork_server
from rhd_dask.errors import InputError, JobError
from rhd_dask.options import ClusterOptions


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. With ``argv`` it changes no process setting."""
    if argv is None and threading.current_thread() is threading.main_thread():
        # A batch system ends a job with SIGTERM; unwinding removes half-written output.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if isinstance(sys.stdout, io.TextIOWrapper):  # cron's locale may lack a label's letters
            sys.stdout.reconfigure(errors="backslashreplace")
        process.declare_command()
    try:
        arguments = build_parser().parse_args(argv)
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
    except InputError as error:
        return _fail(str(error), 2)
    except (JobError, OSError) as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 1)


def _wants_local_workers(arguments: Namespace) -> bool:
    """Whether the flags alone show that local workers are needed. A job may find nothing to do."""
    flags = given(arguments, ClusterOptions)
    local = {"workers", "memory_limit"} & set(flags) and "batch_system" not in flags
    return bool(local) and arguments.command != "reprocess"


def _reprocess(arguments: Namespace) -> int:
    """Run ``rhd reprocess``. It is not in ``commands``, so that an idle job never loads Dask."""
    from rhd_dask.jobs.config import SECTIONS, load_job
    from rhd_dask.jobs.reprocess import reprocess

    job = load_job(arguments.config, given(arguments, *SECTIONS.values()), [], arguments.output)
    outcome = reprocess(job)
    print(outcome.text)
    if outcome.refusal:
        raise InputError(outcome.refusal)
    return 3 if job.options.alert and outcome.alerted else 0


def _fail(message: str, status: int) -> int:
    from rhd_dask.errors import without_secrets

    print(f"rhd: error: {without_secrets(message)}", file=sys.stderr)
    return status
