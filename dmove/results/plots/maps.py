"""Fixes, domains and paths over a covariate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap
from matplotlib.lines import Line2D

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.grid import Grid
from dmove.landscape.timeline import date_text
from dmove.results.drawing.canvas import BLUE, COLOURS, ORANGE, SKY, Plot, chosen, class_label, panels, plain
from dmove.results.drawing.map_picture import set_map_axes
from dmove.results.effects.situations import Situations
from dmove.results.maps.overview import overview
from dmove.runs.finished import FinishedRun
from dmove.store import storage

from .estimates import Names, chosen_units

MOST_PIXELS = 700
MOST_CLASSES = 101  # As many as a formula can have, and no-data.
MOST_POINTS = 60_000
MOST_PATH_PANELS = 6
MANY_FIXES = 400


def _frame(axes: Any, points: np.ndarray, cells: Geometry) -> tuple[float, float, float, float]:
    """Set the axes around the points, and return their west, south, east and north."""
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = np.maximum(0.06 * (high - low).max(), 0.25 * (high - low).max() - (high - low) / 2) + cells.width
    (west, south), (east, north) = low - margin, high + margin
    set_map_axes(axes, (west, south, east, north), cells)
    return west, south, east, north


def _backdrop(run: FinishedRun, axes: Any, bounds: tuple[float, float, float, float], layer: str | None) -> None:
    terms, cells = run.habitat_model("A map").terms, run.cells
    address, names = run.grid_address, chosen(layer, list(terms.ranges), "layer")
    window = cells.covering(bounds)
    if names and window.size and address and storage.read_label(address) and (grid := Grid(address)).geometry == cells:
        step, has_lines = 1 + max(window.shape) // MOST_PIXELS, names[0] in terms.formula.crossings
        date = grid.usual_date(names[0])
        image, (x, y) = grid.overview(names[0], window, step, has_lines, date), cells.centres(window)
        if np.isnan(image).all():
            return
        extent = (x[0] - cells.width / 2, x[-1] + cells.width / 2, y[-1] - cells.height / 2, y[0] + cells.height / 2)
        style: dict[str, Any] = {"cmap": LinearSegmentedColormap.from_list("greys", ["#8c8c8c", "#e4e4e4"])}
        if is_class := (has_lines or names[0] in terms.formula.class_layers) and len(np.unique(image)) <= MOST_CLASSES:
            if factor := next((each for each in terms.formula.classes.values() if each.layer == names[0]), None):
                image = terms.choices.merged(factor, image)
            classes = np.unique(image[np.isfinite(image)])
            image = np.where(np.isnan(image), np.nan, np.searchsorted(classes, image))
            style = {
                "cmap": _class_colours(len(classes), has_lines),
                "vmin": -0.5,
                "vmax": len(classes) - 0.5,
                "alpha": 0.3,
            }
        shown = axes.imshow(image, extent=extent, interpolation="nearest", aspect=axes.get_aspect(), **style)
        bar = axes.figure.colorbar(
            shown, ax=axes, shrink=0.7, label=plain(names[0]) + ("" if date is None else f" on {date_text(date)}")
        )
        bar.ax.tick_params(labelsize=8)
        if is_class:
            bar.set_ticks(range(len(classes)), labels=list(map(class_label, terms.level_names(names[0], classes))))


def _class_colours(count: int, has_lines: bool) -> Colormap:
    """None is white, which is no-data, but for the ground between lines."""
    if has_lines:
        return colormaps["Greys"].resampled(count)
    return ListedColormap(colormaps["Dark2" if count <= 8 else "tab20"](np.arange(count) % 20))


def fixes(run: FinishedRun, animal: Names = None, layer: str | None = None) -> Plot:
    if "fixes" not in run.habitat_model("A map").plots():
        raise InputError("This run's model stores no fixes.")
    units, whole_grid = chosen_units(run, animal), shapely.box(*run.cells.bounds)
    stored = [run.animal_arrays(each, "fixes", "outline") for each in units]
    # Periods have their animal's colour, unless they are all of one animal.
    owners = list(map(run.plan.animal_of, units))
    owners = units if len(set(owners)) == 1 else owners
    animals = list(dict.fromkeys(owners))
    figure, (axes,) = panels(1, 7.4, 6.0)
    step = 1 + sum(len(each["fixes"]) for each in stored) // MOST_POINTS
    size = 4 if sum(len(each["fixes"]) for each in stored) < 2000 else 1.5
    everything, keys = [], {}
    for number, each in zip(map(animals.index, owners), stored, strict=True):
        colour, points = COLOURS[number % len(COLOURS)], each["fixes"][::step, 1:]
        marker = "o^s"[number // len(COLOURS) % 3]
        axes.plot(*points.T, marker, color=colour, markersize=size, markeredgewidth=0)
        keys[number] = Line2D([], [], color=colour, marker=marker, linestyle="")
        everything.append(points)
        if "outline" in each:
            outline = shapely.from_wkb(each["outline"].tobytes())
            parts = shapely.get_parts(outline)
            for ring in map(shapely.get_coordinates, shapely.get_rings(parts)):
                axes.plot(*ring.T, color=colour, linewidth=1 if len(stored) <= 24 else 0.3)
                everything += [] if outline.equals(whole_grid) else [ring]  # The fixes would be specks in that.
    _backdrop(run, axes, _frame(axes, np.vstack(everything), run.cells), layer)
    if len(animals) <= 24:
        columns = min(len(animals), max(2, 60 // max(7, *(len(plain(each)) + 4 for each in animals))))
        legend = figure.legend(
            keys.values(), [" "] * len(keys), loc="outside lower center", ncols=columns, frameon=False, fontsize=8
        )
        for text, name in zip(legend.get_texts(), animals, strict=True):
            text.set_text(plain(name))  # A legend would leave out a name that starts with an underscore.
    return figure


def selection_map(run: FinishedRun) -> Plot:
    return overview(Situations(run))


class PathPanel(NamedTuple):
    animal: str
    plane: Geometry
    fixes: np.ndarray
    lines: list[np.ndarray]
    outliers: np.ndarray = np.empty((0, 2))


def paths(run: FinishedRun, animal: Names = None, layer: str | None = None) -> Plot:
    if "paths" not in run.model.plots():
        raise InputError("This run's model has no paths. `dmove.paths` draws them from the tracks.")
    found = []
    for name in chosen_units(run, animal)[: None if animal else MOST_PATH_PANELS]:
        stored = run.animal_arrays(name, "fixes", "paths")
        numbers, points = stored["paths"][:, 0], stored["paths"][:, 1:]
        lines = [points[numbers == number] for number in np.unique(numbers)]
        found.append(PathPanel(name, run.cells, stored["fixes"][:, 1:], lines))
    return path_panels(found, run, layer)


def path_panels(animals: Sequence[PathPanel], run: FinishedRun | None, layer: str | None) -> Plot:
    """Over one of the run's layers, if there is a run. Each panel is framed by its paths, not by its outliers."""
    figure, panel = panels(len(animals), *((7.0, 5.5) if len(animals) == 1 else (3.7, 3.1)), across=3)
    for axes, own in zip(panel, animals, strict=True):
        # Many fixes form a line of their own, from under which only a broader one shows.
        style = {"color": BLUE, "linewidth": 0.5} if len(own.fixes) < MANY_FIXES else {"color": SKY, "linewidth": 2.6}
        for line in own.lines:
            axes.plot(*line.T, alpha=0.35, **style)
        size = float(np.clip(150 / np.sqrt(1 + len(own.fixes)) / (1 if len(animals) == 1 else 1.6), 2, 7))
        axes.plot(*own.fixes.T, ".", color="black", markersize=size, markeredgewidth=0, zorder=3)
        axes.plot(*own.outliers.T, "x", color=ORANGE, markersize=6, markeredgewidth=1.2, zorder=4)
        axes.set_title(plain(own.animal), fontsize=10)
        points = np.vstack(own.lines)
        bounds = _frame(axes, points if np.isfinite(points).any() else own.fixes, own.plane)
        if run is not None:
            _backdrop(run, axes, bounds, layer)
    keys = {
        "fixes": Line2D([], [], color="black", marker=".", linestyle=""),
        "the path" if all(len(own.lines) == 1 for own in animals) else "some of the possible paths": Line2D(
            [], [], color=BLUE
        ),
    }
    if any(len(own.outliers) for own in animals):
        keys["outliers"] = Line2D([], [], color=ORANGE, marker="x", linestyle="")
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys), frameon=False, fontsize=9)
    return figure
