"""The step that turns each curve into its departure from its group, and what it stores."""

import json
import operator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.curves import VARIABLE, Curves, Workload
from rhd_dask.curves.notes import warn_data
from rhd_dask.detect.texture import Features
from rhd_dask.engine.gathering import Parts, gathered
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.storing import Saved
from rhd_dask.engine.stripe import Stripe, StripeFormat, Stripes
from rhd_dask.engine.tasks import Lazy, compute, in_batches, literal, persist, task
from rhd_dask.errors import InputError
from rhd_dask.log import stage
from rhd_dask.prepare.peers.groups import Groups
from rhd_dask.prepare.peers.model import FEWEST, Aspects, Peers, fit_peers
from rhd_dask.prepare.peers.spreads import Pooled, Spreads
from rhd_dask.prepare.step import Step
from rhd_dask.results.accessors import flat_values

_ALONG, _SINGLE = ("mean", "spread", "profile"), ("scale", "prior")  # fields of ``Spreads``


@dataclass(frozen=True, eq=False)
class CompareWithPeers(Step):
    """Subtract the mean of each curve's group, and divide by the group's scale."""

    by: tuple[str, ...]
    workload: Workload
    names: np.ndarray | None = None  # of the groups
    peers: Peers | None = None
    width: int = 0  # the number of points
    lengths: np.ndarray | None = None  # the median recorded length in each group

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        groups = Groups.of(sample.labels, sample.axes, self.by)
        _require_company(groups, self.by)
        if sample.dry_run:
            return self, sample.with_data(sample.data.astype(np.float32))
        grid, matrix = sample.grid, self.workload.matrix(sample)
        variables = xr.zeros_like(grid)
        if VARIABLE in grid.dims:
            variables = variables + xr.Variable(VARIABLE, np.arange(grid.sizes[VARIABLE]))
        # An estimate is smoother than the values that it stands for.
        has_texture = sample.is_ordered and sample.at_random is None
        with stage("Groups"):
            names, peers = fit_peers(matrix, groups, variables.values.ravel(), has_texture)
            places, lengths = groups.places_among(names), None
            if (recorded := sample.provenance.per_curve.get("recorded_length")) is not None:
                medians = pd.Series(recorded.ravel()).groupby(places.ravel()).median()
                lengths = np.array(medians.reindex(range(len(names))), float)
                lengths[0] = np.nanmedian(recorded)
            fitted = replace(self, names=names, peers=peers, width=grid.size, lengths=lengths)
        with stage("Departures from the groups"):
            curves = fitted._compared(sample, matrix, places)
        if (share := curves.provenance.attrs["n_against_all"] / places.size) > 0.5:
            warn_data(
                f"{share:.0%} of the curves are judged against all: they lack a label, or their "
                f"group has fewer than {FEWEST} complete curves. Pass fewer or coarser labels."
            )
        return fitted, curves

    def apply(self, curves: Curves) -> Curves:
        assert self.names is not None
        places = Groups.of(curves.labels, curves.axes, self.by).places_among(self.names)
        return self._compared(curves, self.workload.matrix(curves), places)

    def _compared(self, curves: Curves, matrix: Matrix, places: np.ndarray) -> Curves:
        """Read the curves for their distances. Later passes standardize each stripe again."""
        assert self.peers is not None
        stripes, (peers,) = matrix.rows, persist([literal(self.peers)])
        sent = (literal(places.ravel()[span]) for span in stripes.spans)
        groups = [*in_batches(persist, sent, 4 * max(stripes.sizes))]
        judged = persist([stripes.task(k, _judge, own, peers) for k, own in enumerate(groups)])
        variables = [
            Parts([task(operator.getitem, part, k) for part in judged], (), np.float32)
            for k in range(3)
        ]
        variables.append(Parts(groups, (), np.int32))
        may_stay = curves.data.chunks is not None
        distance, texture, gain, group = gathered(variables, stripes.sizes, places.shape, may_stay)
        counts = compute([task(_n_against_all, *pair) for pair in zip(judged, groups, strict=True)])

        parts: list[Lazy[np.ndarray]] = [
            replace(stripes.task(k, _standardized, own, peers), inline=True)
            for k, own in enumerate(groups)
        ]
        plain = StripeFormat(stripes.width, np.dtype(np.float32), 1)
        rows = Stripes(parts, stripes.sizes, stripes.width, plain)
        values = rows.to_array(curves.data.shape, len(curves.dims), matrix.plan.stripe_bytes)
        data = curves.data.copy(deep=False, data=values)
        return (
            replace(
                curves.with_data(data),
                rows=rows,
                storage=replace(curves.storage, packings=(), read_once=False),
                unadjusted=curves.unadjusted or curves,
            )
            .with_attrs(n_against_all=sum(counts))
            .with_per_curve(
                peer_group=group,
                peer_distance=distance,
                peer_texture_distance=texture,
                peer_gain=gain,
            )
        )

    def save(self) -> Saved:
        assert self.peers is not None
        peers, (columns, textures) = self.peers, self.peers.aspects
        points = np.full(self.width, -1, np.int32)
        points[np.concatenate(columns)] = np.arange(sum(map(len, columns)))
        variables = {
            "peer_name": self.names,
            "peer_count": peers.counts,
            "peer_member": peers.members.view(np.int32),
            "peer_point": points,
            **_packed("peer", peers.spreads[: len(columns)]),
            **_packed("peer_texture", peers.spreads[len(columns) :]),
        }
        if not np.array_equal(points, np.arange(self.width)):
            for name in (f"peer_{field}" for field in _ALONG):
                variables[name] = np.where(points >= 0, variables[name][..., points], np.nan)
        if self.lengths is not None:
            variables["peer_length"] = self.lengths
        details = {
            "widths": [model.mean.shape[1] for model in peers.spreads],
            "pooled": [model.pooled._asdict() for model in peers.spreads],
            "textures": [features._asdict() for features in textures],
        }
        return Saved(variables, {"peer_details": json.dumps(details)})

    def load(self, result: xr.Dataset) -> Self:
        """The points may be in any order that xarray has since put them in."""
        details, points = (
            json.loads(result.attrs["peer_details"]),
            flat_values(result, "peer_point"),
        )
        textures = [Features(**each) for each in details["textures"]]
        widths, split = details["widths"], len(details["widths"]) - len(textures)
        order = np.argsort(points)[np.count_nonzero(points < 0) :]
        if len(order) != sum(widths[:split]):
            raise InputError("The result has been cut along its points. Pass it whole.")
        pooled = [Pooled(**each) for each in details["pooled"]]
        spreads = _unpacked(result, "peer", widths[:split], pooled[:split], order)
        spreads += _unpacked(result, "peer_texture", widths[split:], pooled[split:], slice(None))
        aspects = Aspects(np.split(order, np.cumsum(widths[: split - 1], dtype=int)), textures)
        members = np.empty(0, np.int32)  # a result of scored curves does not repeat them
        if "peer_member" in result:
            members = flat_values(result, "peer_member")
        counts = flat_values(result, "peer_count")
        return replace(
            self,
            names=flat_values(result, "peer_name").astype(object),
            peers=Peers(aspects, spreads, counts, members.view(np.uint32)),
            width=len(points),
            lengths=flat_values(result, "peer_length") if "peer_length" in result else None,
        )


def _require_company(groups: Groups, by: tuple[str, ...]) -> None:
    family = pd.factorize(groups.of_labels[0])[0]
    if np.bincount(family, groups.sizes).max(initial=0) < FEWEST:
        raise InputError(
            f"by={', '.join(by)} puts {groups.numbers.size:,} curves into {len(groups.names):,} "
            f"groups, and none has {FEWEST}. Pass a label that more curves share; to judge the "
            "days of each series against each other, add fold day."
        )


def _judge(stripe: Stripe, groups: np.ndarray, peers: Peers) -> np.ndarray:
    return peers.judge(stripe, groups)


def _n_against_all(judged: np.ndarray, groups: np.ndarray) -> int:
    return int(np.count_nonzero((groups == 0) & (judged[0] > 0)))


def _standardized(stripe: Stripe, groups: np.ndarray, peers: Peers) -> np.ndarray:
    return peers.standardized(stripe, groups)


def _packed(prefix: str, models: list[Spreads]) -> dict[str, Any]:
    """The arrays of the variables' models, joined along their last axis."""
    arrays = {}
    for field in (*_ALONG, *_SINGLE) if models else ():
        parts = [getattr(model, field) for model in models]
        parts = [part[:, None] for part in parts] if field in _SINGLE else parts
        arrays[f"{prefix}_{field}"] = parts[0] if len(parts) == 1 else np.concatenate(parts, -1)
    return arrays


def _unpacked(
    result: xr.Dataset,
    prefix: str,
    widths: list[int],
    pooled: list[Pooled],
    order: np.ndarray | slice,
) -> list[Spreads]:
    parts: dict[str, Any] = {}
    for field in (*_ALONG, *_SINGLE) if widths else ():
        array = flat_values(result, f"{prefix}_{field}")
        parts[field] = (
            array.T if field in _SINGLE else np.split(array[..., order], np.cumsum(widths), -1)
        )
    return [
        Spreads(
            **{field: np.ascontiguousarray(part[k]) for field, part in parts.items()}, pooled=own
        )
        for k, own in enumerate(pooled)
    ]
