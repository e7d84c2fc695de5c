"""Fixes, domains and paths over a covariate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap
from matplotlib.lines import Line2D

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.reading.grid import Grid
from dmove.landscape.timeline import date_text
from dmove.models.fitted.terms import Terms
from dmove.results.drawing.canvas import (
    BLUE,
    COLOURS,
    ORANGE,
    SKY,
    Plot,
    add_legend,
    class_label,
    new_figure,
    safe_label,
)
from dmove.results.drawing.map_picture import set_map_axes
from dmove.results.effects.situations import Situations
from dmove.results.maps.overview import overview
from dmove.results.names import Names, select_names, select_units
from dmove.runs.finished import FinishedRun
from dmove.store import storage

MAX_BACKDROP_PIXELS = 700  # Along its longer side.
MAX_BACKDROP_CLASSES = 101  # As many as a formula can have, and no-data.
MAX_DRAWN_FIXES = 60_000
MAX_DISTINCT_TRACKS = 24  # So many can be told apart by COLOURS and MARKERS.
MAX_PATH_PANELS = 6  # Unless the animals are named.
MIN_DENSE_FIXES = 400  # So many fixes form a line of their own, from under which only a broader one shows.
MARKERS = "o^s"

Bounds = tuple[float, float, float, float]  # west, south, east, north


class PathPanel(NamedTuple):
    """What one panel shows of an animal's paths. Each array is points by x and y, in the CRS of `plane`."""

    animal: str
    plane: Geometry
    fixes: np.ndarray
    lines: list[np.ndarray]
    outliers: np.ndarray = np.empty((0, 2))


def plot_map(run: FinishedRun) -> Plot:
    """Return a quick map of the estimate around the fixes, in each situation."""
    return overview(Situations(run))


def plot_fixes(run: FinishedRun, animal: Names = None, layer: str | None = None) -> Plot:
    """Return a map of the fixes, and of the outlines of what was available, over one layer."""
    if "fixes" not in run.habitat_model("A map").plots():
        raise InputError("This run's model stores no fixes.", code="plot-not-applicable")
    units = select_units(run, animal)
    whole_grid = shapely.box(*run.cells.bounds)
    unit_arrays = [run.animal_arrays(unit, "fixes", "outline") for unit in units]

    # Periods have their animal's colour, unless they are all of one animal.
    unit_labels = [run.plan.animal_of(unit) for unit in units]
    if len(set(unit_labels)) == 1:
        unit_labels = units
    styles = {label: _track_style(index) for index, label in enumerate(dict.fromkeys(unit_labels))}

    fix_count = sum(len(arrays["fixes"]) for arrays in unit_arrays)
    stride = 1 + fix_count // MAX_DRAWN_FIXES
    marker_size = 4 if fix_count < 2000 else 1.5
    outline_width = 1 if len(units) <= MAX_DISTINCT_TRACKS else 0.3

    figure, (axes,) = new_figure(1, 7.4, 6.0)
    framed_points = []
    for label, arrays in zip(unit_labels, unit_arrays, strict=True):
        colour, marker = styles[label]
        points = arrays["fixes"][::stride, 1:]
        axes.plot(*points.T, marker, color=colour, markersize=marker_size, markeredgewidth=0)
        framed_points.append(points)
        if "outline" in arrays:
            outline = shapely.from_wkb(arrays["outline"].tobytes())
            rings = _draw_outline(axes, outline, colour, outline_width)
            # In a frame around the whole grid, the fixes would be specks.
            if not outline.equals(whole_grid):
                framed_points += rings

    bounds = _frame_points(axes, np.vstack(framed_points), run.cells)
    _draw_backdrop(run, axes, bounds, layer)
    if len(styles) <= MAX_DISTINCT_TRACKS:
        _add_track_legend(figure, styles)
    return figure


def _track_style(index: int) -> tuple[str, str]:
    """Return a track's colour and marker. The marker changes when the colours run out."""
    cycle, colour_index = divmod(index, len(COLOURS))
    return COLOURS[colour_index], MARKERS[cycle % len(MARKERS)]


def _draw_outline(axes: Any, outline: Any, colour: str, line_width: float) -> list[np.ndarray]:
    """Draw the rings of some polygons, and return the points of each ring."""
    polygons = shapely.get_parts(outline)
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygons)]
    for ring in rings:
        axes.plot(*ring.T, color=colour, linewidth=line_width)
    return rings


def _add_track_legend(figure: Plot, styles: dict[str, tuple[str, str]]) -> None:
    labels = [safe_label(name) for name in styles]
    handles = [Line2D([], [], color=colour, marker=marker, linestyle="") for colour, marker in styles.values()]
    column_characters = max(7, 4 + max(map(len, labels)))
    columns = min(len(labels), max(2, 60 // column_characters))
    # A legend would leave out a name that starts with an underscore, so the names are put in afterwards.
    blanks = [" "] * len(labels)
    legend = figure.legend(handles, blanks, loc="outside lower center", ncols=columns, frameon=False, fontsize=8)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def plot_paths(run: FinishedRun, animal: Names = None, layer: str | None = None) -> Plot:
    """Return a panel for each unit, of its fixes and of the paths that the run stored, over one layer."""
    if "paths" not in run.model.plots():
        raise InputError(
            "This run's model has no paths. `dmove.paths` draws them from the tracks.", code="plot-not-applicable"
        )
    units = select_units(run, animal)
    if not animal:
        units = units[:MAX_PATH_PANELS]
    tracks = []
    for unit in units:
        arrays = run.animal_arrays(unit, "fixes", "paths")
        path_numbers = arrays["paths"][:, 0]
        points = arrays["paths"][:, 1:]
        lines = [points[path_numbers == number] for number in np.unique(path_numbers)]
        tracks.append(PathPanel(unit, run.cells, arrays["fixes"][:, 1:], lines))
    return path_panels(tracks, run, layer)


def path_panels(tracks: Sequence[PathPanel], run: FinishedRun | None, layer: str | None) -> Plot:
    """Return a panel for each track, over one of the run's layers if there is a run."""
    if len(tracks) == 1:
        figure, panels = new_figure(1, 7.0, 5.5)
        shrinkage = 1.0
    else:
        figure, panels = new_figure(len(tracks), 3.7, 3.1, max_columns=3)
        shrinkage = 1.6
    for axes, track in zip(panels, tracks, strict=True):
        _draw_track(axes, track, shrinkage)
        # A panel is framed by its paths, and not by its outliers.
        points = np.vstack(track.lines)
        if not np.isfinite(points).any():
            points = track.fixes
        bounds = _frame_points(axes, points, track.plane)
        if run is not None:
            _draw_backdrop(run, axes, bounds, layer)

    has_one_path = all(len(track.lines) == 1 for track in tracks)
    path_label = "the path" if has_one_path else "some of the possible paths"
    handles = {
        "fixes": Line2D([], [], color="black", marker=".", linestyle=""),
        path_label: Line2D([], [], color=BLUE),
    }
    if any(len(track.outliers) for track in tracks):
        handles["outliers"] = Line2D([], [], color=ORANGE, marker="x", linestyle="")
    add_legend(figure, handles, columns=len(handles))
    return figure


def _draw_track(axes: Any, track: PathPanel, shrinkage: float) -> None:
    """Draw a track's paths, fixes and outliers. The fixes' markers are smaller by the factor `shrinkage`."""
    if len(track.fixes) < MIN_DENSE_FIXES:
        line_style = {"color": BLUE, "linewidth": 0.5}
    else:
        line_style = {"color": SKY, "linewidth": 2.6}
    for line in track.lines:
        axes.plot(*line.T, alpha=0.35, **line_style)
    marker_size = 150 / np.sqrt(1 + len(track.fixes)) / shrinkage
    marker_size = float(np.clip(marker_size, 2, 7))
    axes.plot(*track.fixes.T, ".", color="black", markersize=marker_size, markeredgewidth=0, zorder=3)
    axes.plot(*track.outliers.T, "x", color=ORANGE, markersize=6, markeredgewidth=1.2, zorder=4)
    axes.set_title(safe_label(track.animal), fontsize=10)


def _frame_points(axes: Any, points: np.ndarray, cells: Geometry) -> Bounds:
    """Set the axes around some points, and return the bounds that they show."""
    low = np.nanmin(points, axis=0)
    high = np.nanmax(points, axis=0)
    sides = high - low
    # The shorter side is padded to at least half of the longer one.
    padding = 0.25 * sides.max() - sides / 2
    margin = np.maximum(0.06 * sides.max(), padding) + cells.width
    west, south = low - margin
    east, north = high + margin
    bounds = (west, south, east, north)
    set_map_axes(axes, bounds, cells)
    return bounds


def _draw_backdrop(run: FinishedRun, axes: Any, bounds: Bounds, layer: str | None) -> None:
    """Draw a layer, by default the first, with its colour bar. Nothing is drawn if the grid is gone or has changed."""
    terms = run.habitat_model("A map").terms
    cells = run.cells
    address = run.grid_address
    layers = select_names(layer, list(terms.ranges), "layer")
    window = cells.covering(bounds)
    if not (layers and window.size and address and storage.read_label(address)):
        return
    grid = Grid(address)
    if grid.geometry != cells:
        return

    name = layers[0]
    has_lines = name in terms.formula.crossings
    date = grid.usual_date(name)
    stride = 1 + max(window.shape) // MAX_BACKDROP_PIXELS
    image = grid.overview(name, window, stride, has_lines, date)
    if np.isnan(image).all():
        return

    has_classes = has_lines or name in terms.formula.class_layers
    class_names = None
    style: dict[str, Any]
    if has_classes and len(np.unique(image)) <= MAX_BACKDROP_CLASSES:
        image, class_names = _numbered_classes(terms, name, image)
        count = len(class_names)
        style = {"cmap": _class_colours(count, has_lines), "vmin": -0.5, "vmax": count - 0.5, "alpha": 0.3}
    else:
        style = {"cmap": LinearSegmentedColormap.from_list("greys", ["#8c8c8c", "#e4e4e4"])}
    extent = _image_extent(cells, window)
    drawn = axes.imshow(image, extent=extent, interpolation="nearest", aspect=axes.get_aspect(), **style)

    label = safe_label(name)
    if date is not None:
        label += f" on {date_text(date)}"
    bar = axes.figure.colorbar(drawn, ax=axes, shrink=0.7, label=label)
    bar.ax.tick_params(labelsize=8)
    if class_names is not None:
        bar.set_ticks(range(len(class_names)), labels=list(map(class_label, class_names)))


def _image_extent(cells: Geometry, window: Window) -> tuple[float, float, float, float]:
    """Return a window's edges in matplotlib's order: west, east, south and north."""
    x, y = cells.centres(window)
    half_width = cells.width / 2
    half_height = cells.height / 2
    return x[0] - half_width, x[-1] + half_width, y[-1] - half_height, y[0] + half_height


def _numbered_classes(terms: Terms, layer: str, image: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return an image with its classes numbered from 0, as the formula merges them, and the classes' names."""
    for factor in terms.formula.classes.values():
        if factor.layer == layer:
            image = terms.design_info.merge_classes(factor, image)
            break
    classes = np.unique(image[np.isfinite(image)])
    numbers = np.where(np.isnan(image), np.nan, np.searchsorted(classes, image))
    return numbers, terms.level_names(layer, classes)


def _class_colours(count: int, has_lines: bool) -> Colormap:
    """Return colours for classes. White means no data, so none of them is white, except the ground between lines."""
    if has_lines:
        return colormaps["Greys"].resampled(count)
    palette = colormaps["Dark2" if count <= 8 else "tab20"]
    return ListedColormap(palette(np.arange(count) % 20))
