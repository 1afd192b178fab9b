"""One invocation of a scheduled job. Finding that nothing changed needs no heavy import."""

from rhd_dask.errors import InputError
from rhd_dask.files.locations import filesystem, require_place_for, without_secrets
from rhd_dask.jobs.config import Job
from rhd_dask.jobs.fingerprints import take_fingerprints
from rhd_dask.jobs.outcome import Outcome
from rhd_dask.state.locks import locked
from rhd_dask.state.pointer import read_pointer
from rhd_dask.state.runs import Runs
from rhd_dask.state.snapshots import take_snapshot


def reprocess(job: Job) -> Outcome:
    """Bring a job's output folder up to date, under its lock, and remove old runs."""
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
        fingerprints = take_fingerprints(job)
        latest = runs.latest or {}
        if (
            latest.get("fingerprint") == fingerprints.of_run(job.options.mode)
            and runs.latest_is_whole()
        ):
            place = without_secrets(runs.at(latest["path"]))
            outcome = Outcome(f"Inputs and settings are unchanged; the result is still {place}")
        else:
            from rhd_dask.jobs.attempt import attempt

            outcome = attempt(job, runs, fingerprints)
        own = (runs.latest or {}).get("reference")
        runs.retain(job.options.keep, filter(None, [own and runs.at(own), job.options.reference]))
        return outcome
