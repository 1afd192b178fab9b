"""The ranking of real curves with classes, beside its rivals; several sensors; and explanations.

The tasks are those of ../shared/tools/class_tasks.py. Nothing was tuned on the families SET_ASIDE.
"""

import functools
import importlib
import sys
import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import spearmanr

import rhd_dask
from rhd_dask.detect.texture import Values
from rhd_dask.model.model import Model
from validation import peers
from validation.real_data import DATA, or_skip
from validation.study import Setting, table

SET_ASIDE = {"CBF", "Crop", "Dodger", "Insect", "SmoothSubspace", "Words"}  # every third, by name
SENSORS = "TS1", "TS3", "VS1", "CE"
RANKINGS = [
    "`outlyingness`",
    "`depth`",
    "`depth_order`",
    "Five nearest neighbours",
    "The same on 1,000 ROCKET kernels",
    "The depth's order of the textures",
    "... their fence distance",
    "The depth's order of the residuals",
    "... their fence distance",
]


def shared_tool(name: str) -> Any:
    """A module of ../shared/tools."""
    if (folder := str(DATA.parent / "tools")) not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(name)


@functools.cache
def class_tasks() -> list[Any]:
    return [*shared_tool("class_tasks").tasks(DATA / "classes")]


def judged(sample: Any, new: Any = None, **options: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """The result of a sample, and that of the new curves or else its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rhd_dask.DataWarning)
        result = rhd_dask.analyze(sample, **options)
        return result, result if new is None else rhd_dask.score(result, new)


def _by_depth(features: np.ndarray, n: int) -> list[np.ndarray]:
    """The depth's two rankings of some features, of which the first ``n`` are the sample's."""
    new = features[n:] if len(features) > n else None
    _, found = judged(features[:n], new, rule="paper", factor=3)
    return [-found.depth_order.values[0], found.outlyingness.values[0]]


def _textures_and_residuals(result: xr.Dataset, curves: np.ndarray) -> list[np.ndarray]:
    model, (n, p) = Model.of(result), curves.shape
    (texture,) = model.detector.held_out.textures
    plain = Values(np.arange(p, dtype=np.uint32), np.ones(p), np.zeros(p))
    centred, functions = curves - model.basis.mean, model.basis.eigenfunctions
    return [
        texture.features.of(curves, np.arange(n), np.ones(n), plain) / texture.spreads,
        centred - (centred * model.basis.weights) @ functions.T @ functions,
    ]


def class_task(number: int) -> np.ndarray:
    """The AUC of each of ``RANKINGS``; the shares found and false; and two seeds' correlation."""
    task, measures = class_tasks()[number], shared_tool("class_tasks").measures
    sample, new = task.X[task.fit], None if task.new is None else task.X[task.new]
    result, found = judged(sample, new, clean=new is not None)
    curves, n = sample if new is None else np.vstack([sample, new]), len(sample)
    scores = [found.outlyingness.values[0], -found.depth.values[0], -found.depth_order.values[0]]
    scores += [peers.neighbours_score(each, n) for each in (curves, peers.rocket(curves, n))]
    for features in _textures_and_residuals(result, curves):
        scores += _by_depth(features, n)
    areas = [measures(task.abnormal, score)[0] for score in scores]
    other = judged(sample, seed=1, rule="none")[0]
    agreement = spearmanr(result.depth_order[0], other.depth_order[0]).statistic
    shares = measures(task.abnormal, scores[0], found.outlier.values[0])[2:]
    return np.array([*areas, *shares, agreement])


def ranking(setting: Setting) -> str:
    tasks = class_tasks()
    values = [*setting.pool.map(class_task, range(len(tasks)))]
    by_family = shared_tool("class_tasks").by_family(tasks, values)
    families = {task.family for task in tasks}
    groups = {"Tuned on": families - SET_ASIDE, "Set aside": SET_ASIDE, "All": families}
    means = [
        np.transpose([np.mean([by_family[p][f] for f in own & {*by_family[p]}], 0) for p in "ABC"])
        for own in groups.values()
    ]
    names = [*RANKINGS, "Ours: found", "Ours: false", "Two seeds' `depth_order` correlate"]
    forms = [*[".3f"] * len(RANKINGS), ".0%", ".1%", ".2f"]
    rows = [
        [name, *(" / ".join(format(value, form) for value in group[k]) for group in means)]
        for k, (name, form) in enumerate(zip(names, forms, strict=True))
    ]
    return table(["A / B / C", *(f"{name} ({len(own)})" for name, own in groups.items())], rows)


def sensor_steps(seed: int) -> tuple[xr.Dataset, xr.Dataset, np.ndarray]:
    """574 healthy cycles; the other 287 as they are and with a step in each of ``SENSORS``."""
    rig = xr.load_dataset(DATA / "fleets/hydraulic.nc")
    healthy = np.flatnonzero((rig.pump_leak == 0) & (rig.valve == 100))
    fitted, others = np.split(np.random.default_rng(seed).permutation(healthy), [574])
    kinds = np.repeat(np.arange(len(SENSORS) + 1), len(others))
    new = rig.isel(cycle=np.tile(others, len(SENSORS) + 1)).assign_coords(cycle=range(len(kinds)))
    for kind, name in enumerate(SENSORS, 1):
        new[name].values[kinds == kind, 30:40] *= 1.2
    return rig.isel(cycle=fitted), new, kinds


def sensor_trial(clean: bool, seed: int) -> list[float]:
    sample, new, kinds = sensor_steps(seed)
    flagged = judged(sample, new, var=[*sample], clean=clean)[1].outlier.values[0]
    return [flagged[kinds == kind].mean() for kind in np.unique(kinds)]


def sensors(setting: Setting) -> str:
    rows = []
    for name, clean in (("The defaults", False), ("`clean=True`", True)):
        shares = setting.repeat(10, sensor_trial, clean).T
        rows.append([name, *(f"{s.mean():.1%} ({s.min():.1%} to {s.max():.1%})" for s in shares)])
    return table(["Flagged", "Healthy", *SENSORS], rows)


@functools.cache
def tasman() -> tuple[xr.DataArray, xr.DataArray]:
    """Daily SST up to 2005, and after."""
    sst = xr.load_dataset(DATA / "oisst_tasman.nc").sst
    return sst.sel(time=slice("2005")), sst.sel(time=slice("2006", None))


def _explained(result: xr.Dataset, new: Any, planted: np.ndarray, fault: np.ndarray) -> list[str]:
    """How many curves are flagged, their extent's overlap with the fault, and their size."""
    scored = rhd_dask.score(result, new)
    flagged, found = np.flatnonzero(scored.outlier), []
    for row in flagged:
        why = rhd_dask.explain(scored, row)
        extent = why.extent.values
        found.append([(extent & fault).sum() / (extent | fault).sum(), why.attrs["size"]])
    overlap, sizes = np.transpose(found)
    low, middle, high = np.quantile(sizes / planted[flagged], [0.05, 0.5, 0.95])
    exact, near = (overlap == 1).mean(), (overlap > 0.5).mean()
    cells = f"{exact:.0%} / {near:.0%}", f"{middle:.2f} ({low:.2f} to {high:.2f})"
    return [f"{len(flagged)} of {len(planted)}", *cells]


def explanations(_: Setting) -> str:
    (earlier, later), rows = tasman(), []
    result, days = judged(earlier, along=["lat", "lon"], anomalies=True)[0], later[::41]
    for name, size, box in [
        ("A stripe of +1 K, 2 cells wide", 1, np.s_[:, 20:22]),
        ("A stripe of -0.5 K", -0.5, np.s_[:, 20:22]),
        ("A patch of +2 K, 6 x 6", 2, np.s_[8:14, 18:24]),
    ]:
        fault = np.zeros(days.shape[1:], bool)
        fault[box] = np.isfinite(days.values[0])[box]
        new = days.copy(data=days.values + size * fault)
        rows.append([name, *_explained(result, new, np.full(len(days), size), fault)])
    sample, cycles, kinds = sensor_steps(0)
    result = judged(sample, var=[*sample])[0]
    for kind, name in enumerate(SENSORS, 1):
        new = cycles.isel(cycle=np.flatnonzero(kinds == kind)[:100])
        fault = np.zeros(result.weights.shape, bool)
        fault[[*sample].index(name), 30:40] = True
        planted = new[name].values[:, 30:40].mean(axis=1) * (1 - 1 / 1.2)
        rows.append([f"{name} 20% high for 10 s", *_explained(result, new, planted, fault)])
    header = ["Fault", "Flagged", "Extent exact / over half", "Size over the true one (5% to 95%)"]
    return table(header, rows)


STUDIES = {study.__name__: or_skip(study) for study in (ranking, sensors, explanations)}
