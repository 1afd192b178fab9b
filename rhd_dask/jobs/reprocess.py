"""One invocation of a scheduled job. Finding that nothing changed needs no heavy import."""

from dataclasses import dataclass

from rhd_dask import __version__
from rhd_dask.curves.locations import filesystem, require_place_for, without_secrets
from rhd_dask.errors import InputError
from rhd_dask.jobs.config import Job
from rhd_dask.jobs.fingerprints import Snapshot, take_snapshot
from rhd_dask.jobs.locks import locked
from rhd_dask.jobs.runs import Runs
from rhd_dask.results.files import digest
from rhd_dask.results.pointer import read_pointer


@dataclass(frozen=True)
class Outcome:
    text: str
    new_outliers: int = 0


@dataclass(frozen=True)
class Fingerprints:
    snapshot: Snapshot
    curves: str  # of the inputs, and of how they become curves
    settings: str  # of all that decides a fit, but the inputs
    reference: str | None  # of a reference that the config names
    report: bool

    def of_run(self, mode: str) -> str:
        return digest(self.curves, self.settings, mode, self.reference, self.report)


def reprocess(job: Job) -> Outcome:
    require_place_for(job.output, job.inputs)
    system, root = filesystem(job.output)
    if system.isfile(root) or any(system.exists(f"{root}/{n}") for n in (".zgroup", "zarr.json")):
        raise InputError(
            f"The output {job.output} is a file or a store. Name a folder for the runs."
        )
    if job.options.reference and job.options.mode != "monitor":
        raise InputError("reference has no effect unless mode is monitor. Give both or neither.")
    read_pointer(job.output)
    if not system.exists(root):
        take_snapshot(job.inputs)  # a misspelt input should not leave a folder behind

    with locked(job.output, job.options.lock_wait) as still_ours:
        runs = Runs(job.output, still_ours)
        runs.clear_leftovers()
        prints = _fingerprints(job)
        latest = runs.latest or {}
        if latest.get("fingerprint") == prints.of_run(job.options.mode) and runs.latest_is_whole():
            place = without_secrets(runs.at(latest["path"]))
            outcome = Outcome(f"Inputs and settings are unchanged; the result is still {place}")
        else:
            from rhd_dask.jobs.attempt import attempt

            outcome = attempt(job, runs, prints)
        own = (runs.latest or {}).get("reference")
        runs.retain(job.options.keep, filter(None, [own and runs.at(own), job.options.reference]))
        return outcome


def _fingerprints(job: Job) -> Fingerprints:
    snapshot = take_snapshot(job.inputs)
    # Defaults are left out, so that an option which a later version adds changes nothing.
    shaping = [group.model_dump(exclude_defaults=True) for group in (job.reading, job.preparation)]
    reference = job.options.reference
    if reference and (pointer := read_pointer(reference)):
        reference = f"{reference}/{pointer['path']}"
    return Fingerprints(
        snapshot,
        curves=digest(list(snapshot.public.items()), shaping, __version__),
        settings=digest(shaping, job.method.model_dump(exclude_defaults=True)),
        reference=digest(take_snapshot([reference]).public) if reference else None,
        report=job.options.report,
    )
