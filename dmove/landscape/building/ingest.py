"""Turn rasters into one grid: whole, block by block; or partial, to be filled as it is read."""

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
from dmove.landscape.reading.maker import GDAL_CACHE_BYTES, Maker, Seen, merged, shared_maker
from dmove.landscape.reading.recipe import Recipe
from dmove.landscape.sources.declared import Declared
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.opening import open_layers
from dmove.landscape.sources.warp import own_geometry
from dmove.store import storage

from .cell_choice import as_asked
from .describing import Surveyed, describe_dates
from .vector_grid import extent_of
from .workers import Workers

MOST_CELLS = 2 * 10**11


@dataclass(frozen=True)
class Rasters:
    """Rasters, and the grid wanted for them."""

    sources: Any
    cell_size: units.Distance | None = None
    crs: Any = None
    declared: Declared = field(default_factory=Declared)

    @contextmanager
    def opened(self) -> Iterator[list[Layer]]:
        with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES), ExitStack() as files:
            layers = open_layers(self.sources, self.declared, files)
            self.declared.require_known([layer.name for layer in layers])
            self.declared.require_dated([layer.name for layer in layers if layer.timeline])
            yield layers


def ingest_rasters(
    wanted: Rasters,
    out: storage.Address,
    classes: Collection[str],
    overwrite: bool,
    workers_for: Callable[[str], Workers | None] = lambda address: None,
) -> str:
    """`workers_for` gives workers that can write to a store, once that has been started."""
    address = storage.absolute(out)
    earlier = storage.claim(address, "grid", FORMAT)
    if earlier and earlier["complete"] and not overwrite:
        raise InputError(f"{storage.shown(out)} already holds a grid. Choose another --out, or give --overwrite.")
    with wanted.opened() as layers:
        names = [layer.name for layer in layers]
        for name in set(classes) - set(names):
            raise InputError(f"--classes names the unknown layer {name!r}. {choices_hint(name, names)}")
        geometry = as_asked(
            extent_of(layers) if layers[0].on_grid else own_geometry(layers[0]), wanted.cell_size, wanted.crs
        )
        require_few_enough(geometry)
        surveyed = Surveyed.of(layers, wanted.declared, names, classes, geometry)

        def fill(drafts: Mapping[str, LayerInfo]) -> dict[str, LayerInfo]:
            infos = write_whole(surveyed, address, drafts, workers_for(address))
            return {name: _with_features(surveyed.maker, name, info, address) for name, info in infos.items()}

        label = {
            "source_wkt": wkt_of(layers[0].crs),
            "has_raster": not all(each.on_grid and each.features for each in layers),
            "is_partial": False,
            "recipe": asdict(surveyed.maker.recipe),
        }
        infos = write_grid(surveyed, address, label, fill, earlier)
    describe_dates(infos)
    lost = [name for name, info in infos.items() if info.is_coarsened and (info.has_classes or name in classes)]
    if lost and wanted.cell_size is None:
        warn(
            f"The classes of {listing(lost)} are finer than the grid, so small patches are lost. The first raster sets "
            "the grid: put the finest first, or give --cell-size."
        )
    return address


def require_few_enough(geometry: Geometry) -> None:
    if geometry.window.size > MOST_CELLS:
        raise InputError(
            f"The grid would have {geometry.rows:,} by {geometry.columns:,} cells; the limit is {MOST_CELLS:.0e}. "
            "Give a larger --cell-size."
        )


def write_grid(
    surveyed: Surveyed,
    address: str,
    attributes: Mapping[str, Any],
    fill: Callable[[Mapping[str, LayerInfo]], dict[str, LayerInfo]],
    earlier: dict[str, Any] | None = None,
) -> dict[str, LayerInfo]:
    """`fill` writes the chunks. An `earlier` grid at the address stays whole until the new layers are all written."""
    geometry, names = surveyed.maker.geometry, surveyed.maker.recipe.names
    label = {"kind": "grid", "format": FORMAT, "version": __version__, "complete": False}
    storage.start_store(address, earlier or label)
    old_keys = [info["key"] for info in (earlier or {}).get("layers", {}).values()]
    keys = _keys(names, old_keys)
    try:
        drafts = {name: surveyed.draft(name, key) for name, key in zip(names, keys, strict=True)}
        storage.remove_parts(address, _with_dates(keys))  # An interrupted ingest may have left parts of them.
        storage.concurrently(
            address, lambda name: ArrayWriter.of(address, geometry, drafts[name]).start({"layer": name}), names
        )
        infos = fill(drafts)
    except BaseException:
        if earlier:
            storage.remove_parts(address, _with_dates(keys))
        else:
            storage.remove(address)
        raise
    for message in dict.fromkeys(each for info in infos.values() for each in info.warnings):
        announce(message)
    write_coordinates(address, geometry)
    label |= {"complete": True, "geometry": asdict(geometry), **attributes}
    storage.patient(storage.write_label)(
        address, label | {"layers": {name: asdict(info) for name, info in infos.items()}}
    )
    storage.remove_parts(address, _with_dates(old_keys))
    return infos


def _with_dates(keys: Sequence[str]) -> list[str]:
    return [*keys, *map(time_key, keys)]


def _keys(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Names are users' text, so keys are their plain letters, distinct even where case does not count."""
    keys: list[str] = []
    for name in names:
        key = re.sub(r"\W", "_", name, flags=re.ASCII).strip("_")[:60] or "layer"
        while key.lower() in {each.lower() for each in [*taken, *keys, "x", "y", "c", "spatial_ref"]}:
            key += "_"
        keys.append(key)
    return keys


def _with_features(maker: Maker, name: str, info: LayerInfo, address: str) -> LayerInfo:
    """Keep the features that lie on the grid, for crosses()."""
    if maker.sources[name].vectors is None:
        return info
    parts = maker.features(name)
    on_grid = parts[np.sort(shapely.STRtree(parts).query(shapely.box(*maker.geometry.bounds)))]
    content = shapely.to_wkb(shapely.geometrycollections(on_grid if len(on_grid) else parts[:1]))
    storage.patient(storage.put)(address, {f"{info.key}/{FEATURES}": content})
    return replace(info, has_features=True)


class _Written(NamedTuple):
    block: Window
    digests: dict[str, bytes]  # By layer, as far as the block.
    with_data: set[str]
    seen: list[Seen]


@dataclass(frozen=True)
class _BlockWriter:
    address: str
    geometry: Geometry
    layers: Mapping[str, LayerInfo]
    recipe: Recipe

    def __call__(self, block: Window) -> _Written:
        """On a worker."""
        hashes = {name: hashlib.sha256() for name in self.layers}
        return self.write(block, shared_maker(self.recipe, self.geometry), hashes)

    def write(self, block: Window, maker: Maker, hashes: Mapping[str, Any]) -> _Written:
        written, objects = _Written(block, {}, set(), []), dict[str, bytes]()
        for name, info in self.layers.items():
            for date in info.dates:
                values, seen = maker.make(name, block, date)
                ArrayWriter.of(self.address, self.geometry, info).write(block, values, date)
                hashes[name].update(np.ascontiguousarray(values).data)
                written.with_data.update([] if np.isnan(values).all() else [name])
                written.seen.append(seen)
            written.digests[name] = hashes[name].digest()
        storage.patient(storage.put)(self.address, objects)
        return written


def write_whole(
    surveyed: Surveyed, address: str, drafts: Mapping[str, LayerInfo], workers: Workers | None = None
) -> dict[str, LayerInfo]:
    maker = surveyed.maker
    writer, blocks = (
        _BlockWriter(address, maker.geometry, drafts, maker.recipe),
        list(maker.geometry.window.blocks(*WRITE_BLOCK)),
    )
    if workers is not None and not workers.all_pass(maker.recipe.is_within_reach):
        note("The workers are not known to see all the rasters, so these are read here.")
        workers = None
    hashes = {name: hashlib.sha256() for name in drafts}
    results = workers.map(writer, blocks) if workers else (writer.write(block, maker, hashes) for block in blocks)
    digests, with_data, extremes = {}, set(), merged([])
    with Progress() as progress:
        for done, written in enumerate(results, 1):
            digests[written.block] = written.digests
            with_data |= written.with_data
            extremes = merged(written.seen, extremes)
            progress.update("Writing the grid, blocks", done, len(blocks))
    for name in (each for each in drafts if each not in with_data):
        raise InputError(
            f"The layer {name!r} ({drafts[name].origin}) has no data on the grid. Check that the rasters cover the "
            "same area. If one states the wrong CRS, give --raster-crs NAME=EPSG:CODE."
        )

    def fingerprint(name: str) -> str:
        """One checksum cannot run through several workers, so theirs are joined."""
        return storage.digest(*(digests[each][name] for each in blocks)) if workers else hashes[name].hexdigest()

    return {name: surveyed.finished(name, draft, fingerprint(name), extremes) for name, draft in drafts.items()}
