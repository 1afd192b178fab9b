"""Digests of a job's inputs and settings, which tell whether there is anything to do."""

from dataclasses import dataclass, replace

from rhd_dask import __version__
from rhd_dask.errors import InputError
from rhd_dask.files.small_files import digest
from rhd_dask.ops.jobs.config import Job
from rhd_dask.ops.state.pointer import Journal, latest_run
from rhd_dask.ops.state.snapshots import Snapshot, take_snapshot


@dataclass(frozen=True)
class Fingerprints:
    """Digests of all that a run depends on."""

    snapshot: Snapshot
    curves: str  # of the inputs, and of how they become curves
    settings: str  # of everything that determines a fit, except the inputs
    reference: str | None  # of a reference that the config names
    report: bool
    names_factor: bool  # giving a factor, even the default one, selects the outlier rule

    def of_run(self, mode: str) -> str:
        """One digest of them all, for a run in that mode."""
        return digest(
            self.curves, self.settings, mode, self.reference, self.report, self.names_factor
        )


def take_fingerprints(job: Job, journal: Journal) -> Fingerprints:
    """Take the digests of a job as its inputs are now."""
    snapshot = take_snapshot(job.locations, journal.files)
    inputs = list(snapshot.public.items())
    if job.reading.minus:
        if job.options.mode == "monitor":
            raise InputError(
                "minus compares two whole inputs, which a monitor cannot do file by file. Set the "
                "mode to refit, which runs again whenever either changes."
            )
        snapshot = replace(snapshot, minus=(minus := take_snapshot(job.minus_locations)))
        inputs += [(f"minus {name}", identity) for name, identity in minus.public.items()]
    # Defaults are left out, so that an option which a later version adds changes nothing.
    shaping = [group.model_dump(exclude_defaults=True) for group in (job.reading, job.preparation)]
    overlap = shaping[0].pop("overlap", None)  # changing it needs no new reference
    reference = job.options.reference and latest_run(job.options.reference)
    return Fingerprints(
        snapshot,
        curves=digest(inputs, shaping, overlap, __version__),
        settings=digest(shaping, job.method.model_dump(exclude_defaults=True)),
        reference=digest(take_snapshot([reference]).public) if reference else None,
        report=job.options.report,
        names_factor=job.method.names_factor,
    )
