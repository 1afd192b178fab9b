"""Making a run: by refitting, by monitoring, or by one after the other."""

from dataclasses import replace

from rhd_dask.errors import InputChanged
from rhd_dask.log import timing
from rhd_dask.ops.jobs.config import Job
from rhd_dask.ops.jobs.fingerprints import Fingerprints
from rhd_dask.ops.jobs.monitor import monitor
from rhd_dask.ops.jobs.outcome import Outcome
from rhd_dask.ops.jobs.publishing import Work
from rhd_dask.ops.jobs.refit import refit
from rhd_dask.ops.state.runs import Runs


def attempt(job: Job, runs: Runs, fingerprints: Fingerprints) -> Outcome:
    """Make and publish a run. If it fails while an input changed, that is the error raised."""
    with timing() as seconds:
        try:
            return _refit_or_monitor(Work(job, runs, fingerprints, seconds))
        except InputChanged:
            raise
        except Exception:
            fingerprints.snapshot.require_unchanged()  # a file in mid-rewrite fails in many ways
            raise


def _refit_or_monitor(work: Work) -> Outcome:
    """Fit, if the mode or the lack of a reference calls for it; else judge the changes."""
    job = work.job
    if job.options.mode == "refit":
        return refit(work, "refit")
    if job.options.reference or work.runs.pointer.get("reference"):
        return monitor(work)
    if not job.preparation.time_range:
        return refit(work, "monitor")
    # The reference covers a period; what lies outside it is the first batch.
    first, second = refit(work, "refit"), monitor(work)
    return replace(second, text=f"{first.text}\n\n{second.text}")
