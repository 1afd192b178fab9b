"""The level and the power of the drift test."""

import numpy as np

import rhd_dask
from validation.study import Setting, sample, table

CHANGES = [
    "No change",
    "Tilt of ±0.25",
    "Tilt of ±0.5",
    "Shape 1.5 times as strong",
    "Wiggle of 0.5",
]


def p_values(model: str, n: int, m: int, n_changes: int, seed: int) -> list[float]:
    data = sample(n + m, seed, model=model)
    curves, t = data.curves.values, data.time.values
    result = rhd_dask.analyze(curves[:n], n_components=6, factor=3, seed=seed)
    new = curves[n:]
    level = new.mean(axis=1, keepdims=True)
    batches = [
        new,
        new + 0.25 * (2 * t - 1),
        new + 0.5 * (2 * t - 1),
        level + 1.5 * (new - level),
        new + 0.5 * np.sin(10 * np.pi * t),
    ]
    return [rhd_dask.drift_test(result, batch).p_value.item() for batch in batches[:n_changes]]


def drift(setting: Setting) -> str:
    rows = []
    for case in [("paper", 50, 50), ("paper", 200, 100), ("rough", 200, 100), ("paper", 2000, 500)]:
        level = (setting.repeat(max(1000, 2 * case[1]), p_values, *case, 1) < 0.05).mean()
        power = (setting.repeat(100, p_values, *case, len(CHANGES)) < 0.05).mean(axis=0)[1:]
        name = "{}, {:,} stored, {} new".format(*case)
        rows.append([name, f"{level:.1%}", *(f"{share:.0%}" for share in power)])
    return table(["Rejected at 5%", *CHANGES], rows)


STUDIES = {"drift": drift}
