"""A curve's texture: what it is made of, wherever in it that happens.

The features are the sizes of its values, slopes and bends at dyadic scales, and its mean. The
statistic is their distance from the nearest ordinary curves of the other folds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.detect.fold_models import FoldModels, Training, fit_fold_models
from rhd_dask.detect.kernels import texture as kernel
from rhd_dask.detect.tails import TailSearch
from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.lanes import RUN, Rows
from rhd_dask.engine.kernels.vectors import aligned, padded

FEWEST_POINTS = 4  # for a slope and a bend

# detect/__init__.py, "The constants", gives the source of each.
_AXES = 12  # along which neighbours are sought
_REFERENCE = 128  # training curves among which they are sought
_NEIGHBOURS = 3
_OWN_FLOOR = 0.1  # of a response's root mean square: smaller sizes, as of rare falls, count alike
_FLOOR = 0.01  # the same, of the median curve's
_LEAST_SPREAD = 0.05  # of a feature: sizes that differ by this share are alike


def n_responses(n_points: int) -> int:
    """The curve itself, and its slopes and bends at each scale that it has room for."""
    return 1 + 2 * (n_points // FEWEST_POINTS).bit_length()


class Values(NamedTuple):
    """Where one variable's plain values lie in a panel: ``panel[:, points] * gains + offsets``."""

    points: np.ndarray  # uint32
    gains: np.ndarray
    offsets: np.ndarray


class Features(NamedTuple):
    """What turns the plain values of one variable into features."""

    centre: float  # the median curve's mean
    unit: float  # and its standard deviation
    floors: list[float]  # for each response
    own_floor: float

    def of(
        self, panel: np.ndarray, rows: np.ndarray, row_gains: np.ndarray, values: Values
    ) -> np.ndarray:
        """(rows, features) for some rows of a panel."""
        lanes, count = padded(rows, rows[0]).astype(np.uint32), len(self.floors)
        scaling = kernel.Scaling(
            values.gains / self.unit,
            (values.offsets - self.centre) / self.unit,
            np.array(self.floors, np.float32),
            self.own_floor,
        )
        out = np.empty((len(lanes), count * kernel.N_SIZES + 1))
        means = aligned((len(values.points), LANES))
        work = out, means, aligned((count, kernel.N_SIZES, LANES)), aligned((1, RUN, LANES), float)
        kernel.describe(Rows.of(panel), lanes, padded(row_gains, 1), values.points, scaling, work)
        return out[: len(rows)]

    def log_sizes(self, values: np.ndarray) -> np.ndarray:
        """The logarithms of the sizes of (rows, q) plain values, without the mean."""
        n, q = values.shape
        plain = Values(np.arange(q, dtype=np.uint32), np.ones(q), np.zeros(q))
        roots = self.of(np.ascontiguousarray(values), np.arange(n), np.ones(n), plain)[:, :-1]
        return kernel.POWER * np.log(roots.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Texture:
    """The ordinary texture of one variable."""

    features: Features
    spreads: np.ndarray  # (features,) each is divided by its own before the models see it
    models: FoldModels

    @classmethod
    def fit(cls, curves: np.ndarray, values: Values, training: Training) -> "Texture":
        """Fit to the (N, q) training curves."""
        plain = curves[:, values.points] * values.gains + values.offsets
        rounding = 1e-9 * np.median(np.abs(plain).max(axis=1)) or np.abs(plain).max() or 1.0
        centre, unit = np.median(plain.mean(axis=1)), np.median(plain.std(axis=1)) + rounding
        rows = np.arange(len(curves))

        bare = Features(float(centre), float(unit), [0.0] * n_responses(plain.shape[1]), 0.0)
        sizes = bare.of(curves, rows, training.gains, values)[:, :-1] ** kernel.POWER
        usual = np.median(np.hypot(sizes[:, 4 :: kernel.N_SIZES], sizes[:, 5 :: kernel.N_SIZES]), 0)
        floors = _FLOOR * usual + 1e-5  # the latter is above float32's rounding
        features = bare._replace(floors=floors.tolist(), own_floor=_OWN_FLOOR)

        found = features.of(curves, rows, training.gains, values)
        middle = np.median(found, axis=0)
        least = np.append(middle[:-1] / kernel.POWER, 1) * _LEAST_SPREAD
        spreads = np.abs(found - middle).mean(axis=0) + least
        distances = np.linalg.norm((found - middle) / spreads, axis=1)
        ordinary = np.ones(len(rows), bool)
        if not training.clean:  # alike outliers would be each other's neighbours
            ordinary = distances <= TailSearch(1.0).greatest_ordinary(distances)
        size = max(min(_AXES, len(rows) // 2), 1)
        others = training._replace(cycles=None)
        models = fit_fold_models(found / spreads, others, ordinary, size, 1e-3, _REFERENCE)
        n_neighbours = min(_NEIGHBOURS, models.neighbours.shape[1])
        return cls(features, spreads, models._replace(n_neighbours=n_neighbours))

    def words(self, features: np.ndarray, fold: int, step: int) -> str:
        """How one curve's features differ most from its neighbours', as a phrase.

        A point of the features is ``step`` points of the curve.
        """
        usual = self.models.nearest_mean(features / self.spreads, fold) * self.spreads
        squares = ((features - usual) / self.spreads) ** 2
        by_response = squares[:-1].reshape(-1, kernel.N_SIZES)
        if squares[-1] > by_response.sum(axis=1).max():
            gap = (features[-1] - usual[-1]) * self.features.unit
            return f"its mean is {gap:+.3g} from that of the most similar curves"
        response = int(by_response.sum(axis=1).argmax())
        own = slice(response * kernel.N_SIZES, (response + 1) * kernel.N_SIZES)
        sizes = np.array([features[own], usual[own].clip(0)]) ** kernel.POWER
        sizes = np.maximum(sizes - self.features.floors[response], 1e-6 * sizes.max())
        logs = np.log(sizes[0] / sizes[1])
        return ratio_words(logs, by_response[response], response, step, "the most similar curves")


def ratio_words(logs: np.ndarray, squares: np.ndarray, response: int, step: int, whom: str) -> str:
    """From the logarithms of one response's sizes over the usual, and how far out each is."""
    both, up, down = _names(response, step)
    if abs(np.sign(logs).sum()) == len(logs):
        ratio = np.exp(logs.mean())
        word = "rougher" if ratio > 1 else "flatter"
        return f"{word} than {whom}: its {both} are {_times(ratio)} theirs"
    k = int(squares.argmax())
    name = ("largest ", "typical ", "")[k // 2] + (down if k % 2 else up)
    return f"its {name} are {_times(np.exp(logs[k]))} those of {whom}"


def _names(response: int, step: int) -> tuple[str, str, str]:
    """What to call a response; and its positive and its negative part."""
    if not response:
        return "swings about its mean", "rises above its mean", "falls below its mean"
    width = step * 2 ** ((response - 1) // 2)
    over = f"over {width} points" if width > 1 else "from point to point"
    words = ("changes", "rises", "falls") if response % 2 else ("bends", "dips", "peaks")
    both, up, down = (f"{word} {over}" for word in words)
    return both, up, down


def _times(ratio: float) -> str:
    if not 0.001 < ratio < 1000:
        return "under 0.001 times" if ratio < 1 else "over 1,000 times"
    return f"about {float(f'{ratio:.2g}'):g} times"
