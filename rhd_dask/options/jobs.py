"""Where work runs, and how a scheduled job keeps its runs."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from rhd_dask.options.declaring import Count, Options, Positive, Word, option

_SECONDS = {"s": 1, "min": 60, "m": 60, "h": 3600, "hour": 3600, "d": 86400, "day": 86400}


def _seconds(value: Any) -> Any:
    """A length of time, which needs its unit: a bare 3 could mean seconds or days."""
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*(s|min|m|h|hour|d|day)s?\s*", str(value).lower())
    if not found:
        raise ValueError("it should be a number with the unit s, min, h or d")
    return float(found[1]) * _SECONDS[found[2]]


class ClusterOptions(Options):
    """Cluster"""

    workers: Count | None = option(
        None, "N", "Start this many workers: on this machine, or through the queue."
    )
    memory_limit: str | None = option(None, "SIZE", "Memory per worker, such as 4GB.")
    scheduler: str | None = option(None, "ADDRESS", "Join this Dask scheduler.")
    scheduler_file: str | None = option(None, "FILE", "Join the scheduler that wrote this file.")
    tls_ca_file: str | None = option(None, "FILE", "For TLS: the authority's certificate.")
    tls_cert: str | None = option(None, "FILE", "For TLS: our certificate.")
    tls_key: str | None = option(None, "FILE", "For TLS: our key, unless the certificate has it.")
    timeout: Positive = option(
        120, "SECONDS", "Give up after this long without a worker, or with no task advancing."
    )
    batch_system: Literal["slurm", "pbs"] | None = option(
        None, None, "Start the workers as jobs of this batch system."
    )
    max_workers: Count | None = option(
        None,
        "N",
        "Plan for this many workers. A batch cluster grows to it as work demands.",
    )
    workers_per_job: Count = option(1, "N", "Workers, of one core each, in a batch job.")
    queue: Word | None = option(None, "NAME", "The partition or queue.")
    account: Word | None = option(None, "NAME", "The account to charge.")
    walltime: Annotated[str, Field(pattern=r"^\d+:[0-5]\d:[0-5]\d$")] = option(
        "01:00:00", "HH:MM:SS", "Time limit of a job. Workers retire before it and are replaced."
    )
    interface: Word | None = option(
        None, "NAME", "The network interface on which scheduler and batch workers listen."
    )
    job_directives: tuple[str, ...] = Field((), description="More lines for a job's header.")
    job_prologue: tuple[str, ...] = Field((), description="Shell lines to run before a worker.")
    log_directory: str | None = option(None, "FOLDER", "Where batch jobs write their logs.")

    @property
    def is_remote(self) -> bool:
        return bool(self.scheduler or self.scheduler_file or self.batch_system)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_exclusive()
        fields = list(type(self).model_fields)
        for_batch = self.model_fields_set & set(fields[fields.index("max_workers") :])
        for_batch -= {"max_workers"} if self.is_remote else set()
        if for_batch and not self.batch_system:
            raise ValueError(f"{min(for_batch)} has no effect without batch_system")
        if self.batch_system and not (self.interface and self.memory_limit):
            raise ValueError(
                "a batch cluster needs memory_limit, and the interface on which its nodes reach "
                "each other (such as ib0 or eth0; lo for one machine)"
            )
        if self.max_workers and self.max_workers < (self.workers or 1):
            raise ValueError("max_workers is less than workers")
        if (self.tls_ca_file or self.tls_cert or self.tls_key) and not (
            self.tls_ca_file and self.tls_cert and self.is_remote
        ):
            raise ValueError("TLS needs tls_ca_file, tls_cert, and a scheduler or batch system")
        return self


class JobOptions(Options):
    """Reprocessing"""

    mode: Literal["refit", "monitor"] = option(
        "refit", None, "Fit everything again, or score new and revised curves against a reference."
    )
    reference: str | None = option(
        None, "RESULT", "The result to monitor against; by default the output's last fit."
    )
    keep: Count = option(10, "N", "How many runs to keep.")
    report: bool = option(False, None, "Write report.html into each run.")
    alert: bool = option(
        False, None, "Make each new outlier an alert, and exit with status 3 on any alert."
    )
    stale_after: Annotated[Positive, BeforeValidator(_seconds)] | None = option(
        None, "TIME", "Alert when no new data has come for this long, such as 36h or 3d."
    )
    max_bad_files: Annotated[int, Field(ge=0)] = option(
        0, "N", "Let a fit set aside up to this many files that cannot be used, each with an alert."
    )
    lock_wait: Annotated[float, Field(ge=0)] = option(
        3600, "SECONDS", "How long to wait for another job on the same output."
    )
