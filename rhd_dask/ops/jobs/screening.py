"""Which files a monitoring run reads, and setting aside those that cannot be used."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.curves import Curves
from rhd_dask.curves.labels import label_kind
from rhd_dask.errors import AccessFault, InputError, without_secrets
from rhd_dask.io.grids.overlaps import Overlap
from rhd_dask.ops.jobs.bad_files import failing_alone
from rhd_dask.ops.state.pointer import Journal
from rhd_dask.ops.state.snapshots import Snapshot
from rhd_dask.results.accessors import curve_dims, preparation_of

T = TypeVar("T")
_MOST_BAD = 200  # with more, the fault is taken to lie with the job and not with the files


def is_stepwise(reference: xr.Dataset) -> bool:
    """Whether each time step is a curve by itself, so that a file can be judged alone."""
    steps, time = preparation_of(reference), Axes.of(reference).time
    mixing = steps.monthly or steps.fold or steps.regional_mean or steps.gaps == "interpolate"
    return time in curve_dims(reference) and time in reference.coords and not mixing


def layout_of(source: Curves) -> list[str]:
    """What files must agree in to be joined, besides their grid and units."""
    array, time = source.data, source.axes.time
    dated = time is not None and time in array.coords
    return [
        f"the variables {', '.join(json.loads(source.provenance.attrs['variables']))}",
        f"the dimensions {', '.join(sorted(map(str, array.dims)))}",
        f"{label_kind(array[time])} for times" if dated else "no times",
    ]


def with_judged_files(
    journal: Journal, source: Curves, reference: xr.Dataset, overlap: str
) -> Journal:
    """The journal with the times of a source's files."""
    if source.minus is not None or not is_stepwise(reference):
        return journal
    times = {without_secrets(file): own for file, own in source.provenance.times_by_file().items()}
    return replace(journal, times=journal.times | times, form=layout_of(source), overlap=overlap)


@dataclass
class Screening:
    """The choice of files for one run.

    ``journal`` has the times of the files that were judged before; none, to read them all.
    """

    snapshot: Snapshot
    journal: Journal
    open: Callable[[list[str]], Curves]
    try_alone: Callable[[Curves], None]  # raises ``InputError`` if a source cannot be used
    unusable: dict[str, InputError] = field(default_factory=dict)
    contested: dict[str, Overlap] = field(default_factory=dict)
    used: list[str] = field(default_factory=list)

    @property
    def unchanged(self) -> dict[str, list[str]]:
        """The times of the files that were judged as they are now."""
        now, files = self.snapshot.public, self.journal.files
        return {k: own for k, own in self.journal.times.items() if now.get(k) == files[k][1]}

    def judge(self, work: Callable[[Curves, bool], T]) -> tuple[Curves, T] | None:
        """Apply ``work`` to the changed files, and to those that share a time with one.

        It is told whether these are all the input. None if no file is left.
        """
        names, unchanged = self.snapshot.names, self.unchanged
        changed = {member for member, name in names.items() if name not in unchanged}
        # Where a file changed or went, another that it had won over may count again.
        times = {
            t for name, own in self.journal.times.items() if name not in unchanged for t in own
        }

        def wanted() -> list[str]:
            return [
                member
                for member, name in names.items()
                if member not in self.unusable and member not in self.contested
                if member in changed or not times.isdisjoint(unchanged[name])
            ]

        while files := wanted():
            try:
                source = self._checked(files)
                if unchanged:
                    times.update(
                        t for own in source.provenance.times_by_file().values() for t in own
                    )
                if wanted() == files:
                    self.used = files
                    return source, work(source, len(files) == len(names))
            except Overlap as error:
                newcomers = [file for file in error.files if file in changed]
                self.contested |= dict.fromkeys(newcomers or error.files, error)
            except AccessFault:  # no fault of a file
                raise
            except InputError as error:
                if not self._set_aside_among(files):  # the rest may fail for lack of a bad file
                    raise next(iter(self.unusable.values()), error) from None
        self.used = []
        if self.unusable and len(self.unusable) == len(names):
            raise next(iter(self.unusable.values()))
        return None

    def _checked(self, files: list[str]) -> Curves:
        source = self.open(files)
        for found, usual in zip(layout_of(source), self.journal.form or (), strict=False):
            if found != usual:
                raise InputError(
                    f"{files[0]} has {found}, and the files before it have {usual}. Convert it, "
                    "or remove it."
                )
        return source

    def _set_aside_among(self, files: list[str]) -> bool:
        """Set aside the files that fail alone. False if none does."""
        found = False
        for file, error in failing_alone(files, lambda some: self.try_alone(self._checked(some))):
            if isinstance(error, Overlap):
                self.contested[file] = error
            else:
                self.unusable[file] = error
            if len(self.unusable) > _MOST_BAD:
                raise error
            found = True
        return found
