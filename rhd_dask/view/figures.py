"""The parts that the plots share: axes, panels, legends, maps and marks. It needs matplotlib."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from rhd_dask.curves.curves import VARIABLE
from rhd_dask.curves.labels import label_texts
from rhd_dask.detect.flags import OutlierKind
from rhd_dask.errors import InputError
from rhd_dask.view.drawing import KIND_COLOURS, LAND_COLOUR, Raster
from rhd_dask.view.lines import line_of


def axes_or_new(ax: Axes | None, size: tuple[int, int] = (8, 4)) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def variable_panels(
    result: xr.Dataset, ax: Axes | None, variable: str | None
) -> list[tuple[Axes, str | None]]:
    """The axes for each variable that is drawn."""
    if ax is not None or variable is not None or VARIABLE not in result.dims:
        return [(axes_or_new(ax), variable)]
    import matplotlib.pyplot as plt

    names = label_texts(result[VARIABLE])
    figure = plt.figure(figsize=(8, 1 + 1.5 * len(names)), layout="constrained")
    return [*zip(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], names, strict=True)]


def with_shared_labels(panels: list[tuple[Axes, str | None]]) -> Axes:
    """Keep the name of the horizontal axis on the last panel alone, and return the first."""
    for ax, _ in panels[:-1]:
        ax.set_xlabel("")
    return panels[0][0]


def add_legend(ax: Axes) -> None:
    """Above the axes, where it covers nothing."""
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    ax.legend(fontsize="small", ncols=4, frameon=False, **place)


def plain_text(text: str) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def line_axes(ax: Axes | None, array: xr.DataArray) -> tuple[Axes, np.ndarray]:
    """Set up the horizontal axis for a one-dimensional array; return the axes and its positions."""
    if array.ndim != 1:
        raise InputError(
            f"These curves run along {', '.join(map(str, array.dims))}. Use depth_over_time or "
            "explanation."
        )
    ax, line = axes_or_new(ax), line_of(array[array.dims[0]])
    ax.set_xlabel(plain_text(line.name))
    if ticks := line.ticks(int(10 * ax.bbox.width / ax.figure.dpi)):
        ax.set_xticks([place for place, _ in ticks], [plain_text(text) for _, text in ticks])
    return ax, line.positions


def draw_map(
    ax: Axes | None,
    raster: Raster,
    values: np.ndarray,
    label: str,
    cmap: str | Colormap,
    **limits: Any,
) -> Axes:
    """Draw one value per cell, with land in grey and a colour bar."""
    if isinstance(cmap, str) and cmap not in mpl.colormaps:
        raise InputError(f"There is no colour map {cmap!r}. Name one of matplotlib.colormaps.")
    ax, colours = axes_or_new(ax), mpl.colormaps.get_cmap(cmap).with_extremes(bad=LAND_COLOUR)
    image = ax.imshow(
        raster.paint(values),
        colours,
        origin="lower",
        extent=raster.extent,
        aspect="auto",
        interpolation="nearest",
        **limits,
    )
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    return ax


def kind_styles() -> list[tuple[OutlierKind, tuple[str, str]]]:
    return [(OutlierKind[name.upper()], (name, colour)) for name, colour in KIND_COLOURS.items()]


def mark_flagged(ax: Axes, x: np.ndarray, y: np.ndarray, kinds: np.ndarray) -> None:
    """Mark the flagged points by kind."""
    for (code, (name, colour)), marker in zip(kind_styles(), "osD", strict=True):
        if (here := kinds == code).any():
            size = 22 if here.sum() < 500 else 3
            ax.scatter(
                x[here],
                y[here],
                size,
                colour,
                marker=marker,
                edgecolors="k",
                linewidths=size / 50,
                label=f"outlier: {name}",
                zorder=3,
            )
    if kinds.any():
        add_legend(ax)
