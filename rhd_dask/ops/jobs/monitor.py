"""A run that judges the new and revised curves against a reference."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask import __version__
from rhd_dask.curves.curves import Curves
from rhd_dask.errors import InputError, without_secrets
from rhd_dask.files.locations import absolute
from rhd_dask.files.small_files import write_bytes
from rhd_dask.io.opening import open_curves
from rhd_dask.model.drift import drift_statistics
from rhd_dask.model.model import Model
from rhd_dask.ops.changes import Changes, check_curves, score_changes
from rhd_dask.ops.clusters.cluster import Cluster
from rhd_dask.ops.jobs.alerts import Outcome, data_came, queue_alerts
from rhd_dask.ops.jobs.findings import file_alerts
from rhd_dask.ops.jobs.news import Verdicts, missing_times, news_of_curves
from rhd_dask.ops.jobs.publishing import Publication, SharedModel, Work, publish
from rhd_dask.ops.jobs.screening import Screening, is_stepwise, with_judged_files
from rhd_dask.ops.state.history import history_of_runs, stored_history
from rhd_dask.ops.state.ledger import Ledger
from rhd_dask.ops.state.pointer import Journal, latest_run, run_number, write_state
from rhd_dask.ops.state.sketches import Sketches, SketchesLost
from rhd_dask.ops.suspects import with_suspects
from rhd_dask.options import PreparationOptions
from rhd_dask.results.accessors import with_level_dimension
from rhd_dask.results.arrangement import whole_sample
from rhd_dask.results.history import Reason, can_join, joined, keys_of, time_dim, to_bytes
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.store import open_store


def monitor(work: Work) -> Outcome:
    """Judge what has changed, and publish it with the history and the alerts."""
    job, pointer = work.job, work.runs.pointer
    if not job.options.reference and pointer["settings"] != work.fingerprints.settings:
        raise InputError(
            "The settings differ from those that the reference was fitted with. Run once with "
            "--mode refit to make a new reference, or put them back."
        )
    location = job.options.reference or work.runs.at(pointer["reference"])
    with Cluster(job.cluster) as cluster:
        reference = whole_sample(with_level_dimension(open_store(latest_run(absolute(location)))))
        monitoring = _Monitoring(work, pointer, location, reference, cluster)
        try:
            return monitoring.run()
        except SketchesLost:
            return replace(monitoring, sketches_are_lost=True).run()


@dataclass(frozen=True, eq=False)
class _Monitoring:
    work: Work
    pointer: dict[str, Any]  # as it was before this run
    location: str
    reference: xr.Dataset
    cluster: Cluster
    sketches_are_lost: bool = False

    @property
    def identity(self) -> list[str]:
        """What the verdicts depend on, besides the curves."""
        fingerprints = self.work.fingerprints
        return [fingerprints.reference or self.pointer["reference"], fingerprints.settings]

    @cached_property
    def stored_history(self) -> xr.Dataset | None:
        return stored_history(self.work.runs.folder, self.pointer)

    @property
    def history_is_lost(self) -> bool:
        return bool(self.pointer.get("history")) and self.stored_history is None

    @cached_property
    def verdicts_still_valid(self) -> bool:
        """Whether the earlier verdicts stand. If not, every curve is judged again."""
        same = self.pointer.get("monitoring") == self.identity
        is_lost = self.history_is_lost or self.sketches_are_lost
        return same and not is_lost and self.work.runs.latest_is_intact()

    @property
    def sketch_files(self) -> dict[str, str]:
        """Those that stand: sketches under different references cannot be compared."""
        return self.pointer.get("sketches", {}) if self.verdicts_still_valid else {}

    @property
    def ledger_run(self) -> str | None:
        """The run whose ledger stands; None while only the reference's curves are known."""
        return (
            self.pointer.get("ledger", self.work.runs.latest) if self.verdicts_still_valid else None
        )

    def run(self) -> Outcome:
        work, runs, reference = self.work, self.work.runs, self.reference
        given = work.job.preparation.model_dump(exclude_unset=True, exclude={"time_range"})
        model = Model.of(reference, PreparationOptions.parse(given))
        run = self.ledger_run
        ledger = Ledger.read(runs.at(run)) if run else Ledger.of_sample(reference)

        def judge(source: Curves, whole: bool) -> Changes | None:
            self.cluster.start_for_data(source.data.nbytes + reference["scores"].nbytes)
            return score_changes(reference, model, source, ledger, whole)

        before = Journal.read(runs.folder, self.pointer)
        screening = self._screening(before, model)
        source, changes = screening.judge(judge) or (None, None)
        journal = self._journal_after(screening, source)
        newly_bad = file_alerts(journal.set_aside, before.set_aside)
        unused = [*journal.set_aside, *map(without_secrets, screening.contested)]
        changed = self._pointer_changes(retry=bool(unused))

        def check() -> None:
            work.fingerprints.snapshot.require_unchanged(screening.used)

        if changes is None:
            check()
            notices = self._notices()
            runs.amend(changed | queue_alerts(runs, journal, newly_bad, runs.folder, notices))
            text = "No curve is new or revised, so there is no new run."
        else:
            publication = self._publication(model, changes, ledger, changed, journal, unused)
            alerts = [*newly_bad, *publication.alerts]
            text = publish(work, replace(publication, alerts=alerts), check)
        lines = [text, *(f"Set aside   {name}" for name in journal.set_aside)]
        return Outcome("\n".join(lines), next(map(str, screening.contested.values()), None))

    def _screening(self, journal: Journal, model: Model) -> Screening:
        reading, stepwise = self.work.job.reading, is_stepwise(self.reference)
        if not self.verdicts_still_valid:
            journal = replace(journal, times={}, form=None)
        elif journal.overlap not in ("refuse", reading.overlap):  # other files may win now
            journal = replace(journal, times={})

        def open_files(files: list[str]) -> Curves:
            start = self.cluster.start_for_files
            return open_curves(files, reading, self.reference, start, as_series=stepwise)

        def try_alone(source: Curves) -> None:
            if stepwise:
                check_curves(self.reference, model, source)
            else:  # a part of the input makes no curves, but it can be read
                source.data.count().compute()

        return Screening(self.work.fingerprints.snapshot, journal, open_files, try_alone)

    def _journal_after(self, screening: Screening, source: Curves | None) -> Journal:
        names = screening.snapshot.names
        unused = {names[file] for file in (*screening.unusable, *screening.contested)}
        journal = replace(
            screening.journal,
            files=screening.snapshot.remembered,
            times={name: own for name, own in screening.unchanged.items() if name not in unused},
            set_aside={names[k]: without_secrets(str(e)) for k, e in screening.unusable.items()},
        )
        if source is None:
            return journal
        return with_judged_files(journal, source, self.reference, self.work.job.reading.overlap)

    def _pointer_changes(self, retry: bool) -> dict[str, Any]:
        """With ``retry`` the next invocation tries the files again: their fault may pass."""
        return {
            "fingerprint": None if retry else self.work.fingerprints.of_run("monitor"),
            "monitoring": self.identity,
            "ledger": self.ledger_run,
            "sketches": self.sketch_files,
            "version": __version__,
            **({"history": None} if self.history_is_lost else {}),
        }

    def _notices(self) -> list[str]:
        notices, fitted_by = [], self.reference.attrs["software_version"]
        if __version__ not in (fitted_by, self.pointer.get("version")):
            how = (
                "fit it again" if self.work.job.options.reference else "run once with --mode refit"
            )
            notices.append(
                f"The reference is from version {fitted_by} of rhd-dask, and judges curves as it "
                f"did then. To get the flags of version {__version__}, {how}."
            )
        if self.history_is_lost:
            notices.append("The history was damaged, and is made again from the runs and inputs.")
        if self.sketches_are_lost:
            notices.append("The sketches of earlier maps were damaged, and are made again.")
        return notices

    def _publication(
        self,
        model: Model,
        changes: Changes,
        ledger: Ledger,
        changed: dict[str, Any],
        journal: Journal,
        unused: list[str],
    ) -> Publication:
        """The run, with its history and what there is to tell."""
        runs, (batch, entries, after, is_news) = self.work.runs, changes
        before, notices = self.stored_history, self._notices()
        if before is None:
            before = history_of_runs(runs.folder, self.pointer)
        if before is not None and not can_join(before, entries):
            notices.append(f"The curves have other labels now. {self._archive_history(before)}")
            before = None
        entries["run"].values[...] = runs.next_number()
        history, told = (entries, 0) if before is None else joined(before, entries)
        sketches = Sketches(runs.folder, self.sketch_files)
        if model.order and "map_sketch" in batch and (time := time_dim(history)):
            history, batch = with_suspects(
                history, batch, self.reference, model.order, sketches, time
            )
        told = told | Reason.OUTLIER * self._needs_no_flag(batch, ledger)
        is_anew = not self.verdicts_still_valid
        verdicts = Verdicts(self.reference, batch, entries, history, before, told, is_anew)
        news = news_of_curves(verdicts, journal)
        gaps = missing_times(verdicts, journal, unused, not self.work.job.options.reference)

        def pointer(run: str) -> dict[str, Any]:
            stored = write_state(runs.folder, "history.nc", to_bytes(history))
            state = {"ledger": run, "history": stored, "sketches": sketches.write()}
            return {**changed, **state, **(data_came() if is_news else {})}

        facts = {
            "mode": "monitor",
            "reference": without_secrets(self.location),
            "drift": _drift(self.reference, batch),
            "ended": [fault.record | {"text": fault.sentence} for fault in news.ended],
        }
        alerts, notices = [*gaps, *news.alerts], [*notices, *news.notices]
        names = [name for name in model.save().variables if name in batch.data_vars]
        shared = SharedModel(self.identity, names)
        return Publication(
            batch, after, ledger, facts, pointer, news.journal, alerts, notices, shared
        )

    def _needs_no_flag(self, batch: xr.Dataset, ledger: Ledger) -> np.ndarray:
        """Which curves raise no alert by being outliers: all, or those that were so before."""
        runs = self.work.runs
        latest = Ledger.read(runs.at(runs.latest)).outliers if runs.latest else {}
        flagged = np.array([*map(int, ledger.outliers | latest)], np.uint64)
        return np.isin(keys_of(batch), flagged) | (not self.work.job.options.alert)

    def _archive_history(self, history: xr.Dataset) -> str:
        """Keep a history that cannot go on as a file of its own, and say where."""
        location = self.work.runs.at(f"history-to-run-{run_number(self.pointer['path'])}.nc")
        write_bytes(location, to_bytes(history))
        return f"The history starts anew, and the one so far is in {without_secrets(location)}."


def _drift(reference: xr.Dataset, batch: xr.Dataset) -> list[dict[str, Any]]:
    if not batch.attrs["n_used"]:
        return []
    test = drift_statistics(reference, batch)
    names = LEVEL, "statistic", "p_value"
    levels = range(test.sizes[LEVEL])
    return [{name: float(test[name][k]) for name in names} | test.attrs for k in levels]
