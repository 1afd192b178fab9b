"""The one rule for a time, or a curve, that several files hold."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rhd_dask.curves.labels import label_texts
from rhd_dask.errors import InputError

PRELIMINARY = "_preliminary"
"""In the name of an OISST file that the same name without it replaces."""


class Overlap(InputError):
    """Files hold the same time, and nothing says which counts."""

    def __init__(self, message: str, files: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.files = files


@dataclass(frozen=True)
class OverlapRule:
    """A final file wins over its preliminary twin; among others, ``prefer`` decides."""

    prefer: str  # "first", "last" or "refuse"
    places: Mapping[str, int]  # of the files, in the order given

    def kept(self, labels: xr.DataArray, files: np.ndarray) -> np.ndarray:
        """The positions to keep, of labels that each came from one of ``files``."""
        index = labels.to_index()
        keep = ~index.duplicated(keep=False)
        rivals: dict[object, list[int]] = {}
        for k in np.flatnonzero(~keep).tolist():
            rivals.setdefault(index[k], []).append(k)
        contested = []
        for group in rivals.values():
            names = {_name(files[k]) for k in group}
            group = [k for k in group if _final_twin(files[k]) not in names]
            group.sort(key=lambda k: (self.places[files[k]], k))
            keep[group[-1 if self.prefer == "last" else 0]] = True
            if len(group) > 1 and self.prefer == "refuse":
                contested.append(group)
        if contested:
            first = contested[0][:2]
            raise Overlap(
                f"The {labels.name} {label_texts(labels[first])[0]} is repeated, in "
                f"{' and in '.join(dict.fromkeys(files[first]))}. Remove one of the two, or "
                "choose with overlap (--overlap first or last).",
                tuple(dict.fromkeys(str(files[k]) for group in contested for k in group)),
            )
        return np.flatnonzero(keep)


def _name(file: str) -> str:
    return file.rpartition("/")[2]


def _final_twin(file: str) -> str | None:
    """The name of the file that replaces a preliminary one."""
    return _name(file).replace(PRELIMINARY, "") if PRELIMINARY in _name(file) else None
