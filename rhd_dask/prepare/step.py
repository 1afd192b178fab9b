"""A step of the preparation, and running a list of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import xarray as xr

from rhd_dask.curves.curves import Curves
from rhd_dask.curves.notes import taking_notes
from rhd_dask.engine.storing import Saved


class Step(ABC):
    """A frozen dataclass whose fields are its options, and then what it learns from a sample.

    A step that learns nothing needs only ``apply``.
    """

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        """The fitted step, and the sample after it."""
        return self, self.apply(sample)

    @abstractmethod
    def apply(self, curves: Curves) -> Curves:
        """New curves after the fitted step."""

    def save(self) -> Saved:
        """All that ``apply`` depends on besides the options, constants included."""
        return Saved({})

    def load(self, result: xr.Dataset) -> Self:
        """The step as it was fitted for a result, which is in the current format."""
        return self


def fit_steps(steps: Sequence[Step], sample: Curves) -> tuple[list[Step], Curves]:
    """The fitted steps, and the sample after them."""
    fitted = []
    with taking_notes() as notes:
        for step in steps:
            at_random = sample.at_random
            fitted_step, sample = step.fit(sample)
            fitted.append(fitted_step)
            if at_random is not None:  # it gets a climatology and a trend of its own
                sample = replace(sample, at_random=step.fit(at_random)[1])
    return fitted, _finished(sample, notes)


def apply_steps(steps: Sequence[Step], curves: Curves) -> Curves:
    """New curves after fitted steps."""
    with taking_notes() as notes:
        for step in steps:
            curves = step.apply(curves)
    return _finished(curves, notes)


def _finished(curves: Curves, notes: list[str]) -> Curves:
    """With the steps' notes, and without the unadjusted copy, which only steps use."""
    notes = [*curves.provenance.notes, *notes]
    return replace(curves, unadjusted=None).with_provenance(notes=notes)
