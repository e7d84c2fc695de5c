"""Whether the grid's layers say at the fixes what their files do."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack

import numpy as np
import pandas as pd

from dmove.common.errors import listing
from dmove.common.notices import note, warn
from dmove.geography.geometry import MAX_SAME_SIZE_RATIO, Geometry
from dmove.landscape.originals import original_polygons, original_raster, point_reader
from dmove.landscape.reading.grid import Grid
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.native_cells import native_geometry
from dmove.landscape.sources.resampling import AS_CLASSES
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import covariate_times

from .placing import fix_coordinates, thinned

MAX_CHANGED_SHARE = 0.02  # A warning is given if more of all fixes change their class.
MAX_LOST_SHARE = 0.1  # It is also given if a class loses more of its fixes,
MIN_LOST_FIXES = 5  # and at least so many.
MAX_SPLIT = 1024  # The cells that are suggested are at most so many times finer.
MIN_FAR_METRES = 100_000  # Features in a stated CRS are suspect only if the nearest is farther from the fixes,
MIN_FAR_SPANS = 5  # and farther than so many times the span of the fixes.


def check_layers_at_fixes(
    grid: Grid, names: Sequence[str], classes: Collection[str], sources: Sequence[Layer], placed: Tracks
) -> None:
    """Warn of classes that the grid's cells blur, and of distances to features that are suspiciously far away.

    Args:
        grid: The run's grid.
        names: The layers that the model reads.
        classes: Those of them that it uses as classes.
        sources: The layers as they came, if the grid has just been made from them.
        placed: The tracks, in the grid's CRS.
    """
    with ExitStack() as files:
        for polygons in original_polygons(grid, names, files):
            _check_polygons_are_kept(grid.geometry, polygons, placed)
    for name in names:
        info = grid.layers[name]
        holds_classes = name in classes or info.has_classes
        if info.is_distance:
            _check_features_are_near(grid, name, placed)
        elif holds_classes and info.resampling in AS_CLASSES:
            _check_resampled_classes(grid, name, sources, placed)


def _check_polygons_are_kept(cells: Geometry, layer: Layer, placed: Tracks) -> None:
    """Warn if many fixes lie in another polygon than the centre of their cell, whose value the cell takes.

    Cells that a coarse raster has set can lose most of a map in that way.
    """
    x, y = map(thinned, fix_coordinates(placed))
    values_at = point_reader(layer, cells)
    at_fixes = values_at(x, y)
    has_data = np.isfinite(at_fixes)
    if not has_data.any():
        return

    def changed_share(split: int) -> float:
        at_centres = values_at(*cells.nearest_centres(x, y, split))
        is_changed = at_centres != at_fixes
        return float(is_changed[has_data].mean())

    share = changed_share(1)
    if share <= MAX_CHANGED_SHARE:
        return
    split = 2
    while split < MAX_SPLIT and changed_share(split) > MAX_CHANGED_SHARE:
        split *= 2
    finer_metres = float(f"{cells.cell_metres / split:.2g}")
    warn(
        f"On the grid's cells of {cells.cell_metres:,.0f} m, {share:.0%} of the fixes get another polygon's value "
        f"of {layer.name}. That blurs the differences between classes. With "
        f"`--cell-size {finer_metres:g}`, few would.",
        code="polygons-blurred",
    )


def _check_resampled_classes(grid: Grid, name: str, sources: Sequence[Layer], placed: Tracks) -> None:
    """Count the fixes whose class was changed by resampling, or say why they cannot be counted."""
    info = grid.layers[name]
    # A layer that came from another grid may have been resampled there already.
    first_hand = (layer for layer in sources if layer.name == name and layer.ingested is None)
    with ExitStack() as files:
        original = next(first_hand, None) or original_raster(grid, name, files)
        if original is not None:
            _check_classes_are_kept(grid, original, name, placed)
        elif info.is_coarsened or info.resampling == AS_CLASSES.of_many:
            warn(
                f"The classes of {name} were coarsened when the grid was made, which loses small patches. The original "
                f"in {info.origin} cannot be opened here, so the fixes that changed class were not counted.",
                code="coarsened-classes-unchecked",
            )


def _dates_at_fixes(grid: Grid, name: str, placed: Tracks) -> dict[str, np.ndarray]:
    """Return a time-varying layer's date at each fix, under its name. For any other layer, return nothing."""
    if not grid.layers[name].timeline:
        return {}
    return grid.dates_at([name], covariate_times(placed))


def _values_on_grid(grid: Grid, name: str, placed: Tracks, dates: dict[str, np.ndarray]) -> np.ndarray:
    row, column = grid.geometry.cell_of(*fix_coordinates(placed))
    return grid.sample([name], row, column, dates)[name]


def _original_values(original: Layer, cells: Geometry, placed: Tracks, dates: np.ndarray | None) -> np.ndarray:
    """Return the value of each fix in a layer as its files have it, on the fix's own date if `dates` are given."""
    x, y = fix_coordinates(placed)
    if dates is None:
        return point_reader(original, cells)(x, y)
    values = np.full(len(x), np.nan)
    for date, fixes in pd.Series(dates).groupby(dates).indices.items():
        values_at = point_reader(original.at(date), cells)
        values[fixes] = values_at(x[fixes], y[fixes])
    return values


def _check_classes_are_kept(grid: Grid, original: Layer, name: str, placed: Tracks) -> None:
    """Say how many fixes have another class on the grid than in the original raster, with a warning if it matters."""
    dates = _dates_at_fixes(grid, name, placed)
    after = _values_on_grid(grid, name, placed, dates)
    before = _original_values(original, grid.geometry, placed, dates.get(name))
    has_data = np.isfinite(after) & np.isfinite(before)
    before = before[has_data]
    is_changed = after[has_data] != before
    changed = is_changed.sum()
    if changed == 0:
        return

    total = len(is_changed)
    grid_metres = grid.geometry.cell_metres
    native_metres = native_geometry(original).cell_metres
    losses = _class_losses(before, is_changed)
    details = f"; {losses}" if losses else ""
    summary = (
        f"On the grid's cells of {grid_metres:,.0f} m, {changed:,} of {total:,} fixes ({changed / total:.1%}) change "
        f"their class of {name}{details}."
    )
    is_coarser = grid_metres > MAX_SAME_SIZE_RATIO * native_metres
    if is_coarser and (losses or changed > MAX_CHANGED_SHARE * total):
        warn(
            f"{summary} That blurs the differences between classes. The layer's own cells are of "
            f"{native_metres:,.0f} m.",
            code="classes-blurred",
        )
    elif losses:
        warn(
            f"{summary} Its cells do not line up with the grid's, which blurs small patches. With "
            f"`--cell-size {grid_metres / 5:.3g}`, fewer would.",
            code="classes-misaligned",
        )
    else:
        note(summary, code="few-fixes-change-class")


def _class_losses(classes: np.ndarray, is_changed: np.ndarray) -> str:
    """Return a list, for a message, of the classes that lose many of their fixes, with the worst first."""
    counts = pd.Series(is_changed).groupby(classes).agg(lost="sum", total="size")
    loses_many = (counts["lost"] >= MIN_LOST_FIXES) & (counts["lost"] > MAX_LOST_SHARE * counts["total"])
    counts = counts[loses_many]
    worst_first = (counts["lost"] / counts["total"]).sort_values(ascending=False).index
    losses = []
    for value, lost, total in counts.loc[worst_first].itertuples():
        losses.append(f"class {value:g} loses {lost:,} of {total:,}")
    return listing(losses, 4)


def _check_features_are_near(grid: Grid, name: str, placed: Tracks) -> None:
    """Warn if no feature of a layer of distances is near any fix, since its CRS may then be wrong."""
    distances = _values_on_grid(grid, name, placed, _dates_at_fixes(grid, name, placed))
    has_data = np.isfinite(distances)
    if not has_data.any():
        return
    points = placed.fixes[["x", "y"]].to_numpy()[has_data]
    scale = grid.geometry.metres_per_unit(*np.median(points, axis=0))
    span = np.hypot(*(np.ptp(points, axis=0) * scale))

    info = grid.layers[name]
    if info.has_own_crs:
        # A town or a coast may well lie outside the study area, so a file that states its CRS gets more room.
        limit = max(MIN_FAR_METRES, MIN_FAR_SPANS * span)
        cause = "Its CRS may be wrong"
    else:
        limit = span
        cause = "It states no CRS, and the one assumed is probably wrong"
    nearest = distances[has_data].min()
    if nearest > limit:
        warn(
            f"Nothing in {info.origin} is near the fixes: the least value of {name} is {nearest / 1000:,.1f} km. "
            f"{cause}. If so, give `--raster-crs {name}=EPSG:CODE`.",
            code="features-far-from-fixes",
        )
