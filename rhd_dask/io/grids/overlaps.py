"""Deciding which file wins when several hold the same time, or the same curve."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import holds_dates
from rhd_dask.curves.calendars import within
from rhd_dask.curves.labels import label_texts
from rhd_dask.errors import InputError, without_secrets

PRELIMINARY = "_preliminary"
"""Marks a preliminary OISST file. The file with the same name without this replaces it."""


class Overlap(InputError):
    """Several files hold the same time, and no option says which one to use."""

    def __init__(self, message: str, files: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.files = files


@dataclass(frozen=True)
class OverlapRule:
    """A final file wins over its preliminary twin; among others, ``prefer`` decides."""

    prefer: str  # "first" or "last"; else an overlap is refused
    places: Mapping[str, int]  # each file's position in the order given
    periods: Mapping[str, tuple[str, ...]]  # if there are any, overlaps outside them are no error

    def positions_to_keep(self, labels: xr.DataArray, files: np.ndarray) -> np.ndarray:
        """The positions to keep so that each label occurs once. ``files`` has each one's source."""
        index = labels.to_index()
        keep = ~index.duplicated(keep=False)
        duplicates: dict[object, list[int]] = {}
        for k in np.flatnonzero(~keep).tolist():
            duplicates.setdefault(index[k], []).append(k)
        contested, used = [], np.ones(len(index), bool)
        if self.periods and holds_dates(labels):
            used = np.any([within(labels, ends, name) for name, ends in self.periods.items()], 0)
        for group in duplicates.values():
            group = [k for k in group if not any(replaces(files[j], files[k]) for j in group)]
            group.sort(key=lambda k: (self.places[files[k]], k))
            keep[group[-1 if self.prefer == "last" else 0]] = True
            if len(group) > 1 and self.prefer not in ("first", "last") and used[group[0]]:
                contested.append(group)
        if contested:
            first = contested[0][:2]
            raise Overlap(
                f"The {labels.name} {label_texts(labels[first])[0]} is repeated, in "
                f"{' and in '.join(dict.fromkeys(files[first]))}. Choose which counts with "
                "overlap (--overlap first or last), or remove one; if each file has its own "
                "curves, pass --overlap stack.",
                tuple(dict.fromkeys(str(files[k]) for group in contested for k in group)),
            )
        return np.flatnonzero(keep)


def replaces(final: str, preliminary: str) -> bool:
    """Whether the second file is the preliminary twin of the first."""
    name = os.path.basename(preliminary)
    return PRELIMINARY in name and name.replace(PRELIMINARY, "") == os.path.basename(final)


def file_labels(locations: Sequence[str]) -> list[str]:
    """The paths without their common parent folder."""
    paths = [*map(without_secrets, locations)]
    parts = [path.split("/") for path in paths]
    levels = zip(*(own[:-1] for own in parts), strict=False)
    shared = len([*itertools.takewhile(lambda names: len({*names}) == 1, levels)])
    return ["/".join(own[shared:]) for own in parts]
