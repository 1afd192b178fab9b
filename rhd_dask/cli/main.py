"""The entry point: parse, run, and turn errors into a message and an exit status."""

import signal
import sys
import threading
from collections.abc import Sequence

from rhd_dask.cli.parser import build_parser
from rhd_dask.errors import ClusterError, InputError


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None and threading.current_thread() is threading.main_thread():
        # A batch system ends a job with SIGTERM; unwinding removes half-written output.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        arguments = build_parser().parse_args(argv)
        from rhd_dask.cli import commands
        from rhd_dask.cli.progress import showing_progress

        with showing_progress(arguments.quiet):
            return int(getattr(commands, arguments.command)(arguments) or 0)
    except InputError as error:
        return _fail(str(error), 2)
    except (ClusterError, OSError) as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 1)


def _fail(message: str, status: int) -> int:
    from rhd_dask.curves.locations import without_secrets

    print(f"rhd: error: {without_secrets(message)}", file=sys.stderr)
    return status
