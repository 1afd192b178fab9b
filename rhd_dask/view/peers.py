"""A curve among its peers. Under ``by`` a result holds departures, and people see the curves."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.labels import number_text
from rhd_dask.detect.texture import Features, ratio_words
from rhd_dask.prepare.peers.groups import ALL
from rhd_dask.results.accessors import flat_values, preparation_of
from rhd_dask.results.schema import PEER
from rhd_dask.results.selection import pick


class Group(NamedTuple):
    """The group that one curve was judged against. The first arrays are (p,)."""

    name: str
    mean: np.ndarray
    spread: np.ndarray
    scale: np.ndarray
    length: float  # the median recorded one; 1 without ``align``
    textures: list[tuple[np.ndarray, Features, np.ndarray, np.ndarray]]
    """For each variable: its points in order, its features, and their mean and variance."""

    @property
    def against(self) -> str:
        return "all curves" if self.name == ALL else "its group"

    def restored(self, departure: np.ndarray) -> np.ndarray:
        """From the values that were analysed to the data's units."""
        return self.mean + self.scale * departure

    def standardized(self, curve: np.ndarray) -> np.ndarray:
        return (curve - self.mean) / self.scale

    def texture_words(self, curve: np.ndarray) -> tuple[str, np.ndarray]:
        """How the texture of a restored curve differs most, and the points of that variable."""
        found = []
        for points, features, mean, variance in self.textures:
            logs = (features.log_sizes(curve[None, points])[0] - mean).reshape(
                len(features.floors), -1
            )
            squares = logs**2 / variance.reshape(logs.shape)
            response = int(squares.sum(axis=1).argmax())
            words = ratio_words(logs[response], squares[response], response, 1, self.against)
            found.append((squares.mean(), self.constant_words(curve, points) or words, points))
        return max(found, key=lambda each: each[0])[1:]

    def constant_words(self, curve: np.ndarray, points: np.ndarray) -> str:
        """As in "it is 0 throughout", if it is so at these points but for float32's rounding."""
        values = curve[points]
        rounding = 3e-7 * np.abs(values - self.mean[points]).max()
        if len(values) < 2 or np.ptp(values) > 2 * rounding:
            return ""
        level = float(values.mean()) if abs(values.mean()) > rounding else 0.0
        usual = number_text(float(self.mean[points].mean()))
        return f"it is {number_text(level)} throughout, against a mean of {usual} in {self.against}"


def groups_of(result: xr.Dataset, rows: np.ndarray) -> list[Group | None]:
    """The group of each curve in those rows; None without ``by``."""
    if "peer_group" not in result or not len(rows):
        return [None] * len(rows)
    places = pick(result[["peer_group", "status"]], rows)["peer_group"].values
    names = [name for name, array in result.data_vars.items() if PEER in array.dims]
    own = result[[*names, "mean_curve", "weights"]].isel({PEER: places}).compute()
    details, points = json.loads(result.attrs["peer_details"]), flat_values(result, "peer_point")
    widths, n_variables = details["widths"], result.sizes["peer_variable"]
    variable = np.cumsum(widths[:n_variables]).searchsorted(points, "right")
    means, spreads = (flat_values(own, name) for name in ("peer_mean", "peer_spread"))
    scales = flat_values(own, "peer_scale")[:, variable]
    lengths = own["peer_length"].values if "peer_length" in own else np.ones(len(rows))

    textures: list[list[tuple[np.ndarray, Features, np.ndarray, np.ndarray]]] = [[] for _ in rows]
    ends, order = np.cumsum([0, *widths[n_variables:]]), np.argsort(points)
    for k, features in enumerate(details["textures"]):
        columns, part = order[((variable == k) & (points >= 0))[order]], slice(*ends[k : k + 2])
        if len(columns) < widths[k]:  # the result has been cut along its points
            continue
        usual = flat_values(own, "peer_texture_scale")[:, k, None] ** 2
        variances = usual * flat_values(result, "peer_texture_profile")[part]
        moments = zip(flat_values(own, "peer_texture_mean")[:, part], variances, strict=True)
        for of_row, pair in zip(textures, moments, strict=True):
            of_row.append((columns, Features(**features), *pair))
    fields = map(str, own["peer_name"].values), means, spreads, scales, lengths, textures
    return [Group(*each) for each in zip(*fields, strict=True)]


def group_lines(result: xr.Dataset) -> list[str]:
    """What the curves were judged against, and what their depth then means."""
    if not (by := preparation_of(result).by):
        return []
    n_groups, n_against_all = result.sizes[PEER] - 1, result.attrs["n_against_all"]
    lines = [
        f"{n_groups:,} by {', '.join(by)}; depth is that of a curve's departure from its group's "
        "mean, in units of the group's spread"
    ]
    if n_against_all:
        lines.append(
            f"{n_against_all:,} {'curve is' if n_against_all == 1 else 'curves are'} judged "
            "against all, for lack of a known group that is large enough"
        )
    return lines
