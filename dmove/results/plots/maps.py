"""Fixes, domains and imputed paths over a covariate."""

from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D

from dmove.common.errors import InputError
from dmove.formulas.columns import level_text
from dmove.geography.geometry import Window
from dmove.landscape.grid import BLOCK, Grid
from dmove.runs.finished import FinishedRun
from dmove.store import storage

from .canvas import BLUE, COLOURS, ORANGE, Plot, chosen, panels, plain
from .estimates import Names

MOST_PIXELS = 700
MOST_CLASSES = 101  # As many as a formula can have, and no-data.
MOST_POINTS = 60_000
MOST_PATH_PANELS = 6


def _overview(grid: Grid, layer: str, window: Window) -> np.ndarray:
    """Every nth cell, read block by block."""
    step = 1 + max(window.shape) // MOST_PIXELS
    rows, columns = np.arange(window.top, window.bottom, step), np.arange(window.left, window.right, step)
    image = np.full((len(rows), len(columns)), np.nan)
    for block in window.blocks(BLOCK, BLOCK):
        down, across = (rows >= block.top) & (rows < block.bottom), (columns >= block.left) & (columns < block.right)
        image[np.ix_(down, across)] = grid.read(layer, block)[
            np.ix_(rows[down] - block.top, columns[across] - block.left)
        ]
    return image


def _backdrop(run: FinishedRun, axes: Any, points: np.ndarray, layer: str | None) -> None:
    terms, cells = run.habitat_model("A map").terms, run.cells
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = np.maximum(0.06 * (high - low).max(), 0.25 * (high - low).max() - (high - low) / 2) + cells.width
    (west, south), (east, north) = low - margin, high + margin
    address, names = run.grid_address, chosen(layer, list(terms.ranges), "layer")
    window = cells.covering((west, south, east, north))
    if names and window.size and address and storage.read_label(address) and (grid := Grid(address)).geometry == cells:
        image, (x, y) = _overview(grid, names[0], window), cells.centres(window)
        extent = (x[0] - cells.width / 2, x[-1] + cells.width / 2, y[-1] - cells.height / 2, y[0] + cells.height / 2)
        style: dict[str, Any] = {"cmap": LinearSegmentedColormap.from_list("greys", ["#8c8c8c", "#e4e4e4"])}
        if is_class := names[0] in terms.formula.class_layers and len(np.unique(image)) <= MOST_CLASSES:
            classes = np.unique(image[np.isfinite(image)])
            image = np.where(np.isnan(image), np.nan, np.searchsorted(classes, image))
            style = {
                "cmap": colormaps["terrain"].resampled(len(classes)),
                "vmin": -0.5,
                "vmax": len(classes) - 0.5,
                "alpha": 0.35,
            }
        shown = axes.imshow(image, extent=extent, interpolation="nearest", **style)
        bar = axes.figure.colorbar(shown, ax=axes, shrink=0.7, label=plain(names[0]))
        bar.ax.tick_params(labelsize=8)
        if is_class:
            bar.set_ticks(range(len(classes)), labels=list(map(level_text, classes)))
    axes.set(
        xlim=(west, east),
        ylim=(south, north),
        aspect=1 / np.cos(np.radians((south + north) / 2)) if cells.is_geographic else 1,
    )
    if not cells.is_geographic:
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda value, _: f"{value * cells.unit_metres / 1000:g}")
    unit = "degrees" if cells.is_geographic else "km"
    axes.set_xlabel(f"x ({unit})", fontsize=9)
    axes.set_ylabel(f"y ({unit})", fontsize=9)


def fixes(run: FinishedRun, animal: Names = None, layer: str | None = None) -> Plot:
    if "fixes" not in run.habitat_model("A map").plots():
        raise InputError("This run's model stores no fixes.")
    animals, whole_grid = chosen(animal, run.animal_ids, "animal"), shapely.box(*run.cells.bounds)
    stored = [run.animal_arrays(each, "fixes", "outline") for each in animals]
    figure, (axes,) = panels(1, 7.4, 6.0)
    step = 1 + sum(len(each["fixes"]) for each in stored) // MOST_POINTS
    size = 4 if sum(len(each["fixes"]) for each in stored) < 2000 else 1.5
    everything, keys = [], []
    for number, each in enumerate(stored):
        colour, points = COLOURS[number % len(COLOURS)], each["fixes"][::step, 1:]
        marker = "o^s"[number // len(COLOURS) % 3]
        axes.plot(*points.T, marker, color=colour, markersize=size, markeredgewidth=0)
        keys.append(Line2D([], [], color=colour, marker=marker, linestyle=""))
        everything.append(points)
        if "outline" in each:
            outline = shapely.from_wkb(each["outline"].tobytes())
            parts = shapely.get_parts(outline)
            for ring in map(shapely.get_coordinates, shapely.get_rings(parts)):
                axes.plot(*ring.T, color=colour, linewidth=1 if len(stored) <= 24 else 0.3)
                everything += [] if outline.equals(whole_grid) else [ring]  # The fixes would be specks in that.
    _backdrop(run, axes, np.vstack(everything), layer)
    if len(animals) <= 24:
        columns = min(len(animals), max(2, 60 // max(7, *(len(plain(each)) + 4 for each in animals))))
        legend = figure.legend(
            keys, [" "] * len(keys), loc="outside lower center", ncols=columns, frameon=False, fontsize=8
        )
        for text, name in zip(legend.get_texts(), animals, strict=True):
            text.set_text(plain(name))  # A legend would leave out a name that starts with an underscore.
    return figure


def paths(run: FinishedRun, animal: Names = None, layer: str | None = None) -> Plot:
    if "paths" not in run.model.plots():
        raise InputError("This run's model has no paths. `dmove.paths` draws them from the tracks.")
    animals = chosen(animal, run.animal_ids, "animal")[: None if animal else MOST_PATH_PANELS]
    figure, panel = panels(len(animals), *((7.0, 5.5) if len(animals) == 1 else (3.7, 3.1)), across=3)
    for axes, name in zip(panel, animals, strict=True):
        stored = run.animal_arrays(name, "fixes", "paths")
        lines = stored["paths"]
        for number in np.unique(lines[:, 0]):
            axes.plot(*lines[lines[:, 0] == number, 1:].T, color=BLUE, linewidth=0.5, alpha=0.5, zorder=3)
        axes.plot(*stored["fixes"][:, 1:].T, ".", color=ORANGE, markersize=4, markeredgewidth=0)
        axes.set_title(plain(name), fontsize=10)
        _backdrop(run, axes, lines[:, 1:], layer)
    keys = [Line2D([], [], color=ORANGE, marker=".", linestyle=""), Line2D([], [], color=BLUE)]
    figure.legend(
        keys, ["fixes", "some of the imputed paths"], loc="outside lower center", ncols=2, frameon=False, fontsize=9
    )
    return figure
