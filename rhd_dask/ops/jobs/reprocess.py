"""One invocation of a scheduled job. Finding that nothing changed needs no heavy import."""

from contextlib import nullcontext
from dataclasses import replace

from rhd_dask import process
from rhd_dask.errors import InputChanged, InputError, without_secrets
from rhd_dask.files.locations import check_output_location, filesystem
from rhd_dask.io.discovery import expand
from rhd_dask.log import timing
from rhd_dask.ops.jobs.alerts import Outcome, check_staleness, deliver
from rhd_dask.ops.jobs.config import Job
from rhd_dask.ops.jobs.fingerprints import Fingerprints, take_fingerprints
from rhd_dask.ops.state.locks import locked
from rhd_dask.ops.state.pointer import Journal, read_pointer, read_state
from rhd_dask.ops.state.runs import Runs


def reprocess(job: Job) -> Outcome:
    """Bring a job's output folder up to date, under its lock, and remove old runs."""
    check_output_location(job.output, job.inputs)
    system, root = filesystem(job.output)
    if system.isfile(root) or any(system.exists(f"{root}/{n}") for n in (".zgroup", "zarr.json")):
        raise InputError(
            f"The output {job.output} is a file or a store. Name a folder for the runs."
        )
    if job.options.reference and job.options.mode != "monitor":
        raise InputError("reference has no effect unless mode is monitor. Give both or neither.")
    read_pointer(job.output)  # raises if another program wrote it
    if not system.exists(root):
        expand(job.locations)  # a misspelt input should not leave a folder behind

    with locked(job.output, job.options.lock_wait) as check_lock:
        runs = Runs(job.output, check_lock)
        runs.clear_leftovers()
        overdue = deliver(runs)  # alerts that a killed job did not print
        fingerprints = take_fingerprints(job, Journal.read(runs.folder, runs.pointer))
        if _is_up_to_date(runs, fingerprints, job.options.mode):
            place = without_secrets(runs.at(runs.latest) if runs.latest else "the reference")
            outcome = Outcome(f"Inputs and settings are unchanged; the result is still {place}")
        else:
            outcome = _make_run(job, runs, fingerprints)
        check_staleness(runs, job.options.stale_after)
        own_reference = runs.pointer.get("reference")
        try:
            spared = filter(None, [own_reference and runs.at(own_reference), job.options.reference])
            runs.retain(job.options.keep, spared)
        finally:
            alerted = deliver(runs)
        return replace(outcome, alerted=alerted or overdue)


def _is_up_to_date(runs: Runs, fingerprints: Fingerprints, mode: str) -> bool:
    if runs.pointer.get("fingerprint") != fingerprints.of_run(mode) or not runs.latest_is_intact():
        return False
    history = mode == "monitor" and runs.pointer.get("history")
    return not history or read_state(runs.folder, history) is not None


def _make_run(job: Job, runs: Runs, fingerprints: Fingerprints) -> Outcome:
    """Make and publish a run. If it fails and an input has changed, raise ``InputChanged``."""
    with timing() as seconds:
        try:
            return _refit_or_monitor(job, runs, fingerprints, seconds)
        except InputChanged:
            raise
        except Exception:
            fingerprints.snapshot.require_unchanged()  # a file in mid-rewrite fails in many ways
            raise


def _refit_or_monitor(
    job: Job, runs: Runs, fingerprints: Fingerprints, seconds: dict[str, float]
) -> Outcome:
    """Fit in the mode "refit", or if there is no reference yet; otherwise score the changes."""
    # These load Dask and xarray, which a job with nothing to do does not need.
    with process.importing() if process.is_command() else nullcontext():
        from rhd_dask.ops.jobs.monitor import monitor
        from rhd_dask.ops.jobs.publishing import Work
        from rhd_dask.ops.jobs.refit import refit

    work = Work(job, runs, fingerprints, seconds)
    if job.options.mode == "refit":
        return refit(work, "refit")
    if job.options.reference or runs.pointer.get("reference"):
        return monitor(work)
    if not job.preparation.time_range:
        return refit(work, "monitor")
    # The reference covers a period; what lies outside it is the first batch.
    first, second = refit(work, "refit"), monitor(work)
    return replace(second, text=f"{first.text}\n\n{second.text}")
