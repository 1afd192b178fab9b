"""The simulations of Yeon, Dai and Lopez-Pintado (2025), sections 1, 2.5 and 4."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import rhd_dask
from validation.study import COLOURS, KINDS, LEVELS, Setting, sample, table

FACTORS = np.array([1.5, 2, 2.5, 3, 3.5])
TRUNCATIONS = [2, 4, 6, 8]
PRINTED = {  # the paper's Table 1: the four levels and the sample mean, in units of 0.001
    "pure": [4.54, 3.94, 2.65, 2.63, 9.84],
    "magnitude": [21.83, 20.55, 21.79, 21.54, 345.88],
    "jump": [5.08, 4.83, 4.35, 3.95, 50.50],
    "peak": [20.34, 19.29, 7.02, 4.96, 65.20],
    "wiggle": [5.27, 3.71, 2.96, 2.82, 26.67],
    "nondifferentiable": [5.41, 4.00, 2.94, 2.74, 31.33],
    "linear": [5.55, 5.41, 5.05, 4.55, 37.53],
    "quadratic": [5.36, 4.41, 3.75, 3.62, 48.60],
    "cubic": [5.46, 5.43, 5.20, 5.16, 50.52],
}
RIVALS = {"MBD": "modified_band", "ED": "extremal", "ID1": "fraiman_muniz"}  # as fdars names them
PRINTED_RIVALS = {
    "pure": [3.68, 3.80, 3.71],
    "magnitude": [19.30, 19.37, 19.44],
    "jump": [7.93, 6.70, 8.33],
    "peak": [13.85, 13.72, 13.76],
    "wiggle": [3.98, 3.99, 3.97],
    "nondifferentiable": [3.87, 4.18, 3.78],
    "linear": [13.15, 6.42, 14.96],
    "quadratic": [9.46, 4.89, 13.22],
    "cubic": [13.56, 6.84, 15.48],
}


def contaminated(n: int, n_outliers: int, kinds: str, seed: int) -> xr.Dataset:
    if kinds == "pure":
        return sample(n, seed)
    model = "bumps" if kinds == "phase" else "paper"
    share = n_outliers / n
    return sample(n, seed, model=model, outlier_fraction=share, outliers=kinds, random_signs=False)


def analyze(data: xr.Dataset, seed: int | None, **options: Any) -> xr.Dataset:
    fixed = {"quantile_levels": LEVELS, "n_components": 6, "factor": 1.5, "rule": "paper"}
    return rhd_dask.analyze(data.curves, seed=seed, **{**fixed, **options})


def fresh_depths(n: int, n_components: int, n_directions: int) -> np.ndarray:
    """Depths of new Gaussian curves at u = 0.5 and 0.95, and Tukey's depth of the scores."""
    old, new = (sample(n, seed, model="rough") for seed in (0, 1))
    common = {"n_components": n_components, "n_directions": n_directions}
    regularized = analyze(old, 0, quantile_levels=[0.5, 0.95], **common)
    # Tukey's depth is affine invariant, so its directions are spread evenly after whitening.
    evenly = np.random.default_rng(0).normal(size=(n_directions, n_components))
    directions = evenly / np.sqrt(regularized.eigenvalue.values)
    tukey = analyze(old, None, quantile_levels=1, directions=directions, **common)
    unlimited = analyze(old, 0, quantile_levels=1, **common)
    return np.vstack([rhd_dask.score(r, new.curves).depth for r in (regularized, unlimited, tukey)])


def degeneracy(setting: Setting) -> str:
    names = ["u = 0.5", "u = 0.95", "u = 1", "Tukey's"]
    found = {j: fresh_depths(1000, j, 100_000) for j in (5, 10, 20, 40)}
    figure = Figure((6, 3.4), layout="constrained")
    axes = figure.subplots()
    for depth, name, colour in zip(found[20], names, COLOURS, strict=True):
        axes.ecdf(depth, label=name, color=colour)
    axes.set(xlabel="depth of a new curve (J = 20)", ylabel="share at or below", xlim=(-0.01, 0.45))
    axes.legend()
    rows = [[j, *(f"{(d == 0).mean():.1%}" for d in depths)] for j, depths in found.items()]
    return f"{setting.save(figure, 'degeneracy')}\n\n{table(['J', *names], rows)}"


def outlier_ranks(kind: str, seed: int) -> np.ndarray:
    """(truncations, levels) normalized rank of one outlier among 400 curves."""
    data = contaminated(400, 1, kind, seed)
    results = [analyze(data, seed, n_components=j) for j in TRUNCATIONS]
    return np.array([r.depth_rank.values[:, data.true_outlier.values][:, 0] / 400 for r in results])


def ranks(setting: Setting) -> str:
    figure = Figure((11, 5), layout="constrained")
    rows = []
    for kind, axes in zip(KINDS, figure.subplots(2, 4, sharex=True, sharey=True).flat, strict=True):
        mean = setting.repeat(100, outlier_ranks, kind).mean(axis=0)
        for j, line, colour in zip(TRUNCATIONS, mean, COLOURS, strict=True):
            axes.plot(LEVELS, line, "o-", color=colour, label=f"J = {j}")
        axes.set_title(kind)
        rows.append([kind, *(f"{rank:.3f}" for rank in mean[TRUNCATIONS.index(6)])])
    figure.axes[0].legend()
    figure.supxlabel("quantile level u")
    figure.supylabel("mean normalized rank of the outlier")
    header = ["Outlier (J = 6)", *(f"u = {u}" for u in LEVELS)]
    return f"{setting.save(figure, 'ranks')}\n\n{table(header, rows)}"


def detection_rates(n: int, n_outliers: int, kinds: str, seed: int) -> np.ndarray:
    """(found or false, levels, factors). The flags for any factor follow from the outlyingness."""
    data = contaminated(n, n_outliers, kinds, seed)
    result, truth = analyze(data, seed), data.true_outlier.values
    distance = (result.outlyingness * result.factor).where(result.depth_rank == 1, 0).values
    flagged = distance[:, None] > FACTORS[:, None]
    assert (flagged[:, 0] == result.outlier).all()
    return np.array([flagged[..., truth].mean(axis=-1), flagged[..., ~truth].mean(axis=-1)])


def roc(setting: Setting) -> str:
    cases = {kind: (400, 1, kind) for kind in KINDS}
    cases |= {"mixed": (200, 4, "magnitude,jump,wiggle,linear"), "phase": (100, 10, "phase")}
    figure = Figure((13, 5.2), layout="constrained")
    rows = []
    for (name, case), axes in zip(
        cases.items(), figure.subplots(2, 5, sharey=True).flat, strict=True
    ):
        found, false = 100 * setting.repeat(400, detection_rates, *case).mean(axis=0)
        for u, x, y, colour in zip(LEVELS, false, found, COLOURS, strict=True):
            axes.plot(x, y, "o-", color=colour, label=f"u = {u}", markersize=4)
        axes.set_title(name)
        rows.append(
            [name, *(f"{y:.0f}% / {x:.1f}%" for y, x in zip(found[:, 2], false[:, 2], strict=True))]
        )
    figure.axes[0].legend()
    figure.supxlabel("false flags, % (f from 3.5 on the left to 1.5 on the right)")
    figure.supylabel("outliers found, %")
    header = ["Found / false, f = 2.5", *(f"u = {u}" for u in LEVELS)]
    return f"{setting.save(figure, 'roc')}\n\n{table(header, rows)}"


def squared_errors(kind: str, options: dict[str, Any], seed: int) -> np.ndarray:
    """Of the four medians and the mean, in units of 0.001. The true centre is 0."""
    result = analyze(contaminated(200, 20, kind, seed), seed, **options)
    return 1000 * np.vstack([result.median_curve, result.mean_curve]) ** 2 @ result.weights.values


def _against_printed(errors: np.ndarray, printed: list[float]) -> list[str]:
    """Means and standard errors, with a dagger where they are three of those from the paper's."""
    mean, error = errors.mean(axis=0), errors.std(axis=0) / np.sqrt(len(errors))
    # The paper's own standard error is that of 1,000 repeats.
    differs = np.abs(mean - printed) > 3 * error * np.sqrt(1 + len(errors) / 1000)
    cells = zip(mean, error, differs.tolist(), strict=True)
    return [f"{m:.2f} ± {e:.2f}" + " †" * far for m, e, far in cells]


def medians(setting: Setting) -> str:
    rows, totals = [], []
    searches = {
        "M = 1,000": {},
        "M = 10,000": {"n_directions": 10_000},
        "refined": {"refine": True},
    }
    for kind, printed in PRINTED.items():
        rows.append([f"**{kind}**: paper", *(f"{value:.2f}" for value in printed)])
        for name, options in searches.items():
            errors = setting.repeat(300, squared_errors, kind, options)
            rows.append([name, *_against_printed(errors, printed)])
            totals.append(errors.mean(axis=0) / printed)
    ratios = np.reshape(totals, (len(PRINTED), len(searches), -1)).mean(axis=0)
    for name, own in zip(searches, ratios, strict=True):
        rows.append([f"Mean ratio to the paper, {name}", *(f"{ratio:.2f}" for ratio in own)])
    return table(["Squared error ± s.e.", *(f"u = {u}" for u in LEVELS), "Mean"], rows)


def rival_errors(kind: str, seed: int) -> np.ndarray:
    """As ``squared_errors``, of the rivals' medians on the same curves."""
    from fdars.depth import functional_depth

    curves = np.ascontiguousarray(contaminated(200, 20, kind, seed).curves.values)
    depths = [functional_depth(curves, method) for method in RIVALS.values()]
    deepest = np.array([curves[depth == depth.max()].mean(axis=0) for depth in depths])
    return 1000 * (deepest**2).mean(axis=1)


def rival_medians(setting: Setting) -> str:
    """The rest of Table 1, but for the integrated depths of orders 2 and 3, which fdars lacks."""
    rows = []
    for kind, printed in PRINTED_RIVALS.items():
        cells = _against_printed(setting.repeat(300, rival_errors, kind), printed)
        rows.append([kind, *(f"{c} / {p:.2f}" for c, p in zip(cells, printed, strict=True))])
    return table(["Squared error ± s.e. / paper", *RIVALS], rows)


STUDIES = {study.__name__: study for study in (degeneracy, ranks, roc, medians, rival_medians)}
