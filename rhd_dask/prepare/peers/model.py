"""What is learnt of the groups, in two passes over the curves and with no task for each group."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rhd_dask.detect.texture import FEWEST_POINTS, Features, n_responses
from rhd_dask.engine.chunking import runs_up_to
from rhd_dask.engine.matrix import Matrix, chosen_curves
from rhd_dask.engine.reduction import Panel, Reduction, reduce_stripes
from rhd_dask.engine.stripe import Stripe, Stripes, rows_at
from rhd_dask.engine.tasks import Lazy, compute, in_batches, literal, persist, task
from rhd_dask.errors import InputError
from rhd_dask.fpca.fill_values import VALUE_RANGE, warn_of_fill_values
from rhd_dask.prepare.peers.groups import Groups, Members
from rhd_dask.prepare.peers.spreads import Moments, Spreads, departures
from rhd_dask.process import return_free_memory

FEWEST = 4
"""Curves that a group needs: with one set aside and one taken out, two still show a spread."""

_MEMBERS = (64, 1024)  # the most of a group that are read: where groups are many, and few
_GROUP_VALUES = 2**22  # the most values of one, unless that leaves it under 16 members

# detect/__init__.py, "The constants", gives the source of each.
_APART = 5.0  # times the median member's departure, beyond which a member is set aside
_UNSURE = 10  # members at which that limit is doubled: the median of few is often far too small
_MOST_ASIDE = 0.1  # of a group; more such members are a second habit
_FLOOR, _OWN_FLOOR = 1e-5, 0.1  # as in ``detect/texture.py``


class Aspects(NamedTuple):
    """What curves are compared in: the values of each variable, and then the texture of each."""

    columns: list[np.ndarray]  # for each variable, the points that it has, in their order
    textures: list[Features]  # one for each variable, or none

    def is_complete(self, curves: np.ndarray) -> np.ndarray:
        return np.all([np.isfinite(taken(curves, own)).all(axis=1) for own in self.columns], axis=0)

    def of(self, curves: np.ndarray) -> list[np.ndarray]:
        """A (curves, q) array for each aspect. Logarithms vary alike in small and large groups."""
        values = [taken(curves, own) for own in self.columns]
        return [*values, *map(Features.log_sizes, self.textures, values)]


def taken(curves: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Some columns, with the rows contiguous. Usually they are all, and need no copy."""
    is_all = len(columns) == curves.shape[1] and (np.diff(columns) == 1).all()
    return curves if is_all else curves.take(columns, axis=1)


def digests(values: Sequence[np.ndarray]) -> np.ndarray:
    """A 32-bit hash of each curve's values, by which a member is known when it is met again."""
    total = np.zeros(len(values[0]), np.uint32)
    for own in values:
        with np.errstate(over="ignore"):
            bits = own.astype(np.float32).view(np.uint32)
        places = np.arange(1, own.shape[1] + 1, dtype=np.uint32) * np.uint32(0x9E3779B1)
        bits *= (places ^ (places >> np.uint32(15))) | np.uint32(1)
        bits ^= bits >> np.uint32(15)
        total = total * np.uint32(31) + bits.sum(axis=1, dtype=np.uint32)
    return total


@dataclass(frozen=True, eq=False)
class Peers:
    """The model of every group."""

    aspects: Aspects
    spreads: list[Spreads]  # for each aspect
    counts: np.ndarray  # (groups,) of the ordinary members
    members: np.ndarray  # their digests, group after group and sorted within each; or none

    def standardized(self, stripe: Stripe, groups: np.ndarray) -> np.ndarray:
        """Each curve less its group's mean, over its scale."""
        out = np.full((len(groups), stripe.width), np.nan, np.float32)
        for first, curves in stripe.panels(stripe.panel_rows):
            rows = slice(first - stripe.start, first - stripe.start + len(curves))
            for own, model in zip(self.aspects.columns, self.spreads, strict=False):
                values = taken(curves, own)
                where = slice(None) if values is curves else own
                out[rows, where] = model.standardized(values, groups[rows])
        return out

    def judge(self, stripe: Stripe, groups: np.ndarray) -> np.ndarray:
        """(3, rows): the distances of the values and of the texture from the group, and the gain.

        Of several variables the farthest counts. A curve with gaps gets no distances. One that is
        judged against all gets no gain: its departure is of another kind than those within groups.
        """
        out, n_variables = np.zeros((3, len(groups)), np.float32), len(self.aspects.columns)
        out[2] = 1
        for first, curves in stripe.panels(max(stripe.panel_rows // 4, 16)):
            if not len(rows := np.flatnonzero(self.aspects.is_complete(curves))):
                continue
            aspects = self.aspects.of(curves[rows])
            rows += first - stripe.start
            own = groups[rows]
            facts = own, self.counts[own], self._is_member(own, digests(aspects[:n_variables]))
            pairs = zip(self.spreads, aspects, strict=True)
            distances, gains = np.stack([model.judge(each, *facts) for model, each in pairs], 1)
            out[0, rows] = distances[:n_variables].max(axis=0).clip(1e-6, 1e30)
            if self.aspects.textures:
                out[1, rows] = distances[n_variables:].max(axis=0).clip(1e-6, 1e30)
            out[2, rows] = gains[:n_variables].min(axis=0).clip(None, 1e15)
        out[2, groups == 0] = 0
        return out

    @cached_property
    def _keys(self) -> np.ndarray:
        return _keys(np.repeat(np.arange(len(self.counts)), self.counts), self.members)

    def _is_member(self, groups: np.ndarray, digests: np.ndarray) -> np.ndarray:
        if not len(self.members):
            return np.zeros(len(groups), bool)
        keys = _keys(groups, digests)
        return self._keys[self._keys.searchsorted(keys) % len(self._keys)] == keys


def _keys(groups: np.ndarray, digests: np.ndarray) -> np.ndarray:
    return groups.astype(np.int64) << 32 | digests


def fit_peers(
    matrix: Matrix, groups: Groups, variables: np.ndarray, has_texture: bool
) -> tuple[np.ndarray, Peers]:
    """The names of the groups that have a model, and the model.

    ``variables`` has the number of each point's variable.
    """
    stripes, most = matrix.rows, int(np.clip(2**22 // len(groups.names), *_MEMBERS))
    members = Members.choose(groups, FEWEST, min(most, max(_GROUP_VALUES // stripes.width, 16)))
    aspects = _survey(stripes, members.rows[: members.sizes[0]], variables, has_texture)
    parts = _summaries(stripes, members, aspects, matrix.plan.stripe_bytes // 16)
    counts = np.concatenate([part.counts for part in parts])
    if not counts[0] or not counts[1:].any():
        raise InputError(
            f"Too few curves are complete: by needs a group with {FEWEST}, and as many among "
            f"{members.sizes[0]:,} curves from all groups. Pass gaps interpolate or estimate."
        )
    kept, spreads = counts > 0, []
    for _ in range(len(aspects.columns) + len(aspects.textures)):
        fields = zip(*(part.moments.pop(0) for part in parts if part.moments), strict=True)
        moments = Moments(*map(np.concatenate, fields))
        return_free_memory()
        spreads.append(Spreads.fit(moments, counts[kept], members.families[kept]))
    digested = np.concatenate([part.digests for part in parts])
    return members.names[kept], Peers(aspects, spreads, counts[kept], digested)


def _survey(
    stripes: Stripes, some: np.ndarray, variables: np.ndarray, has_texture: bool
) -> Aspects:
    """Read the curves for the points that they have; and ``some`` rows for their usual size."""
    has_values = Reduction("curves", _has_values, np.logical_or)
    present, extremes, curves = reduce_stripes(
        stripes, "curves", has_values, VALUE_RANGE, chosen_curves(some)
    )
    warn_of_fill_values(*extremes)  # they are about to be hidden
    if not present.any():
        raise InputError("The curves have no values. Check the selection, and the fill values.")
    columns = [np.flatnonzero(present & (variables == k)) for k in np.unique(variables[present])]
    textures = []
    if has_texture and min(map(len, columns)) >= FEWEST_POINTS:
        for own in columns:
            swings = curves[np.isfinite(curves[:, own]).all(axis=1)][:, own].std(axis=1)
            unit = float(np.median(swings[swings > 0])) if swings.any() else 1.0
            textures.append(Features(0.0, unit, [_FLOOR] * n_responses(len(own)), _OWN_FLOOR))
    return Aspects(columns, textures)


def _has_values(panel: Panel) -> np.ndarray:
    return np.isfinite(panel.values).any(axis=0)


class _Summary(NamedTuple):
    """Of some groups. One with too few complete curves has a count of 0, and nothing else."""

    counts: np.ndarray
    moments: list[Moments]  # for each aspect
    digests: np.ndarray


def _summaries(
    stripes: Stripes, members: Members, aspects: Aspects, batch_values: int
) -> list[_Summary]:
    """Bring the members of each batch of groups together, reading each stripe once."""
    edges, shared = np.cumsum([0, *members.sizes]), literal(aspects)
    batches = [*runs_up_to(members.sizes * stripes.width, batch_values)]
    wanted: dict[int, dict[int, np.ndarray]] = {}  # by stripe, and then by batch
    orders = []
    for number, batch in enumerate(batches):
        rows, order = np.unique(
            members.rows[edges[batch.start] : edges[batch.stop]], return_inverse=True
        )
        orders.append(order.astype(np.int32))
        for k, own in stripes.split(rows).items():
            wanted.setdefault(k, {})[number] = (own - stripes.starts[k]).astype(np.int32)
    pieces: list[list[Lazy[np.ndarray]]] = [[] for _ in batches]
    for k in sorted(wanted):
        read = stripes.task(k, _rows_by_batch, literal(wanted[k]))
        for number in wanted[k]:
            pieces[number].append(task(operator.getitem, read, number))
    parts = [
        task(_summarize, own, order, members.sizes[batch], shared)
        for own, order, batch in zip(pieces, orders, batches, strict=True)
    ]
    return [*in_batches(compute, persist(parts), 24 * batch_values // int(members.sizes.min()))]


def _rows_by_batch(stripe: Stripe, wanted: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    rows = np.unique(np.concatenate([*wanted.values()]))
    curves = rows_at(stripe, rows.astype(np.int64) + stripe.start)
    return {number: curves[rows.searchsorted(own)] for number, own in wanted.items()}


def _summarize(
    pieces: list[np.ndarray], order: np.ndarray, sizes: np.ndarray, aspects: Aspects
) -> _Summary:
    curves = np.concatenate(pieces)
    group = np.repeat(np.arange(len(sizes)), sizes)
    usable = aspects.is_complete(curves)[order]
    sizes = np.bincount(group[usable], minlength=len(sizes))
    usable &= sizes[group] >= FEWEST
    counts, kept = np.zeros(len(sizes), np.int32), np.flatnonzero(sizes >= FEWEST)
    if not len(kept):
        return _Summary(counts, [], np.empty(0, np.uint32))
    group, values = group[usable], aspects.of(curves[order[usable]])

    is_ordinary, found, places = np.zeros(len(group), bool), [], []
    for size in np.unique(sizes[kept]).tolist():  # groups of one size form one array
        alike = kept[sizes[kept] == size]
        for own in np.array_split(
            alike, min(len(alike) * size * curves.shape[1] // 2**16 + 1, len(alike))
        ):
            rows = group.searchsorted(own)[:, None] + np.arange(size)
            members = [each[rows].astype(float, copy=False) for each in values]
            is_ordinary[rows] = ordinary = _ordinary(members, len(aspects.columns))
            found.append([Moments.of(each, ordinary) for each in members])
            places.append(own)
    in_order = np.argsort(np.concatenate(places))
    moments = [
        Moments(*(np.concatenate(field)[in_order] for field in zip(*parts, strict=True)))
        for parts in zip(*found, strict=True)
    ]
    keys = np.sort(_keys(group, digests(values[: len(aspects.columns)]))[is_ordinary])
    counts[:] = np.bincount(group[is_ordinary], minlength=len(sizes))
    return _Summary(counts, moments, keys.astype(np.uint32))


def _ordinary(aspects: list[np.ndarray], n_variables: int) -> np.ndarray:
    """A (groups, members) mask of the members that are not flat, and lie apart in no aspect.

    Flat curves are a dead or stuck sensor's, and no habit, unless they are half of the group.
    The departures are taken from the mean of the members that lie nearest to the plain mean.
    """
    size = aspects[0].shape[1]
    is_flat = np.zeros(aspects[0].shape[:2], bool)
    for values in aspects[:n_variables]:
        either = is_flat | (values == values[..., :1]).all(axis=2)
        is_flat = np.where(2 * either.sum(axis=1, keepdims=True) < size, either, is_flat)
    n_flat = is_flat.sum(axis=1, keepdims=True)
    n_nearest = np.maximum(size - n_flat - max(int(_MOST_ASIDE * size), 1), FEWEST - 1)
    nearest = ~is_flat
    for _ in range(2):
        apart = np.zeros(nearest.shape)
        for values in aspects:
            lengths = departures(values, nearest)[1].sum(axis=2)
            usual = np.median(lengths, axis=1, keepdims=True)
            usual += 1e-12 * lengths.max(axis=1, keepdims=True)
            apart = np.maximum(apart, lengths / np.maximum(usual, 1e-300))
        apart[is_flat] = np.inf
        nearest = np.argsort(np.argsort(apart, kind="stable")) < n_nearest
    return nearest | (apart <= (_APART * (1 + _UNSURE / size)) ** 2)
