"""The outline of what is available to an animal: drawn around its fixes, or taken from the user's polygons."""

import re
from collections.abc import Iterable, Mapping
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

DEFAULT_PERCENT = {"mcp": 100.0, "kde": 95.0, "bbox": 100.0, "raster": 100.0}
NODES_PER_BANDWIDTH = 12  # Of the lattice on which a kernel density is computed.
MAX_NODES = 1500  # Along each side of that lattice.
KERNEL_REACH = 5  # The kernel is cut off at so many bandwidths.


class BuiltInDomain(NamedTuple):
    """A domain that is drawn from the fixes or the grid.

    Attributes:
        kind: "mcp" for a minimum convex polygon, "kde" for an isopleth of a kernel density, "bbox" for the fixes'
            bounding box, or "raster" for the whole grid.
        percent: How much of the fixes, or of their density, the first two kinds enclose.
    """

    kind: str
    percent: float = 100.0

    @classmethod
    def named(cls, domain: Any) -> "BuiltInDomain | None":
        """Return the domain that a text such as "bbox" or "mcp:95" names, or None for anything else."""
        if not isinstance(domain, str):
            return None
        if domain in DEFAULT_PERCENT:
            return cls(domain, DEFAULT_PERCENT[domain])
        match = re.fullmatch(r"(mcp|kde):(.*?)%?", domain)
        if match is None:
            return None
        kind, number = match.groups()
        max_percent = 100 if kind == "mcp" else 99.9
        is_number = re.fullmatch(r"\d+(\.\d+)?", number)
        if not is_number or not 10 <= float(number) <= max_percent:
            raise InputError(
                f"--domain is {domain!r}. Give a percentage from 10 to 99.9, as in {kind}:95.",
                code="bad-domain-percentage",
            )
        return cls(kind, float(number))

    def __str__(self) -> str:
        """Return the domain as a user would write it."""
        if self.percent == 100:
            return self.kind
        return f"{self.kind}:{self.percent:g}"


def domain_outline(domain: Any, x: np.ndarray, y: np.ndarray, buffer: float, geometry: Geometry) -> Any:
    """Return an animal's domain as a shapely geometry in the grid's CRS.

    `domain` is a `BuiltInDomain` or a polygon, x and y are the animal's fixes, and `buffer` is in metres.
    """
    kind = "polygon"
    percent = 100.0
    if isinstance(domain, BuiltInDomain):
        kind, percent = domain
    if kind == "raster":
        return shapely.box(*geometry.bounds)

    # Metres per unit of x and of y, which matter only where a length does.
    scale = np.ones(2)
    if buffer or percent < 100:
        scale = np.array(geometry.metres_per_unit(float(np.median(x)), float(np.median(y))))
    if kind == "bbox":
        margin_x, margin_y = buffer / scale
        return shapely.box(x.min() - margin_x, y.min() - margin_y, x.max() + margin_x, y.max() + margin_y)

    def from_metres(shape: Any) -> Any:
        return shapely.transform(shape, lambda vertices: vertices / scale)

    points = np.column_stack([x, y])
    shape = domain
    if kind == "mcp":
        shape = _minimum_convex_polygon(points, percent, scale)
    elif kind == "kde":
        shape = from_metres(_kernel_isopleth(points * scale, percent / 100))
    if not buffer:
        return shape
    in_metres = shapely.transform(shape, lambda vertices: vertices * scale)
    return from_metres(shapely.buffer(in_metres, buffer, quad_segs=32))


def _minimum_convex_polygon(points: np.ndarray, percent: float, scale: np.ndarray) -> Any:
    """Return the convex hull of that percentage of the points, of shape (n, 2), that is nearest to their mean."""
    offsets = (points - points.mean(axis=0)) * scale
    distances = np.hypot(*offsets.T)
    is_kept = distances <= np.percentile(distances, percent)
    return shapely.convex_hull(shapely.multipoints(points[is_kept]))


def _kernel_isopleth(points: np.ndarray, share: float) -> Any:
    """Return the smallest area that holds a share of the kernel density of n points, of shape (n, 2) and in metres.

    The kernel is Gaussian, with Worton's reference bandwidth h:

        f(s) is proportional to the sum over i of exp(-|s - s_i|^2 / 2h^2)
        h = sqrt((var x + var y) / 2) n^(-1/6).

    The area is that where f(s) >= c, for the highest level c at which it holds the share. The points are counted on a
    fine lattice, and the counts are convolved with the kernel.
    """
    # These are slow to import, and only this kind of domain needs them.
    import contourpy
    from scipy.ndimage import gaussian_filter

    if not np.ptp(points, axis=0).any():
        return shapely.Point(points[0])
    mean_variance = points.var(axis=0, ddof=1).mean()
    bandwidth = np.sqrt(mean_variance) * len(points) ** (-1 / 6)

    low = points.min(axis=0) - KERNEL_REACH * bandwidth
    high = points.max(axis=0) + KERNEL_REACH * bandwidth
    spacing = max(bandwidth / NODES_PER_BANDWIDTH, (high - low).max() / MAX_NODES)
    x_edges = np.arange(low[0], high[0] + spacing, spacing)
    y_edges = np.arange(low[1], high[1] + spacing, spacing)
    counts, _, _ = np.histogram2d(points[:, 0], points[:, 1], [x_edges, y_edges])
    density = gaussian_filter(counts.T, bandwidth / spacing, mode="constant", truncate=KERNEL_REACH)

    falling = np.sort(density, axis=None)[::-1]
    level = falling[np.searchsorted(np.cumsum(falling), share * falling.sum())]

    x = x_edges[:-1] + spacing / 2
    y = y_edges[:-1] + spacing / 2
    contours = contourpy.contour_generator(x, y, density, fill_type="OuterOffset")
    polygons = []
    for vertices, ring_starts in zip(*contours.filled(level, np.inf), strict=True):
        outer, *holes = np.split(vertices, ring_starts[1:-1])
        polygons.append(shapely.Polygon(outer, holes))
    return shapely.union_all(shapely.make_valid(polygons))


class _ColumnMatch(NamedTuple):
    """The attribute by which polygons belong to animals."""

    column: str
    trait: str | None  # What the column holds, or None for the animals' ids.
    keys: dict[str, str]  # The value in that column for each animal.


def polygons_by_animal(
    vectors: Vectors,
    animal_of: Mapping[str, str],
    traits: Mapping[str, Mapping[str, str]],
    wanted: str | None,
    geometry: Geometry,
    source_crs: pyproj.CRS | None,
) -> dict[str, Any]:
    """Return the union of each animal's polygons, in the grid's CRS.

    They are matched by the `wanted` trait, or else by the animal's id, or else by any trait that a column holds.
    Without a match, all animals share all polygons.

    Args:
        vectors: The user's polygons.
        animal_of: The id that the polygons would name: an animal's own, or for a period that of its animal.
        traits: For each trait, such as a herd, its value for each animal.
        wanted: The trait that the user chose, if any.
        geometry: The grid's cells.
        source_crs: The CRS of polygons that state none.
    """
    shapes = _valid_polygons(vectors, geometry, source_crs)
    texts = {str(name): as_text(vectors.attributes[name]).to_numpy() for name in vectors.attributes}
    trait_keys = {}
    for trait, values in traits.items():
        trait_keys[trait] = {animal: values.get(animal, "") for animal in animal_of}

    match = None if wanted else _match_by_id(texts, animal_of, len(shapes))
    # Polygons that are merely numbered can agree with the ids by chance, and then a trait's column is the one meant.
    if match is None or (_are_numbers(animal_of.values()) and not columns.names_animals(match.column)):
        match = _match_by_trait(texts, trait_keys, wanted, vectors.name) or match
    if match is None:
        note("All animals share the polygons.", code="shared-domain")
        return dict.fromkeys(animal_of, shapely.union_all(shapes))

    text = texts[match.column]
    _require_polygons_for_all(match, text, vectors.name)
    meaning = f", which holds their {match.trait}" if match.trait else ""
    note(f"Polygons are matched to animals by {match.column!r}{meaning}.", code="domains-matched")
    unions = {key: shapely.union_all(shapes[text == key]) for key in set(match.keys.values())}
    return {animal: unions[key] for animal, key in match.keys.items()}


def _valid_polygons(vectors: Vectors, geometry: Geometry, source_crs: pyproj.CRS | None) -> np.ndarray:
    """Return the user's shapes in the grid's CRS, mended where they cross themselves."""
    dimensions = shapely.get_dimensions(vectors.shapes[vectors.has_shape])
    if len(dimensions) == 0 or (dimensions < 2).any():
        raise InputError(
            f"--domain: {vectors.name} must hold polygons only. Buffer points and lines in a GIS first.",
            code="not-polygons",
        )
    if vectors.crs is None and source_crs is not None:
        note(
            f"{vectors.name} has no CRS. It is taken to be the first raster's, {crs_name(source_crs)}.",
            code="domain-crs-assumed",
        )
        vectors = replace(vectors, crs=source_crs)
    shapes = vectors.shapes_in(geometry.crs)
    if not np.isfinite(shapely.total_bounds(shapes)).all():
        raise InputError(
            f"--domain: {vectors.name} cannot be converted to the grid's CRS. Check the CRS it declares.",
            code="inconvertible-crs",
        )
    return shapely.make_valid(shapely.transform(shapes, geometry.wrapped_points))


def _require_polygons_for_all(match: _ColumnMatch, text: np.ndarray, file: str) -> None:
    missing = []
    for animal, key in match.keys.items():
        if key and key in text:
            continue
        missing.append(f"{animal} ({key or 'none'})" if match.trait else animal)
    if missing:
        subject = f"the {match.trait} of animals" if match.trait else "animals"
        raise InputError(
            f"--domain: the column {match.column!r} of {file} names {subject}, but not {listing(missing)}. Add their "
            "polygons, or --exclude them. To use all polygons for every animal, remove that column.",
            code="animals-without-polygons",
        )


def _match_by_id(
    texts: Mapping[str, np.ndarray], animal_of: Mapping[str, str], polygon_count: int
) -> _ColumnMatch | None:
    """Return the match by the column that holds most of the animals' ids, or None if none holds any."""
    ids = set(animal_of.values())
    ids_in_column = {column: ids & set(text) for column, text in texts.items()}
    if not any(ids_in_column.values()):
        return None
    best = max(texts, key=lambda column: len(ids_in_column[column]))
    # A file with a single polygon often numbers it 1. That is no match with an animal whose id is 1.
    if polygon_count == 1 and min(ids_in_column[best]).isdigit():
        return None
    return _ColumnMatch(best, None, dict(animal_of))


def _match_by_trait(
    texts: Mapping[str, np.ndarray], traits: Mapping[str, dict[str, str]], wanted: str | None, file: str
) -> _ColumnMatch | None:
    """Return the match by a column that holds a trait, or None.

    A column that has the trait's name is preferred, and then the one that holds most of its values.
    """
    if wanted is not None and wanted not in traits:
        hint = choices_hint(wanted, traits) if traits else "Give it in the tracks, or with --animals."
        raise InputError(f"--domain: the animals have no trait {wanted!r}. {hint}", code="unknown-trait")
    candidates = [wanted] if wanted else list(traits)
    scores = {}
    for trait in candidates:
        for column, text in texts.items():
            shared = (set(traits[trait].values()) & set(text)) - {""}
            has_trait_name = trait.lower() == column.lower()
            # Numbers may agree by chance, so they count only under the trait's own heading, or if it was asked for.
            is_convincing = len(set(text)) > 1 and (has_trait_name or not _are_numbers(shared))
            if shared and (wanted or is_convincing):
                scores[column, trait] = (has_trait_name, len(shared))
    if not scores:
        if wanted:
            raise InputError(
                f"--domain: no column of {file} holds the animals' {wanted}. Add one, spelt as they have it.",
                code="polygons-without-trait",
            )
        return None

    best_score = max(scores.values())
    best_pairs = [pair for pair, score in scores.items() if score == best_score]
    best_traits = sorted({trait for _, trait in best_pairs})
    column, trait = best_pairs[0]
    if len(best_traits) > 1:
        raise InputError(
            f"--domain: the polygons of {file} could be matched by {listing(best_traits)}. "
            f"Choose one, as in `--domain FILE:{trait}`.",
            code="ambiguous-domain-trait",
        )
    return _ColumnMatch(column, trait, traits[trait])


def _are_numbers(texts: Iterable[str]) -> bool:
    return all(re.fullmatch(r"[-+\d.]+", text) for text in texts)
