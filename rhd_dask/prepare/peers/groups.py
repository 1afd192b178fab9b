"""The groups that labels put curves into, and the members that a group is learnt from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import CELL_AREA, Axes, holds_dates
from rhd_dask.curves.labels import label_texts
from rhd_dask.curves.notes import listed
from rhd_dask.errors import InputError
from rhd_dask.results.schema import avoid_reserved_name

ALL = "all"
"""The name of group 0, which stands in for a group that is unknown or too small."""

OF_DATES = ("dayofweek", "month", "season")
_WEEKDAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"], object)
_GOLDEN = 0.6180339887498949


class Label(NamedTuple):
    """One label of the curves."""

    codes: xr.Variable  # on some of the curves' dimensions; -1 where the label is missing
    texts: np.ndarray  # of each code, as in "household=17"


def label_of(each: xr.DataArray, axes: Axes, name: str) -> Label:
    """The label with that name, of an array that has the dimensions and labels of the curves."""
    own, time = avoid_reserved_name(name), axes.times(each)
    if own in each.coords or own in each.dims:
        variable = each[own].variable
    elif name in OF_DATES and time is not None and holds_dates(time):
        variable = getattr(time.dt, name).variable
        if name == "dayofweek":
            variable = variable.copy(data=_WEEKDAYS[variable.values])
    else:
        problem = "needs a date for each curve" if name in OF_DATES else "is no label of the curves"
        raise InputError(
            f"by={name!r} {problem}. A label has one value for a whole curve; these curves have: "
            f"{listed(label_choices(each, axes))}."
        )
    codes, values = pd.factorize(variable.values.ravel())
    texts = np.array(label_texts(xr.DataArray(values)), object)
    # Labels are equal if they read the same, whatever type a later file gives them.
    same, texts = pd.factorize(np.where(texts == "", None, texts))  # type: ignore[call-overload]
    codes = np.append(same, -1)[codes].reshape(variable.shape)
    return Label(xr.Variable(variable.dims, codes), f"{name}=" + texts)


def label_choices(each: xr.DataArray, axes: Axes) -> list[str]:
    """The names that ``label_of`` takes."""
    names = [*each.dims, *(name for name, c in each.coords.items() if c.ndim and name != CELL_AREA)]
    if (time := axes.times(each)) is not None and holds_dates(time):
        names += OF_DATES
    return [*dict.fromkeys(str(name).removesuffix("_input") for name in names)]


@dataclass(frozen=True, eq=False)
class Groups:
    """The combinations of labels that some curves have.

    With several labels, the groups that share the label with the most values form a *family*: the
    weekdays of one household.
    """

    numbers: np.ndarray  # shaped as the curves; -1 where a label is missing
    names: np.ndarray  # (groups,)
    of_labels: list[np.ndarray]  # for each label, its text in each group; the family's first

    @classmethod
    def of(cls, each: xr.DataArray, axes: Axes, by: Sequence[str]) -> "Groups":
        labels = [label_of(each, axes, name) for name in by]
        order = sorted(range(len(by)), key=lambda k: -len(labels[k].texts))
        sizes = {
            dim: n for dim, n in each.sizes.items() if any(dim in a.codes.dims for a in labels)
        }
        codes = [label.codes.set_dims(sizes).values.ravel() for label in labels]
        known = np.flatnonzero(np.min(codes, axis=0) >= 0)
        numbers = np.zeros(len(known), np.int64)
        for k in order:
            keys = numbers * len(labels[k].texts) + codes[k][known]
            _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
        texts = [label.texts[own[known[firsts]]] for label, own in zip(labels, codes, strict=True)]
        names = np.array([", ".join(parts) for parts in zip(*texts, strict=True)], object)
        flat = np.full(len(codes[0]), -1, np.int32)
        flat[known] = numbers
        spread = xr.Variable([*sizes], flat.reshape([*sizes.values()])).set_dims(each.sizes)
        return cls(spread.values, names, [texts[k] for k in order])

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.numbers[self.numbers >= 0], minlength=len(self.names))

    def places_among(self, known: np.ndarray) -> np.ndarray:
        """For each curve, the place of its group among some names; or its family's; or else 0."""
        index = pd.Index(known, object)
        places = index.get_indexer(pd.Index(self.names, object))
        for texts in self.of_labels:
            places = np.where(places < 0, index.get_indexer(pd.Index(texts, object)), places)
        return np.append(places.clip(0), 0).astype(np.int32)[self.numbers]


class Members(NamedTuple):
    """The groups that a model is learnt for, each with the rows of some of its curves."""

    names: np.ndarray
    families: np.ndarray  # a number that the groups of one family share
    sizes: np.ndarray
    rows: np.ndarray  # group after group

    @classmethod
    def choose(cls, groups: Groups, fewest: int, most: int) -> "Members":
        """All the curves; each group that has the ``fewest``; and the family of any other."""
        numbers, n = groups.numbers.ravel(), groups.numbers.size
        family, family_names = pd.factorize(groups.of_labels[0])
        is_large = groups.sizes >= fewest
        is_needed = np.bincount(family, ~is_large) > 0
        is_needed &= np.bincount(family, groups.sizes) >= fewest
        parts = [(np.array([min(n, most)]), _spread_over(np.array([n]), most))]
        parts.append(_members_of(numbers, is_large, most))
        if is_needed.any():
            parts.append(_members_of(np.append(family, -1)[numbers], is_needed, most))
        families = np.concatenate([[-1], family[is_large], np.flatnonzero(is_needed)])
        return cls(
            np.concatenate([[ALL], groups.names[is_large], family_names[is_needed]], dtype=object),
            families if len(groups.of_labels) > 1 else np.minimum(families, 0),
            *(np.concatenate(arrays) for arrays in zip(*parts, strict=True)),
        )


def _members_of(
    numbers: np.ndarray, wanted: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """How many members each wanted group gets, and their rows."""
    sizes = np.bincount(numbers + 1, minlength=len(wanted) + 1)
    starts, sizes = np.cumsum(sizes)[:-1][wanted], sizes[1:][wanted]
    places = _spread_over(sizes, most)
    places += np.repeat(starts, np.minimum(sizes, most))
    return np.minimum(sizes, most), np.argsort(numbers, kind="stable")[places]


def _spread_over(sizes: np.ndarray, most: int) -> np.ndarray:
    """Up to ``most`` places in each of some groups, one from each equal stretch.

    Even steps could pick every Monday and no other day.
    """
    places = {}
    for size in np.unique(sizes).tolist():
        edges = np.arange(min(size, most) + 1) * size // min(size, most)
        within = np.arange(len(edges) - 1) * _GOLDEN % 1
        places[size] = edges[:-1] + (within * np.diff(edges)).astype(int)
    return np.concatenate([np.empty(0, int), *(places[size] for size in sizes.tolist())])
