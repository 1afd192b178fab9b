"""The bulk rule with each of its parts taken out in turn, on real and planted data."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy.ndimage import uniform_filter1d

from rhd_dask.detect import calibration, fold_models, training
from rhd_dask.detect.outlier_tests import TESTS
from validation import detection, ranking
from validation.generators import clean_curves, fdaoutlier_model
from validation.real_data import or_skip
from validation.study import Setting, table


def _without_test(name: str) -> Any:
    """Its share is left unspent, so that the other tests stay as they are."""

    def nothing(found: Any) -> np.ndarray:
        return np.zeros(len(found.held_out.residual))

    return mock.patch.dict(TESTS, {name: dataclasses.replace(TESTS[name], statistic=nothing)})


def _with_equal_powers() -> Any:
    return mock.patch.dict(TESTS, {k: dataclasses.replace(t, power=1) for k, t in TESTS.items()})


PARTS = {
    "Nothing": contextlib.nullcontext,
    **{
        f"The test {name}": functools.partial(_without_test, name)
        for name in ("magnitude", "fence", "ellipsoid", "residual", "local", "texture", "distance")
    },
    "The powers": _with_equal_powers,
    "Each variable's models": lambda: mock.patch.object(training, "_MOST_VARIABLES", 1),
    "Their heavier tails": lambda: mock.patch.object(calibration, "_VARIABLE_WEIGHT", np.inf),
    "Trimming the training curves": lambda: mock.patch.object(
        fold_models, "_ordinary", lambda curves, *_: np.ones(len(curves), bool)
    ),
}


def _one_component(size: float, component: int, seed: int) -> detection.Case:
    """1% of the curves have one score of so many standard deviations."""
    curves, kinds = clean_curves("Gaussian", 1000, 100, seed), np.arange(1000) < 10
    _, lengths, axes = np.linalg.svd(curves, full_matrices=False)
    change = size * lengths[component] / np.sqrt(1000) - curves[kinds] @ axes[component]
    curves[kinds] += change[:, None] * axes[component]
    return curves, kinds


def _smoothed(seed: int) -> detection.Case:
    curves, kinds = clean_curves("Gaussian", 1000, 100, 2 * seed), np.arange(1000) < 30
    curves[kinds] = uniform_filter1d(curves[kinds], 5)
    return curves, kinds


def _cases() -> Iterator[tuple[str, Any, Any, np.ndarray, dict[str, Any]]]:
    """The column, the sample, any new curves, which of those judged are outliers, and options."""
    for task in ranking.class_tasks():
        if task.family not in ranking.SET_ASIDE and task.protocol == "A":
            yield f"Classes: {task.family}", task.X[task.fit], None, task.abnormal, {}
    for model, n in itertools.product(range(1, 10), (100, 150, 1000)):
        curves, kinds = fdaoutlier_model(model, n, 0)
        yield "Nine models", curves, None, kinds, {}
    for name, make in {
        "Magnitude of 4.5": functools.partial(_one_component, 4.5, 0),
        "Third score of 4": functools.partial(_one_component, 4, 2),
        "Smoothed": _smoothed,
        "Growth": detection.growth,
        "OSTIA": detection.ostia,
    }.items():
        for curves, kinds in map(make, range(4)):
            yield name, curves, None, kinds, {}
    earlier, later = ranking.tasman()
    days, names = ranking.shared_tool("map_faults").plant(
        earlier.combine_first(later), len(earlier), 7
    )
    yield "OISST maps", earlier, days, names != "", {"along": ["lat", "lon"], "anomalies": True}
    for sample, new, kinds in map(ranking.sensor_steps, range(3)):
        yield "Sensors", sample, new, kinds, {"var": [*sample]}


def trial(part: str) -> dict[str, np.ndarray]:
    """For each column, the AUC, the average precision, and the shares found and false."""
    measures, found = ranking.shared_tool("class_tasks").measures, dict[str, list[np.ndarray]]()
    with PARTS[part]():
        for name, sample, new, kinds, options in _cases():
            _, result = ranking.judged(sample, new, n_directions=300, **options)
            verdicts = result.outlyingness.values[0], result.outlier.values[0]
            found.setdefault(name, []).append(measures(kinds > 0, *verdicts))
    means = {name: np.mean(own, axis=0) for name, own in found.items()}
    families = [means.pop(name) for name in found if name.startswith("Classes")]
    return {"Classes, A": np.mean(families, axis=0), **means}


def parts(setting: Setting) -> str:
    rows, found = [], [*setting.pool.map(trial, PARTS)]
    ranked = "Classes, A", "Third score of 4"
    for part, columns in zip(PARTS, found, strict=True):
        areas = [f"{columns[name][0]:.3f}" for name in ranked]
        shares = [
            f"{f:.0%} / {false:.1%}" for k, (*_, f, false) in columns.items() if k != ranked[1]
        ]
        rows.append([part, *areas, *shares])
    flagged = [name for name in found[0] if name != ranked[1]]
    return table(["Taken out", *(f"{name}: AUC" for name in ranked), *flagged], rows)


STUDIES = {"parts": or_skip(parts)}
