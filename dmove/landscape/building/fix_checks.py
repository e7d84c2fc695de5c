"""Whether the grid's layers say at the fixes what their files do."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.formulas.derivations import roots
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.grid import Grid
from dmove.landscape.sources.declared import EVERY_LAYER, Declared
from dmove.landscape.sources.features import polygons_at
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.opening import reopened
from dmove.landscape.sources.warp import AS_CLASSES, own_geometry, values_at
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import moments

from .cell_choice import SAME_SIZE
from .placing import SAMPLE

FEW_CHANGED = 0.02  # A share of all fixes.
CLASS_LOSS, FEWEST_LOST = 0.1, 5  # A share of one class's fixes, and their number.
FAR_METRES, FAR_SPANS = 100_000, 5


def check_layers_at_fixes(
    grid: Grid, names: Sequence[str], classes: Collection[str], sources: Sequence[Layer], placed: Tracks
) -> None:
    """`sources` are the layers as they came, if the grid has just been made from them."""
    with ExitStack() as files:
        for polygons in polygon_sources(grid, names, files):
            _check_polygons_are_kept(grid.geometry, polygons, placed)
    for name in names:
        info = grid.layers[name]
        if info.is_distance:
            _check_features_are_near(grid, name, placed)
        elif info.resampling in AS_CLASSES and (name in classes or info.has_classes):
            with ExitStack() as files:
                given = (each for each in sources if each.name == name and each.ingested is None)
                source = next(given, None) or source_of(grid, name, files)
                if source is not None:
                    _check_classes_are_kept(grid, source, name, placed)
                elif info.is_coarsened or info.resampling == AS_CLASSES.of_many:
                    warn(
                        f"The classes of {name} were coarsened when the grid was made, which loses small patches. "
                        f"The layer as it was in {info.origin} is not at hand, so the fixes that changed class were "
                        "not counted."
                    )


def source_of(grid: Grid, name: str, files: ExitStack) -> Layer | None:
    """The layer as its files have it, or for a derived layer the first from which it comes."""
    if not (places := grid.layers[name].files) or grid.layers[name].timeline:
        return None
    try:
        source = reopened(places, grid.source_crs, files)
    except (InputError, OSError, IndexError):
        return None
    if grid.recipe is None:
        return source
    declared = Declared.of(grid.recipe.nodata, grid.recipe.crs)
    return declared.applied_to(replace(source, name=roots(name, grid.recipe.methods)[0]))


def polygon_sources(grid: Grid, names: Sequence[str], files: ExitStack) -> list[Layer]:
    """The maps of polygons from which these layers come, as far as they are at hand."""
    if grid.recipe is None:
        return []
    if grid.maker is not None:
        layers = list(grid.maker.sources.values())
    else:
        given = [each for each in grid.recipe.given if each.column and each.address]
        own = {EVERY_LAYER, *(name for each in given for name in each.names or [str(each.column)])}
        crs = {name: each for name, each in grid.recipe.crs.items() if name in own}
        try:
            layers = replace(grid.recipe, given=given, nodata={}, crs=crs, legends={}).opened(files) if given else []
        except InputError:
            return []
    wanted = {root for name in names for root in roots(name, grid.recipe.methods)}
    return [each for each in layers if each.polygons and each.name in wanted]


def _check_polygons_are_kept(cells: Geometry, layer: Layer, placed: Tracks) -> None:
    """A cell takes the polygon over its centre, so cells that a coarse raster has set can lose most of the map."""
    x, y = placed.fixes[["x", "y"]].to_numpy()[:: 1 + len(placed.fixes) // SAMPLE].T
    own = polygons_at(layer, x, y, cells)
    if not (known := np.isfinite(own)).any():
        return

    def changed(split: int) -> float:
        middles = cells.points_at(*((np.floor(each * split) + 0.5) / split for each in cells.place_of(x, y)))
        return float((polygons_at(layer, *middles, cells) != own)[known].mean())

    if (share := changed(1)) > FEW_CHANGED:
        split = next((2**power for power in range(1, 10) if changed(2**power) <= FEW_CHANGED), 1024)
        warn(
            f"On the grid's cells of {cells.cell_metres:,.0f} m, {share:.0%} of the fixes get another polygon's value "
            f"of {layer.name} than that of their own. That blurs the differences between classes. With --cell-size "
            f"{float(f'{cells.cell_metres / split:.2g}'):g}, few would."
        )


def _at_fixes(grid: Grid, name: str, placed: Tracks) -> np.ndarray:
    cells = grid.geometry.cell_of(*placed.fixes[["x", "y"]].to_numpy().T)
    return grid.sample([name], *cells, grid.dates_at([name], moments(placed)))[name]


def _check_classes_are_kept(grid: Grid, source: Layer, name: str, placed: Tracks) -> None:
    x, y = placed.fixes[["x", "y"]].to_numpy().T
    now, before = _at_fixes(grid, name, placed), np.full(len(x), np.nan)
    dates = grid.dates_at([name], moments(placed)).get(name, np.zeros(len(x)))
    for date, own in pd.Series(dates).groupby(dates).indices.items():
        before[own] = values_at(source.at(date), x[own], y[own], placed.crs)
    known = np.isfinite(now) & np.isfinite(before)
    if not (changed := known & (now != before)).any():
        return
    counts = pd.Series(changed[known]).groupby(before[known]).agg(["sum", "size"])
    hit = counts[(counts["sum"] >= FEWEST_LOST) & (counts["sum"] > CLASS_LOSS * counts["size"])]
    hit = hit.loc[(hit["sum"] / hit["size"]).sort_values(ascending=False).index]
    losses = listing((f"class {level:g} loses {lost:,} of {size:,}" for level, lost, size in hit.itertuples()), 4)
    text = (
        f"On the grid's cells of {grid.geometry.cell_metres:,.0f} m, {changed.sum():,} of {known.sum():,} fixes "
        f"({changed.sum() / known.sum():.1%}) change their class of {name}{'; ' + losses if losses else ''}."
    )
    size = own_geometry(source).cell_metres
    is_coarser = grid.geometry.cell_metres > SAME_SIZE * size
    if is_coarser and (losses or changed.sum() > FEW_CHANGED * known.sum()):
        warn(f"{text} That blurs the differences between classes. The layer's own cells are of {size:,.0f} m.")
    elif losses:
        finer = f"--cell-size {grid.geometry.cell_metres / 5:.3g}"
        warn(f"{text} Its cells do not line up with the grid's, which blurs small patches. With {finer}, fewer would.")
    else:
        note(text)


def _check_features_are_near(grid: Grid, name: str, placed: Tracks) -> None:
    info, distances = grid.layers[name], _at_fixes(grid, name, placed)
    if not (known := np.isfinite(distances)).any():
        return
    points = placed.fixes[["x", "y"]].to_numpy()[known]
    span = np.hypot(*(np.ptp(points, axis=0) * grid.geometry.metres_per_unit(*np.median(points, axis=0))))
    # A town or a coast may well lie outside the study area, so a file that states its CRS gets more room.
    if (nearest := distances[known].min()) > (max(FAR_METRES, FAR_SPANS * span) if info.has_own_crs else span):
        cause = (
            "Its CRS may be wrong" if info.has_own_crs else "It states no CRS, and the one assumed is probably wrong"
        )
        warn(
            f"Nothing in {info.origin} is near the fixes: the least value of {name} is {nearest / 1000:,.1f} km. "
            f"{cause}. If so, give --raster-crs {name}=EPSG:CODE."
        )
