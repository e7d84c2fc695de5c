"""The outline of what is available to an animal: drawn around its fixes, or taken from the user's polygons."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely

from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import note
from dmove.geography.crs import crs_name
from dmove.geography.geometry import Geometry
from dmove.geography.vectors import Vectors
from dmove.tables.table import as_text
from dmove.tracks import columns

USUAL_PERCENT = {"mcp": 100.0, "kde": 95.0, "bbox": 100.0, "raster": 100.0}
NODES_PER_BANDWIDTH, MOST_NODES, KERNEL_REACH = 12, 1500, 5


class BuiltIn(NamedTuple):
    """A domain that is drawn from the fixes or the grid."""

    kind: str
    percent: float = 100.0

    @classmethod
    def named(cls, domain: Any) -> "BuiltIn | None":
        match = re.fullmatch(r"(mcp|kde):(.*?)%?|(mcp|kde|bbox|raster)", domain) if isinstance(domain, str) else None
        if match is None or match[3]:
            return match and cls(match[3], USUAL_PERCENT[match[3]])
        percent = float(match[2]) if re.fullmatch(r"\d+(\.\d+)?", match[2]) else 0.0
        if not 10 <= percent <= (100 if match[1] == "mcp" else 99.9):
            raise InputError(f"--domain is {domain!r}. Give a percentage from 10 to 99.9, as in {match[1]}:95.")
        return cls(match[1], percent)

    def __str__(self) -> str:
        return self.kind if self.percent == 100 else f"{self.kind}:{self.percent:g}"


def outline(kind: Any, x: np.ndarray, y: np.ndarray, buffer: float, geometry: Geometry) -> Any:
    """The domain as a shape in the grid's CRS. `kind` is a `BuiltIn` or a polygon."""
    name, percent = kind if isinstance(kind, BuiltIn) else ("", 100)
    if name == "raster":
        return shapely.box(*geometry.bounds)
    in_use = buffer or percent < 100
    scale = np.array(geometry.metres_per_unit(float(np.median(x)), float(np.median(y))) if in_use else (1.0, 1.0))
    if name == "bbox":
        wider_x, wider_y = buffer / scale
        return shapely.box(x.min() - wider_x, y.min() - wider_y, x.max() + wider_x, y.max() + wider_y)
    shape, points = kind, np.column_stack([x, y])
    if name == "mcp":
        away = np.hypot(*((points - points.mean(axis=0)) * scale).T)
        shape = shapely.convex_hull(shapely.multipoints(points[away <= np.percentile(away, percent)]))
    elif name == "kde":
        shape = shapely.transform(_isopleth(points * scale, percent / 100), lambda points: points / scale)
    if not buffer:
        return shape
    in_metres = shapely.transform(shape, lambda points: points * scale)
    return shapely.transform(shapely.buffer(in_metres, buffer, quad_segs=32), lambda points: points / scale)


def _isopleth(points: np.ndarray, share: float) -> Any:
    """The smallest area with a share of the points' kernel density: Gaussian, with Worton's reference bandwidth."""
    import contourpy
    from scipy.ndimage import gaussian_filter

    if not np.ptp(points, axis=0).any():
        return shapely.Point(points[0])
    bandwidth = np.sqrt(points.var(axis=0, ddof=1).mean()) * len(points) ** (-1 / 6)
    low, high = points.min(axis=0) - KERNEL_REACH * bandwidth, points.max(axis=0) + KERNEL_REACH * bandwidth
    side = max(bandwidth / NODES_PER_BANDWIDTH, (high - low).max() / MOST_NODES)
    edges = [np.arange(start, stop + side, side) for start, stop in zip(low, high, strict=True)]
    counts = np.histogram2d(points[:, 0], points[:, 1], edges)[0].T
    density = gaussian_filter(counts, bandwidth / side, mode="constant", truncate=KERNEL_REACH)
    falling = np.sort(density, axis=None)[::-1]
    level = falling[np.searchsorted(np.cumsum(falling), share * falling.sum())]
    x, y = (each[:-1] + side / 2 for each in edges)
    contours = contourpy.contour_generator(x, y, density, fill_type="OuterOffset")
    rings = (np.split(corners, starts[1:-1]) for corners, starts in zip(*contours.filled(level, np.inf), strict=True))
    return shapely.union_all(shapely.make_valid([shapely.Polygon(outer, holes) for outer, *holes in rings]))


def polygons_by_animal(
    vectors: Vectors,
    animal_of: Mapping[str, str],
    traits: Mapping[str, Mapping[str, str]],
    wanted: str | None,
    geometry: Geometry,
    source_crs: pyproj.CRS | None,
) -> dict[str, Any]:
    """Each animal's polygons: by the `wanted` trait, else by its id, else by a trait that they name, else all.

    `animal_of` gives the id that the polygons would name: an animal's own, or for a period that of its animal.
    """
    animals = list(animal_of)
    present = ~shapely.is_missing(vectors.shapes) & ~shapely.is_empty(vectors.shapes)
    if not present.any() or (shapely.get_dimensions(vectors.shapes[present]) < 2).any():
        raise InputError(f"--domain: {vectors.name} must hold polygons only. Buffer points and lines in a GIS first.")
    if vectors.crs is None and source_crs is not None:
        note(f"{vectors.name} has no CRS. It is taken to be the first raster's, {crs_name(source_crs)}.")
        vectors = replace(vectors, crs=source_crs)
    shapes = vectors.shapes_in(geometry.crs)
    if not np.isfinite(shapely.total_bounds(shapes)).all():
        raise InputError(f"--domain: {vectors.name} cannot be converted to the grid's CRS. Check the CRS it declares.")
    shapes = shapely.make_valid(
        shapely.transform(shapes, lambda p: np.column_stack([geometry.wrapped(p[:, 0]), p[:, 1]]))
    )
    texts = {str(name): as_text(vectors.attributes[name]).to_numpy() for name in vectors.attributes}
    own = {name: {animal: values.get(animal, "") for animal in animals} for name, values in traits.items()}
    match = None if wanted else _by_id(texts, animal_of, len(shapes))
    # Polygons that are merely numbered can agree with the ids by chance, and then a trait's column is the one meant.
    if match is None or (all(map(_is_number, animal_of.values())) and not columns.names_animals(match.column)):
        match = _by_trait(texts, own, wanted, vectors.name) or match
    if match is None:
        note("All animals share the polygons.")
        return dict.fromkeys(animals, shapely.union_all(shapes))
    column, trait, keys = match
    if missing := [animal for animal in animals if not keys[animal] or keys[animal] not in texts[column]]:
        lacking = listing(f"{each} ({keys[each] or 'none'})" if trait else each for each in missing)
        raise InputError(
            f"--domain: the column {column!r} of {vectors.name} names {f'the {trait} of ' if trait else ''}animals, "
            f"but not {lacking}. Add their polygons, or --exclude them. To use all polygons for every animal, remove "
            "that column."
        )
    note(f"Polygons are matched to animals by {column!r}{f', which holds their {trait}' if trait else ''}.")
    joined = {key: shapely.union_all(shapes[texts[column] == key]) for key in set(keys.values())}
    return {animal: joined[key] for animal, key in keys.items()}


class _Match(NamedTuple):
    column: str
    trait: str | None
    keys: dict[str, str]  # What the column holds for each animal.


def _by_id(texts: Mapping[str, np.ndarray], animal_of: Mapping[str, str], count: int) -> _Match | None:
    animals = animal_of.values()
    column = max(texts, key=lambda name: len(set(texts[name]) & set(animals)), default=None)
    named = set(texts[column]) & set(animals) if column else set()
    # A file with a single polygon often numbers it 1. That is no match with an animal whose id is 1.
    if column is None or not named or (count == 1 and next(iter(named)).isdigit()):
        return None
    return _Match(column, None, dict(animal_of))


def _by_trait(
    texts: Mapping[str, np.ndarray], traits: Mapping[str, dict[str, str]], wanted: str | None, file: str
) -> _Match | None:
    """Numbers may agree by chance, so they count only under the trait's own heading, or if it was asked for."""
    if wanted is not None and wanted not in traits:
        hint = choices_hint(wanted, traits) if traits else "Give it in the tracks, or with --animals."
        raise InputError(f"--domain: the animals have no trait {wanted!r}. {hint}")
    merits = {}
    for trait in [wanted] if wanted else traits:
        for column, text in texts.items():
            shared, is_namesake = set(traits[trait].values()) & set(text) - {""}, trait.lower() == column.lower()
            if shared and (wanted or (len(set(text)) > 1 and (is_namesake or not all(map(_is_number, shared))))):
                merits[column, trait] = is_namesake, len(shared)
    if not merits and wanted:
        raise InputError(f"--domain: no column of {file} holds the animals' {wanted}. Add one, spelt as they have it.")
    best = [pair for pair, merit in merits.items() if merit == max(merits.values())]
    if len({trait for _, trait in best}) > 1:
        raise InputError(
            f"--domain: the polygons of {file} could be matched by {listing(sorted({trait for _, trait in best}))}. "
            f"Choose one, as in --domain FILE:{best[0][1]}."
        )
    return _Match(*best[0], traits[best[0][1]]) if best else None


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+\d.]+", text) is not None
