"""A picture of maps that share their cells."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.patches import Patch

from dmove.geography.geometry import Geometry
from dmove.store import outputs, storage

from .canvas import Plot, log_axis, panels, plain

MOST_PIXELS = 900  # Along a picture's longer side.
NO_VALUE = "#d9d9d9"
TAILS = 0.5  # The percent of cells at each end that may lie beyond the colour bar.
LEAST_RATIO = 1.5  # The colours reach at least this far, so that a slight preference looks slight.
VEIL = "#808080f0"


class MapPanel(NamedTuple):
    """Panels with the same `label` share one colour bar."""

    values: np.ndarray  # rows by columns
    label: str
    # "ratio" is in logs about 1, "positive" in logs, "difference" about 0, "amount" from 0, and "classes" 1, 2, ...
    scale: Literal["ratio", "positive", "difference", "amount", "classes"]
    title: str = ""
    veiled: np.ndarray | None = None  # Cells to be greyed, since they are not to be trusted.


def as_pixels(cells: Geometry, most: int = MOST_PIXELS) -> Geometry:
    """The same area in cells that a picture can show. An odd number join, so that centres stay centres."""
    join = -(-max(cells.rows, cells.columns) // most) | 1
    rows, columns = -(-cells.rows // join), -(-cells.columns // join)
    return replace(cells, width=cells.width * join, height=cells.height * join, rows=rows, columns=columns)


def set_map_axes(axes: Any, bounds: Sequence[float], cells: Geometry) -> None:
    west, south, east, north = bounds
    axes.set(xlim=(west, east), ylim=(south, north))
    axes.set_aspect(_aspect(bounds, cells))
    if not cells.is_geographic:
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda value, _: f"{value * cells.unit_metres / 1000:g}")
    unit = "degrees" if cells.is_geographic else "km"
    axes.set_xlabel(f"x ({unit})", fontsize=9)
    axes.set_ylabel(f"y ({unit})", fontsize=9)


def _aspect(bounds: Sequence[float], cells: Geometry) -> float:
    return float(1 / np.cos(np.radians((bounds[1] + bounds[3]) / 2))) if cells.is_geographic else 1.0


def map_picture(shown: Sequence[MapPanel], cells: Geometry, title: str = "", veil_meaning: str = "") -> Plot:
    """Each panel's values cover `cells`. Pale grey cells have none."""
    west, south, east, north = bounds = cells.bounds
    tall = float(np.clip((north - south) * _aspect(bounds, cells) / (east - west), 0.3, 1.6))
    across = 1 if len(shown) == 1 or tall < 0.45 else 2 if len(shown) <= 4 else 3
    width = min(8.8 / across, 6.5 / tall)
    figure, panel = panels(len(shown), width + 0.3, 0.6 + 0.85 * width * tall, across=across)
    for label in dict.fromkeys(each.label for each in shown):
        own = [(axes, each) for axes, each in zip(panel, shown, strict=True) if each.label == label]
        values, scale = np.concatenate([_trusted(each) for _, each in own]), own[0][1].scale
        palette, norm = _colours(values[np.isfinite(values)], scale)
        place = {"extent": (west, east, south, north), "interpolation": "nearest"}
        for axes, each in own:
            floor = norm.vmin / 2 if isinstance(norm, colors.LogNorm) and norm.vmin else -np.inf
            image = axes.imshow(np.maximum(each.values, floor), palette.with_extremes(bad=NO_VALUE), norm, **place)
            if each.veiled is not None and each.veiled.any():
                axes.imshow(np.where(each.veiled, 1, np.nan), colors.ListedColormap([VEIL]), **place)
            set_map_axes(axes, bounds, cells)
            axes.set_title(plain(each.title, 60), fontsize=10)
        beyond = {"ratio": "both", "positive": "both", "difference": "both", "amount": "max"}.get(scale, "neither")
        bar = figure.colorbar(
            image, ax=[axes for axes, _ in own], location="bottom", aspect=30, shrink=0.8, pad=0.02, extend=beyond
        )
        bar.set_label(plain(label, 80), fontsize=9)
        bar.ax.tick_params(labelsize=8)
        if isinstance(norm, colors.LogNorm):
            log_axis(bar.ax.xaxis, float(np.ptp(np.log10(image.get_clim()))))
        elif scale == "classes":
            bar.set_ticks(range(1, palette.N + 1, 1 + palette.N // 21))
    keys = {}
    if any(np.isnan(each.values if each.veiled is None else each.values[~each.veiled]).any() for each in shown):
        keys["no value"] = Patch(color=NO_VALUE)
    if any(each.veiled is not None and each.veiled.any() for each in shown):
        keys[veil_meaning] = Patch(color=VEIL, linewidth=0)
    if keys:
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    figure.suptitle(textwrap.fill(plain(title, 400), int(11 * figure.get_figwidth())), fontsize=10)
    return figure


def _trusted(panel: MapPanel) -> np.ndarray:
    """The values that set the colours."""
    if panel.veiled is None or panel.scale == "classes" or not np.isfinite(panel.values[~panel.veiled]).any():
        return panel.values.ravel()
    return panel.values[~panel.veiled]


def _colours(values: np.ndarray, scale: str) -> tuple[colors.Colormap, colors.Normalize]:
    if scale == "classes":
        count = int(values.max(initial=1))
        return colormaps["viridis"].resampled(count), colors.Normalize(0.5, count + 0.5)
    values = np.log(values[values > 0]) if scale in ("ratio", "positive") else values[values != 0]
    low, high = np.percentile(values, [TAILS, 100 - TAILS]) if len(values) else (0.0, 1.0)
    if scale == "ratio":  # What is strongly avoided must not leave too few colours for what is selected.
        reach = max(high, min(-low, max(2 * high, np.log(6))), np.log(LEAST_RATIO))
        return colormaps["PRGn"], colors.LogNorm(np.exp(-reach), np.exp(reach))
    if scale == "positive":  # Four decades are all that colours can tell apart. They are those around the median.
        middle = np.median(values) if len(values) else 0.0
        low, high = max(low, middle - np.log(100)), min(high, middle + np.log(100))
        return colormaps["YlOrBr"], colors.LogNorm(np.exp(low - 0.01), np.exp(high + 0.01))
    reach = max(-low, high)
    if scale == "difference":
        return colormaps["PRGn"], colors.Normalize(-reach, reach)
    return colormaps["YlOrBr"], colors.Normalize(0, reach)


def is_picture(out: storage.Address) -> bool:
    return storage.shown(out).lower().endswith(".png")


@contextmanager
def saving(out: storage.Address, overwrite: bool) -> Iterator[list[Plot]]:
    """Put the figure in the list. A file that may not be written is refused before the work is done."""
    with outputs.writing(out, overwrite) as path:
        figures: list[Plot] = []
        yield figures
        figures[0].savefig(path, format="png", dpi=200)
