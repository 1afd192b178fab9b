"""The default flags on curves that we did not design, on new curves and on maps, beside peers.

A trial gives shares as (detectors, groups of curves), ours first; NaN where one cannot be run.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score

import rhd_dask
from validation import peers
from validation.generators import LAWS, clean_curves, daily_maps, fdaoutlier_model, with_patches
from validation.real_data import DATA, nino_years
from validation.study import COLOURS, Setting, table

SEEDS = 10
DETECTORS = ["Ours", *peers.NAMES]
_SIZES = (100, 300, 1000, 1001, 5000)
_ADJUSTMENTS = ("", None, False), ("`climatology_window=31`", 31, False), ("`detrend`", None, True)
Row = list[str]


def analyze(data: Any, **options: Any) -> xr.Dataset:
    """``rhd_dask.analyze``, without its warning of a group apart."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "About .* stand apart")
        return rhd_dask.analyze(data, **options)


def _flags_in_sample(curves: np.ndarray) -> np.ndarray:
    ours, (general,) = analyze(curves).outlier.values, peers.general_flags(curves, [curves])
    return np.vstack([ours, general, peers.functional_flags(curves)])


def _found_and_false(flags: np.ndarray, outlier: np.ndarray) -> np.ndarray:
    return np.column_stack([flags[:, outlier].mean(axis=1), flags[:, ~outlier].mean(axis=1)])


def _shares_of_new(ours: list[xr.Dataset], sample: np.ndarray, new: list[np.ndarray]) -> np.ndarray:
    general = np.mean(peers.general_flags(sample, new), axis=2).T
    shares = [float(result.outlier.mean()) for result in ours]
    return np.vstack([shares, general, np.full_like(general, np.nan)])


def nine_models(n: int, seed: int) -> np.ndarray:
    cases = (fdaoutlier_model(model, n, seed) for model in range(1, 10))
    return np.mean([_found_and_false(_flags_in_sample(x), outlier) for x, outlier in cases], axis=0)


def fresh_curves(law: str, n: int, p: int, seed: int) -> np.ndarray:
    sample, new = np.split(clean_curves(law, n + 1000, p, seed), [n])
    return _shares_of_new([rhd_dask.score(analyze(sample), new)], sample, [new])


def clean_sample(n: int, p: int, constant: float, seed: int) -> np.ndarray:
    curves = clean_curves("Gaussian", n, p, seed)
    curves[: round(constant * n)] = 0
    return _flags_in_sample(curves).mean(axis=1, keepdims=True)


def _new_maps(sample: xr.DataArray, new: list[xr.DataArray], season: str | None) -> np.ndarray:
    """With a ``season``, of anomalies; the peers then get the same ones."""
    result = analyze(sample, along=sample.dims[1:], anomalies=season is not None)
    ours = [rhd_dask.score(result, maps) for maps in new]

    def flat(maps: xr.DataArray) -> np.ndarray:
        values = maps.values.reshape(len(maps), -1)
        if season is not None:
            keys = maps.time.dt.month * 100 + (maps.time.dt.day if season == "day" else 0)
            normals = result.climatology.sel(season=keys.where(keys != 229, 228))
            values = values - normals.transpose(*maps.dims).values.reshape(values.shape)
        return values[:, np.isfinite(values[0])]

    return _shares_of_new(ours, flat(sample), [*map(flat, new)])


def new_days(n_years: int, anomalies: bool, correlation: float, seed: int) -> np.ndarray:
    """The next year as it is, and with patches of +2 K and +5 K, and one cell of +5 K."""
    maps = daily_maps(n_years + 1, correlation, seed)
    sample, new = maps.sel(time=slice(str(2000 + n_years))), maps.sel(time=str(2001 + n_years))
    faulty = [with_patches(new, *fault, seed) for fault in ((2, 6), (5, 6), (5, 1))]
    return _new_maps(sample, [new, *faulty], "day" if anomalies else None)


def cobe(seed: int) -> np.ndarray:
    sst = xr.load_dataset(DATA / "cobe_atlantic.nc").sst.squeeze(drop=True)
    odd = sst.time.dt.year % 2 == 1
    return _new_maps(sst[odd], [sst[~odd], with_patches(sst[~odd], 3, 5, seed)], "month")


def labelled_set(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The whole normal class, with 5% of the abnormal one; Octane as it is."""
    with np.load(DATA / "labelled" / f"{name}.npz") as file:
        curves, abnormal = file["X"].astype(float), file["y"] == 1
    if name != "Octane":
        size = min(max(round((~abnormal).sum() / 19), 1), abnormal.sum())
        chosen = np.random.default_rng(seed).choice(np.flatnonzero(abnormal), size, replace=False)
        rows = np.union1d(np.flatnonzero(~abnormal), chosen)
        curves, abnormal = curves[rows], abnormal[rows]
    return curves, abnormal


def labelled(name: str, seed: int) -> np.ndarray:
    """The shares found and false, and the area under the ROC curve."""
    curves, abnormal = labelled_set(name, seed)
    scores = [analyze(curves).outlyingness.values[0], *peers.general_scores(curves, [])[0]]
    areas = [*(roc_auc_score(abnormal, score) for score in scores), np.nan, np.nan]
    return np.column_stack([_found_and_false(_flags_in_sample(curves), abnormal), areas])


def _row(case: str, target: str, shares: np.ndarray, *forms: str) -> Row:
    cells = ["" if np.isnan(own).any() else " / ".join(map(format, own, forms)) for own in shares]
    return [case, target, *cells]


def _simulated_rows(setting: Setting, nine: dict[int, np.ndarray]) -> Iterator[Row]:
    def means(trial: Any, cases: list[tuple[Any, ...]], seeds: int = SEEDS) -> np.ndarray:
        return np.array([setting.repeat(seeds, trial, *case).mean(axis=0) for case in cases])

    for n, shares in nine.items():
        yield _row(f"Nine models, n = {n:,}: found / false", "≥ 88% / ≤ 1%", shares, ".0%", ".1%")
    for law in LAWS:
        cases = [(law, n, p) for n in (30, 100, 1000, 5000) for p in (12, 365, 3000)]
        target = "≤ 1.2%" if law == "Gaussian" else "≤ 2.5%"
        yield _row(f"New clean curves, {law}*", target, means(fresh_curves, cases).max(0), ".1%")
    for name, constant in (("Clean samples of 10 to 50", 0), ("The same, a fifth constant", 0.2)):
        cases = [(n, p, constant) for n in (10, 20, 30, 50) for p in (12, 365)]
        yield _row(f"{name}*", "≤ 1.5%", means(clean_sample, cases, 10 * SEEDS).max(0), ".1%")
    days = {
        n: means(new_days, [(n, anomalies, r) for anomalies in (False, True) for r in (0, 0.93)])
        for n in (3, 10, 30)
    }
    for n, shares in days.items():
        yield _row(f"Ordinary days after {n} years*", "≤ 1.5%", shares.max(0)[:, :1], ".1%")
    found = np.concatenate([*days.values()]).min(axis=0)[:, 1:]
    case = "Those days with +2 K on 6 x 6 / +5 K / +5 K in one cell*"
    yield _row(case, "≥ 75% / 99% / 95%", found, *[".0%"] * 3)


def _real_rows(setting: Setting, sets: np.ndarray) -> Iterator[Row]:
    shares = setting.repeat(SEEDS, cobe).mean(axis=0)
    yield _row("COBE, even years / with +3 K on 5 x 5", "≤ 4% / ≥ 95%", shares, ".1%", ".0%")
    years = nino_years()
    flagged = [years.index[flags] for flags in _flags_in_sample(years.values)]
    cells = [", ".join(map(str, own)) or "none" for own in flagged]
    yield ["Niño 1+2", "1983 and 1997, of at most 6", *cells]
    curves, alcohol = labelled_set("Octane", 0)
    flags = _flags_in_sample(curves)
    counts = np.column_stack([flags[:, alcohol].sum(axis=1), flags[:, ~alcohol].sum(axis=1)])
    yield _row("Octane: with alcohol / others", "6", counts, "d", "d")
    yield _row("15 labelled sets: AUC", "≥ kNN's", sets.mean(axis=0)[:, 2:], ".3f")
    yield _row("The same: found / false", "≤ 2.5% false", sets.mean(axis=0)[:, :2], ".0%", ".1%")


def _figure(nine: np.ndarray, sets: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    panels = {
        "Nine models: found": nine[:, 0],
        "Nine models: false": nine[:, 1],
        "15 real sets: AUC": sets[:, 2],
        "15 real sets: found": sets[:, 0],
        "15 real sets: false": sets[:, 1],
    }
    for axes, (title, values) in zip(
        figure.subplots(1, 5, sharey=True), panels.items(), strict=True
    ):
        bars = axes.barh(DETECTORS, np.nan_to_num(values), color=[COLOURS[0], *["0.7"] * 4])
        form = ".3f" if "AUC" in title else ".0%" if "found" in title else ".1%"
        axes.bar_label(bars, ["" if np.isnan(v) else format(v, form) for v in values], padding=2)
        axes.set(title=title, xticks=[], xlim=(0, 1.4 * np.nanmax(values)), ylim=(4.5, -0.5))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    return figure


def flags(setting: Setting) -> str:
    nine = {n: setting.repeat(SEEDS, nine_models, n).mean(axis=0) for n in _SIZES}
    header, rows = ["Flagged", "Target", *DETECTORS], [*_simulated_rows(setting, nine)]
    if not DATA.exists():
        return f"{table(header, rows)}\n\nReal data skipped: ../shared/data is absent."
    names = sorted(path.stem for path in (DATA / "labelled").glob("*.npz"))
    sets = np.array([setting.repeat(SEEDS, labelled, name).mean(axis=0) for name in names])
    by_set = [
        [name, *(f"{area:.2f}" for area in own[:3, 2]), f"{own[0, 0]:.0%} / {own[0, 1]:.1%}"]
        for name, own in zip(names, sets, strict=True)
    ]
    figure = _figure(np.mean([*nine.values()], axis=0), sets.mean(axis=0))
    parts = (
        table(header, [*rows, *_real_rows(setting, sets)]),
        table(["AUC", *DETECTORS[:3], "Ours: found / false"], by_set),
        setting.save(figure, "detection"),
    )
    return "\n\n".join(parts)


def _after(sample: xr.DataArray, later: list[xr.DataArray], **options: Any) -> np.ndarray:
    """For each of the later sets: the shares flagged, under p = 0.05, and found with +2 K."""
    result = analyze(sample, along=sample.dims[1:], n_directions=50, **options)
    shares = []
    for maps in later:
        clean, faulty = (rhd_dask.score(result, x) for x in (maps, with_patches(maps, 2, 6, 0)))
        shares.append([clean.outlier.mean(), (clean.p_value < 0.05).mean(), faulty.outlier.mean()])
    return np.array(shares)


def adjusted_days(
    correlation: float | None, n_years: int, window: int | None, detrend: bool, seed: int
) -> np.ndarray:
    """The first and the fifth year after a sample. Without a correlation, of real SST."""
    if correlation is None:
        first = 1982 + 4 * seed
        sst = xr.open_dataset(DATA / "oisst_tasman.nc").sst
        maps = sst.sel(time=slice(str(first), str(first + n_years + 4))).load()
    else:
        maps = daily_maps(n_years + 5, correlation, seed)
    year = maps.time.dt.year - maps.time.dt.year[0] - n_years
    options = {"anomalies": True, "climatology_window": window, "detrend": detrend}
    return _after(maps[year < 0], [maps[year == 0], maps[year == 4]], **options)


def adjustments(setting: Setting) -> str:
    sources = {"Independent days": 0, "Correlated at 0.93": 0.93}
    rows = []
    for name, correlation in (sources | ({"OISST": None} if DATA.exists() else {})).items():
        for n_years in (3, 10):
            for option, window, detrend in _ADJUSTMENTS:
                shares = setting.repeat(4, adjusted_days, correlation, n_years, window, detrend)
                case = f"{name}, {n_years} years"
                rows.append(_row(case, option, shares.mean(axis=0), ".1%", ".1%", ".0%"))
    return table(["Sample", "Option", "The next year", "The fifth year"], rows)


STUDIES = {"flags": flags, "adjustments": adjustments}
