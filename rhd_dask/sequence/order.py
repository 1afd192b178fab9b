"""``MapOrder``: the part of a model that judges each map against those before it."""

import json
from dataclasses import dataclass

import numpy as np

from rhd_dask.engine.storing import Saved, Stored
from rhd_dask.sequence.base_period import BasePeriod
from rhd_dask.sequence.breaks import BreakLimits
from rhd_dask.sequence.echoes import Echoes
from rhd_dask.sequence.sketch import Sketcher, Tiling
from rhd_dask.sequence.suspects import Blame, suspect_reasons

_DETAILS = "break_details"


@dataclass(frozen=True, eq=False)
class MapOrder:
    """How maps are sketched, how much they usually change, and how a break is blamed.

    The sample's own sketches are its ``map_sketch``. ``model/consecutive.py`` applies this to
    labelled maps, with those or others as their context.
    """

    sketcher: Sketcher
    limits: BreakLimits
    blame: Blame
    echoes: Echoes | None = None  # of the sample's faults; they are taken out of every sketch

    def reasons(self, sketches: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The ``SuspectReason`` of each of one series' (features, maps) sketches.

        ``times`` are distinct, in any order. A sketch that is all NaN stands for no map.
        """
        rising, reasons = np.argsort(times), np.zeros(len(times), np.int8)
        own = rising[~np.isnan(sketches[-1, rising])]
        if len(own) > 1:
            reasons[own] = suspect_reasons(self.limits, self.blame, sketches[:, own], times[own])
        return reasons

    @property
    def reach(self) -> float:
        """The longest time over which two maps are compared."""
        return float(self.limits.lags[-1])

    def save(self) -> Saved:
        limits = self.limits
        details = {
            "tiling": limits.tiling._asdict(),
            "base": limits.base._asdict() if limits.base != BasePeriod() else {},
            "lags": limits.lags.tolist(),
            "probe_tolerance": limits.probe_tolerance,
            "has_echoes": self.echoes is not None,
            "blame": self.blame._asdict(),
        }
        variables = {
            "sketch_point": self.sketcher.point,
            "break_scale": limits.scales,
            "break_limit": limits.limits,
        }
        if self.echoes:
            variables["echo_season"], variables["echo_sketch"] = self.echoes
        return Saved(variables, {_DETAILS: json.dumps(details)})

    @classmethod
    def load(cls, stored: Stored) -> "MapOrder | None":
        """None unless the sample was one of maps in time."""
        if _DETAILS not in stored.attrs:
            return None
        details = json.loads(stored.attrs[_DETAILS])
        tiling = Tiling(**details["tiling"])
        limits = BreakLimits(
            tiling,
            BasePeriod(**details["base"]),
            np.array(details["lags"]),
            stored.read("break_scale"),
            stored.read("break_limit"),
            details["probe_tolerance"],
        )
        sketcher = Sketcher(tiling, stored.read("sketch_point"), stored.read("weights") > 0)
        echoes = None
        if details["has_echoes"]:
            echoes = Echoes(stored.read("echo_season"), stored.read("echo_sketch"))
        return cls(sketcher, limits, Blame(**details["blame"]), echoes)
