"""``Model``: all that a fit learns which is not per curve."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from rhd_dask.depth.directions import Directions
from rhd_dask.depth.stability import Stability
from rhd_dask.detect.detector import Detector
from rhd_dask.detect.rules import load_detector
from rhd_dask.engine.storing import Saved
from rhd_dask.fpca.basis import Basis
from rhd_dask.model.summary_curves import CentralCurves
from rhd_dask.options import PreparationOptions
from rhd_dask.prepare.steps import Preparation
from rhd_dask.results.accessors import as_stored
from rhd_dask.results.formats import upgraded
from rhd_dask.sequence.order import MapOrder


@dataclass(frozen=True, eq=False)
class Model:
    """``analyze`` fits one; ``score``, the monitor and ``explain`` load one and apply it."""

    basis: Basis
    directions: Directions
    detector: Detector
    central: CentralCurves
    refines: bool
    stability: Stability | None  # results of earlier releases lack it
    preparation: Preparation
    order: MapOrder | None  # only for maps in time

    @classmethod
    def of(cls, result: xr.Dataset, given: PreparationOptions | None = None) -> "Model":
        """The model in a result of any format. ``given`` are options for new curves."""
        result = upgraded(result)
        stored = as_stored(result)
        directions, basis = Directions.load(stored), Basis.load(stored)
        central = CentralCurves(
            median=stored.read("median_curve")[directions.accepted.level_order],
            envelope=np.array([stored.read("central_lower"), stored.read("central_upper")]),
        )
        has_stability = all(name in result.data_vars for name in Stability._fields)
        return cls(
            basis=basis,
            directions=directions,
            detector=load_detector(stored, directions, basis),
            central=central,
            refines=bool(result.attrs.get("refine")),
            stability=Stability(*map(stored.read, Stability._fields)) if has_stability else None,
            preparation=Preparation.load(result, given or PreparationOptions()),
            order=MapOrder.load(stored),
        )

    def save(self) -> Saved:
        """The variables and attributes of a result: levels as the user gave them, points flat."""
        as_given = self.directions.accepted.level_rank
        curves = {
            "median_curve": self.central.median[as_given],
            "central_lower": self.central.envelope[0],
            "central_upper": self.central.envelope[1],
        }
        is_used = self.basis.weights > 0
        parts = [
            *(step.save() for step in self.preparation.steps),
            self.basis.save(),
            self.directions.save(),
            self.detector.save(self.directions, self.basis),
            self.order.save() if self.order else Saved({}),
            Saved({name: np.where(is_used, c.astype(float), np.nan) for name, c in curves.items()}),
            Saved(
                self.stability._asdict() if self.stability else {}, {"refine": int(self.refines)}
            ),
        ]
        return Saved(
            {name: values for part in parts for name, values in part.variables.items()},
            {name: value for part in parts for name, value in part.attrs.items()},
        )
