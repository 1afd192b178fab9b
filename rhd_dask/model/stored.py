"""A fitted model as the variables of a result, and back."""

import numpy as np
import xarray as xr

from rhd_dask.depth.directions import Directions
from rhd_dask.depth.stability import Stability
from rhd_dask.errors import InputError
from rhd_dask.fpca.basis import Basis
from rhd_dask.model.pipeline import Model
from rhd_dask.model.rules import rule_arrays, stored_rule
from rhd_dask.model.summary_curves import CentralCurves
from rhd_dask.results.schema import LEVEL, flat_values


def model_arrays(model: Model) -> dict[str, np.ndarray]:
    """A model's variables: levels as the user gave them, directions as drawn, and points flat."""
    basis, directions = model.basis, model.directions
    level_rank = directions.accepted.level_rank

    def where_present(values: np.ndarray) -> np.ndarray:
        return np.where(basis.weights > 0, values.astype(float), np.nan)

    return {
        "eigenvalue": basis.eigenvalues,
        "explained_variance_ratio": basis.eigenvalues / basis.total_variance,
        "eigenfunction": basis.eigenfunctions,
        "mean_curve": basis.mean,
        "weights": basis.weights,
        "point_scale": basis.scales,
        "median_curve": where_present(model.central.median[level_rank]),
        "central_lower": where_present(model.central.envelope[0]),
        "central_upper": where_present(model.central.envelope[1]),
        "directions": directions.drawn,
        "regularization": directions.regularization,
        **rule_arrays(model.rule, directions, basis.n_used),
        **(model.stability._asdict() if model.stability else {}),
    }


def stored_basis(result: xr.Dataset) -> Basis:
    """The mean and the eigenfunctions, from a result."""
    names = "weights", "point_scale", "mean_curve", "eigenvalue", "eigenfunction"
    weights, scales, mean, eigenvalues, functions = (flat_values(result, name) for name in names)
    attrs = result.attrs
    facts = attrs["total_variance"], int(attrs["n_sample"]), attrs["solver"]
    summed_points = int(attrs.get("summed_points", 0))
    return Basis(weights, scales, mean, eigenvalues, functions, *facts, summed_points)


def stored_model(result: xr.Dataset) -> Model:
    """What the fit learned, from a result."""

    def read(name: str) -> np.ndarray:
        return flat_values(result, name)

    drawn = read("directions")
    if drawn.shape != (result.attrs["n_directions_drawn"], result.attrs["n_components"]):
        raise InputError(
            "The result has been cut along its directions or components. Pass it whole."
        )
    basis = stored_basis(result)
    directions = Directions(drawn, basis.eigenvalues, read("regularization"), result[LEVEL].values)
    level_order = directions.accepted.level_order
    rule = stored_rule(read, result.attrs, basis, directions)
    envelope = np.array([read("central_lower"), read("central_upper")])
    central = CentralCurves(read("median_curve")[level_order], envelope)
    has_stability = all(name in result.data_vars for name in Stability._fields)
    stability = Stability(*map(read, Stability._fields)) if has_stability else None
    return Model(basis, directions, rule, central, bool(result.attrs.get("refine")), stability)
