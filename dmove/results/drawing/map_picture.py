"""A picture of maps that share their cells."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch

from dmove.geography.geometry import Geometry
from dmove.store import outputs, storage

from .canvas import Plot, add_legend, new_figure, safe_label, set_log_ticks

MAX_PIXELS = 900  # Along a picture's longer side.
MAX_TAIL_PERCENT = 0.5  # This percentage of the cells may lie beyond each end of the colour bar.
MIN_RATIO_LIMIT = 1.5  # The colours of a ratio reach at least this far, so that a slight preference looks slight.
NO_VALUE_COLOUR = "#d9d9d9"
VEIL_COLOUR = "#808080f0"

# For each scale, the ends of the colour bar that get an arrow because values may lie beyond them.
OPEN_ENDS = {"ratio": "both", "positive": "both", "difference": "both", "amount": "max", "classes": "neither"}


class MapPanel(NamedTuple):
    """One map of a picture. Panels with the same `label` share one colour bar.

    The colours of a "ratio" are in logs about 1, those of "positive" values in logs, those of a "difference" about 0,
    and those of an "amount" from 0. "classes" are the numbers 1, 2 and so on.
    """

    values: np.ndarray  # rows by columns
    label: str
    scale: Literal["ratio", "positive", "difference", "amount", "classes"]
    title: str = ""
    veiled: np.ndarray | None = None  # The cells to be greyed, since they are not to be trusted.

    @property
    def has_veil(self) -> bool:
        """Whether any cell is greyed."""
        return self.veiled is not None and bool(self.veiled.any())

    @property
    def unveiled_values(self) -> np.ndarray:
        """The values of the cells that are not greyed, in one dimension."""
        return self.values.ravel() if self.veiled is None else self.values[~self.veiled]


def as_pixels(cells: Geometry, max_pixels: int = MAX_PIXELS) -> Geometry:
    """Return the same area in cells that are few enough for a picture.

    A pixel is an odd number of cells wide, so that its centre is the centre of a cell.
    """
    factor = math.ceil(max(cells.rows, cells.columns) / max_pixels)
    if factor % 2 == 0:
        factor += 1
    return replace(
        cells,
        width=cells.width * factor,
        height=cells.height * factor,
        rows=math.ceil(cells.rows / factor),
        columns=math.ceil(cells.columns / factor),
    )


def set_map_axes(axes: Any, bounds: Sequence[float], cells: Geometry) -> None:
    """Make the axes show `bounds` (west, south, east, north) undistorted, in km or in degrees."""
    west, south, east, north = bounds
    axes.set(xlim=(west, east), ylim=(south, north))
    axes.set_aspect(_aspect(bounds, cells))
    if cells.is_geographic:
        unit = "degrees"
    else:
        unit = "km"
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda value, _: f"{value * cells.unit_metres / 1000:g}")
    axes.set_xlabel(f"x ({unit})", fontsize=9)
    axes.set_ylabel(f"y ({unit})", fontsize=9)


def _aspect(bounds: Sequence[float], cells: Geometry) -> float:
    """Return the length on the ground of a unit of y over that of a unit of x: 1 / cos(latitude) for degrees."""
    if not cells.is_geographic:
        return 1.0
    _, south, _, north = bounds
    latitude = np.radians((south + north) / 2)
    return float(1 / np.cos(latitude))


def map_picture(maps: Sequence[MapPanel], cells: Geometry, title: str = "", veil_meaning: str = "") -> Plot:
    """Return a figure of maps whose values cover `cells`. Cells that have no value are pale grey."""
    figure, panels = _figure_for_maps(len(maps), cells)

    by_label: dict[str, list[tuple[Any, MapPanel]]] = {}
    for axes, panel in zip(panels, maps, strict=True):
        by_label.setdefault(panel.label, []).append((axes, panel))
    for sharing in by_label.values():
        _draw_with_one_colour_bar(figure, sharing, cells)

    handles = {}
    if any(np.isnan(panel.unveiled_values).any() for panel in maps):
        handles["no value"] = Patch(color=NO_VALUE_COLOUR)
    if any(panel.has_veil for panel in maps):
        handles[veil_meaning] = Patch(color=VEIL_COLOUR, linewidth=0)
    if handles:
        add_legend(figure, handles, columns=2)

    characters_per_line = int(11 * figure.get_figwidth())
    figure.suptitle(textwrap.fill(safe_label(title, 400), characters_per_line), fontsize=10)
    return figure


def _figure_for_maps(count: int, cells: Geometry) -> tuple[Plot, list[Any]]:
    """Return a figure whose panels have about the shape of the area. Wide maps stand one above another."""
    west, south, east, north = cells.bounds
    height_over_width = (north - south) * _aspect(cells.bounds, cells) / (east - west)
    height_over_width = float(np.clip(height_over_width, 0.3, 1.6))
    if count == 1 or height_over_width < 0.45:
        columns = 1
    elif count <= 4:
        columns = 2
    else:
        columns = 3
    width = min(8.8 / columns, 6.5 / height_over_width)
    return new_figure(count, width + 0.3, 0.6 + 0.85 * width * height_over_width, columns)


def _draw_with_one_colour_bar(figure: Plot, sharing: Sequence[tuple[Any, MapPanel]], cells: Geometry) -> None:
    """Draw each map on its axes, all in the same colours."""
    _, first = sharing[0]
    values = np.concatenate([_values_for_colours(panel) for _, panel in sharing])
    palette, norm = _colour_scale(values[np.isfinite(values)], first.scale)
    for axes, panel in sharing:
        image = _draw_map(axes, panel, cells, palette, norm)

    bar = figure.colorbar(
        image,
        ax=[axes for axes, _ in sharing],
        location="bottom",
        aspect=30,
        shrink=0.8,
        pad=0.02,
        extend=OPEN_ENDS[first.scale],
    )
    bar.set_label(safe_label(first.label, 80), fontsize=9)
    bar.ax.tick_params(labelsize=8)
    if isinstance(norm, LogNorm):
        decades = float(np.ptp(np.log10(image.get_clim())))
        set_log_ticks(bar.ax.xaxis, decades)
    elif first.scale == "classes":
        stride = 1 + palette.N // 21
        bar.set_ticks(range(1, palette.N + 1, stride))


def _draw_map(axes: Any, panel: MapPanel, cells: Geometry, palette: Colormap, norm: Normalize) -> Any:
    """Draw one map with its veil, and return the image of its values."""
    west, south, east, north = cells.bounds
    placement = {"extent": (west, east, south, north), "interpolation": "nearest"}
    # On a scale of logs, a zero would be drawn as no value.
    floor = -np.inf
    if isinstance(norm, LogNorm) and norm.vmin:
        floor = norm.vmin / 2
    values = np.maximum(panel.values, floor)
    image = axes.imshow(values, palette.with_extremes(bad=NO_VALUE_COLOUR), norm, **placement)
    if panel.veiled is not None and panel.has_veil:
        veil = np.where(panel.veiled, 1, np.nan)
        axes.imshow(veil, ListedColormap([VEIL_COLOUR]), **placement)
    set_map_axes(axes, cells.bounds, cells)
    axes.set_title(safe_label(panel.title, 60), fontsize=10)
    return image


def _values_for_colours(panel: MapPanel) -> np.ndarray:
    """Return the values that set the range of the colours. Greyed cells do not, unless there are no others."""
    unveiled = panel.unveiled_values
    if panel.scale == "classes" or not np.isfinite(unveiled).any():
        return panel.values.ravel()
    return unveiled


def _colour_scale(values: np.ndarray, scale: str) -> tuple[Colormap, Normalize]:
    """Return the colours for some finite values, and the mapping from values to colours."""
    if scale == "classes":
        count = int(values.max(initial=1))
        return colormaps["viridis"].resampled(count), Normalize(0.5, count + 0.5)

    if scale == "ratio":
        low, high = _central_range(np.log(values[values > 0]))
        # What is strongly avoided must not leave too few colours for what is selected.
        avoided = min(-low, max(2 * high, np.log(6)))
        limit = max(high, avoided, np.log(MIN_RATIO_LIMIT))
        return colormaps["PRGn"], LogNorm(np.exp(-limit), np.exp(limit))

    if scale == "positive":
        logs = np.log(values[values > 0])
        low, high = _central_range(logs)
        # Four decades are all that colours can tell apart. They are those around the median.
        median = np.median(logs) if len(logs) else 0.0
        low = max(low, median - np.log(100))
        high = min(high, median + np.log(100))
        return colormaps["YlOrBr"], LogNorm(np.exp(low - 0.01), np.exp(high + 0.01))

    low, high = _central_range(values[values != 0])
    limit = max(-low, high)
    if scale == "difference":
        return colormaps["PRGn"], Normalize(-limit, limit)
    return colormaps["YlOrBr"], Normalize(0, limit)


def _central_range(values: np.ndarray) -> tuple[Any, Any]:
    """Return the range of the values without their far tails, or 0 and 1 if there are none."""
    if not len(values):
        return 0.0, 1.0
    low, high = np.percentile(values, [MAX_TAIL_PERCENT, 100 - MAX_TAIL_PERCENT])
    return low, high


def is_picture(out: storage.Address) -> bool:
    """Return whether an output's name asks for a picture, and not for a raster."""
    return storage.redacted(out).lower().endswith(".png")


@contextmanager
def saving_picture(out: storage.Address, overwrite: bool) -> Iterator[list[Plot]]:
    """Yield a list into which the caller puts a figure, and then save that figure.

    So a file that may not be written is refused before the work is done.
    """
    with outputs.writing(out, overwrite) as path:
        figures: list[Plot] = []
        yield figures
        figures[0].savefig(path, format="png", dpi=200)
