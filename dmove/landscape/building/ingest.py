"""Write rasters into one grid, block by block. `run_grid` has the other kind of grid, which is filled as it is read."""

import hashlib
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import rasterio
import shapely

from dmove.common import units
from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import announce, note, warn
from dmove.common.progress import Progress
from dmove.common.version import __version__
from dmove.geography.crs import wkt_of
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import FEATURES, FORMAT, WRITE_BLOCK, ArrayWriter, LayerInfo, time_key, write_coordinates
from dmove.landscape.reading.layer_reader import GDAL_CACHE_BYTES, ExtremeCounts, LayerReader, add_extremes
from dmove.landscape.reading.recipe import Recipe
from dmove.landscape.sources.declared import Declarations
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.native_cells import native_geometry
from dmove.landscape.sources.opening import open_layers
from dmove.landscape.sources.survey import ExtremeValues
from dmove.store import storage

from .cell_choice import requested_cells
from .describing import SurveyedLayers, describe_dates
from .vector_grid import cells_over_features
from .workers import Workers

MAX_GRID_CELLS = 2 * 10**11
MAX_KEY_LENGTH = 60
RESERVED_KEYS = ("x", "y", "c", "spatial_ref")


@dataclass(frozen=True)
class Rasters:
    """Rasters as the user gave them, and the cell size and CRS of the grid that is wanted for them."""

    sources: Any
    cell_size: units.Distance | None = None
    crs: Any = None
    declared: Declarations = field(default_factory=Declarations)

    @contextmanager
    def opened(self) -> Iterator[list[Layer]]:
        """Yield the layers, whose files stay open until the block ends."""
        with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES), ExitStack() as files:
            layers = open_layers(self.sources, self.declared, files)
            self.declared.require_known([layer.name for layer in layers])
            self.declared.require_dated([layer.name for layer in layers if layer.timeline])
            yield layers


def ingest_rasters(
    rasters: Rasters,
    out: storage.Address,
    classes: Collection[str],
    overwrite: bool,
    workers_for: Callable[[str], Workers | None] = lambda address: None,
) -> str:
    """Write all the layers into a whole grid, and return its address.

    Args:
        rasters: The layers, and the cells wanted for them.
        out: Where the grid goes.
        classes: The layers that must not be interpolated.
        overwrite: Whether a finished grid there may be replaced.
        workers_for: Gives workers that can write to a store, once that has been started.
    """
    address = storage.absolute(out)
    earlier_label = storage.claim(address, "grid", FORMAT)
    if earlier_label and earlier_label["complete"] and not overwrite:
        raise InputError(
            f"{storage.redacted(out)} already holds a grid. Choose another --out, or give --overwrite.",
            code="output-exists",
        )

    with rasters.opened() as layers:
        names = [layer.name for layer in layers]
        for name in classes:
            if name not in names:
                hint = choices_hint(name, names)
                raise InputError(f"--classes names the unknown layer {name!r}. {hint}", code="unknown-layer")

        first_layer = layers[0]
        source_cells = cells_over_features(layers) if first_layer.on_grid else native_geometry(first_layer)
        geometry = requested_cells(source_cells, rasters.cell_size, rasters.crs)
        require_few_enough_cells(geometry)
        surveyed = SurveyedLayers.of(layers, rasters.declared, names, classes, geometry)

        def write_layers(drafts: Mapping[str, LayerInfo]) -> dict[str, LayerInfo]:
            infos = write_all_chunks(surveyed, address, drafts, workers_for(address))
            return {name: _write_features(surveyed.reader, name, info, address) for name, info in infos.items()}

        attributes = {
            "source_wkt": wkt_of(first_layer.crs),
            "has_raster": not all(layer.on_grid and layer.features for layer in layers),
            "is_partial": False,
            "recipe": asdict(surveyed.reader.recipe),
        }
        infos = write_grid(surveyed, address, attributes, write_layers, earlier_label)

    describe_dates(infos)
    if rasters.cell_size is None:
        _warn_of_coarsened_classes(infos, classes)
    return address


def _warn_of_coarsened_classes(infos: Mapping[str, LayerInfo], classes: Collection[str]) -> None:
    class_layers = [name for name, info in infos.items() if info.has_classes or name in classes]
    coarsened = [name for name in class_layers if infos[name].is_coarsened]
    if coarsened:
        warn(
            f"The classes of {listing(coarsened)} are finer than the grid, so small patches are lost. The first raster "
            "sets the grid: put the finest first, or give --cell-size.",
            code="classes-coarsened",
        )


def require_few_enough_cells(geometry: Geometry) -> None:
    """Raise an `InputError` if a grid of these cells would be too large."""
    if geometry.window.size > MAX_GRID_CELLS:
        raise InputError(
            f"The grid would have {geometry.rows:,} by {geometry.columns:,} cells; the limit is {MAX_GRID_CELLS:.0e}. "
            "Give a larger --cell-size.",
            code="grid-too-large",
        )


def write_grid(
    surveyed: SurveyedLayers,
    address: str,
    attributes: Mapping[str, Any],
    write_layers: Callable[[Mapping[str, LayerInfo]], dict[str, LayerInfo]],
    earlier_label: dict[str, Any] | None = None,
) -> dict[str, LayerInfo]:
    """Write a whole or partial grid, and return what is known of its layers.

    Args:
        surveyed: The layers.
        address: Where the grid goes.
        attributes: More entries for its label.
        write_layers: Given the layers' drafts, writes their chunks and returns the drafts finished.
        earlier_label: That of a grid at the address. It stays whole until the new layers are all written.
    """
    geometry = surveyed.reader.geometry
    names = surveyed.reader.recipe.names
    label = {"kind": "grid", "format": FORMAT, "version": __version__, "complete": False}
    storage.start_store(address, earlier_label or label)

    earlier_layers = (earlier_label or {}).get("layers", {})
    old_keys = [info["key"] for info in earlier_layers.values()]
    keys = _array_keys(names, old_keys)

    def start_array(name: str) -> None:
        ArrayWriter.of(address, geometry, drafts[name]).start({"layer": name})

    try:
        drafts = {name: surveyed.draft(name, key) for name, key in zip(names, keys, strict=True)}
        _remove_arrays(address, keys)  # An interrupted ingest may have left parts of them.
        storage.concurrently(address, start_array, names)
        infos = write_layers(drafts)
    except BaseException:
        if earlier_label:
            _remove_arrays(address, keys)
        else:
            storage.remove(address)
        raise

    warnings = []
    for info in infos.values():
        warnings.extend(info.warnings)
    for warning in dict.fromkeys(warnings):
        announce(warning)

    write_coordinates(address, geometry)
    label |= {"complete": True, "geometry": asdict(geometry), **attributes}
    label["layers"] = {name: asdict(info) for name, info in infos.items()}
    storage.retry(storage.write_label)(address, label)
    _remove_arrays(address, old_keys)
    return infos


def _remove_arrays(address: str, keys: Sequence[str]) -> None:
    """Remove the arrays of some layers, and those of their dates."""
    storage.remove_parts(address, [*keys, *map(time_key, keys)])


def _array_keys(names: Sequence[str], old_keys: Sequence[str]) -> list[str]:
    """Return a key for each layer. Names are users' text, so keys are their plain letters, distinct in any case."""
    taken = {key.lower() for key in (*old_keys, *RESERVED_KEYS)}
    keys = []
    for name in names:
        letters = re.sub(r"\W", "_", name, flags=re.ASCII).strip("_")
        key = letters[:MAX_KEY_LENGTH] or "layer"
        while key.lower() in taken:
            key += "_"
        taken.add(key.lower())
        keys.append(key)
    return keys


def _write_features(reader: LayerReader, name: str, info: LayerInfo, address: str) -> LayerInfo:
    """Store those of a layer's features that lie on the grid, for crosses(), and return `info` saying so."""
    if reader.sources[name].vectors is None:
        return info
    features = reader.features(name)
    extent = shapely.box(*reader.geometry.bounds)
    on_grid = features[np.sort(shapely.STRtree(features).query(extent))]
    kept = on_grid if len(on_grid) else features[:1]
    content = shapely.to_wkb(shapely.geometrycollections(kept))
    storage.retry(storage.put)(address, {f"{info.key}/{FEATURES}": content})
    return replace(info, has_features=True)


class _WrittenBlock(NamedTuple):
    window: Window
    digests: dict[str, bytes]  # The state of each layer's checksum after this block.
    layers_with_data: set[str]
    extremes: list[ExtremeCounts]


@dataclass(frozen=True)
class _BlockWriter:
    """Writes one block of every layer and date. It can be sent to a worker."""

    address: str
    geometry: Geometry
    layers: Mapping[str, LayerInfo]
    recipe: Recipe

    def new_checksums(self) -> dict[str, Any]:
        """Return an empty SHA-256 state for each layer."""
        return {name: hashlib.sha256() for name in self.layers}

    def __call__(self, window: Window) -> _WrittenBlock:
        """Write a block on a worker, with checksums of that block alone."""
        reader = LayerReader.on_worker(self.recipe, self.geometry)
        return self.write(window, reader, self.new_checksums())

    def write(self, window: Window, reader: LayerReader, checksums: Mapping[str, Any]) -> _WrittenBlock:
        """Write a block, and add its values to each layer's running checksum."""
        written = _WrittenBlock(window, {}, set(), [])
        for name, info in self.layers.items():
            array = ArrayWriter.of(self.address, self.geometry, info)
            for date in info.dates:
                values, extremes = reader.read(name, window, date)
                array.write(window, values, date)
                checksums[name].update(np.ascontiguousarray(values).data)
                if not np.isnan(values).all():
                    written.layers_with_data.add(name)
                written.extremes.append(extremes)
            written.digests[name] = checksums[name].digest()
        return written


def write_all_chunks(
    surveyed: SurveyedLayers, address: str, drafts: Mapping[str, LayerInfo], workers: Workers | None = None
) -> dict[str, LayerInfo]:
    """Write every chunk of every layer, on the workers if they see the rasters, and return the drafts finished."""
    reader = surveyed.reader
    writer = _BlockWriter(address, reader.geometry, drafts, reader.recipe)
    windows = list(reader.geometry.window.blocks(*WRITE_BLOCK))
    if workers is not None and not workers.all_pass(reader.recipe.is_within_reach):
        note(
            "The workers may not be able to open all the rasters, so these are read here.",
            code="rasters-read-on-client",
        )
        workers = None

    checksums = writer.new_checksums()
    if workers is None:
        blocks: Iterator[_WrittenBlock] = (writer.write(window, reader, checksums) for window in windows)
    else:
        blocks = workers.map(writer, windows)

    digests = {}
    layers_with_data: set[str] = set()
    extremes: dict[str, ExtremeValues] = {}
    with Progress() as progress:
        for done, block in enumerate(blocks, 1):
            digests[block.window] = block.digests
            layers_with_data |= block.layers_with_data
            add_extremes(extremes, block.extremes)
            progress.update("Writing the grid, blocks", done, len(windows))

    for name, draft in drafts.items():
        if name not in layers_with_data:
            raise InputError(
                f"The layer {name!r} ({draft.origin}) has no data on the grid. Check that the rasters cover the "
                "same area. If one states the wrong CRS, give `--raster-crs NAME=EPSG:CODE`.",
                code="layer-without-data",
            )

    infos = {}
    for name, draft in drafts.items():
        if workers is None:
            sha256 = checksums[name].hexdigest()
        else:
            # One checksum cannot run through several workers, so theirs are joined. The same values then give another.
            sha256 = storage.digest(*(digests[window][name] for window in windows))
        infos[name] = surveyed.finished(name, draft, sha256, extremes)
    return infos
