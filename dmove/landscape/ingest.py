"""Turn rasters into one grid, block by block."""

import hashlib
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import rasterio

from dmove.common import units
from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import note, warn
from dmove.common.progress import Progress
from dmove.common.version import __version__
from dmove.geography.crs import wkt_of
from dmove.geography.geometry import Geometry, Window
from dmove.store import storage

from .cell_choice import SAME_SIZE, as_asked
from .grid import CHUNK, FORMAT, ArrayWriter, LayerInfo, write_coordinates
from .sources.declared import Declared
from .sources.layers import Layer
from .sources.opening import open_layers
from .sources.survey import Extremes, Survey
from .sources.warp import AS_NUMBERS, Aligner, own_geometry

MOST_CELLS = 2 * 10**11
WRITE_BLOCK = (CHUNK, 16 * CHUNK)
GDAL_CACHE_BYTES = 1 << 27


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
            yield open_layers(self.sources, self.declared, files)


def ingest(
    rasters: Any,
    out: storage.Address,
    *,
    cell_size: units.Distance | None = None,
    crs: Any = None,
    classes: Collection[str] = (),
    nodata: Any = None,
    raster_crs: Any = None,
    overwrite: bool = False,
) -> str:
    """Align rasters on one chunked Zarr grid that many runs can share, and return its address.

    Args:
        rasters: a path or URL, an xarray object, a mapping from names to those or to a `Distance`, or a list.
            Several files with one name are the tiles of one layer.
        out: where to write the grid.
        cell_size, crs: the grid's cells; by default those of the first raster.
        classes: layers that must never be interpolated. Those with few whole values are found unasked.
        nodata: values that mean no data, as in {"canopy": 255}; or without the mapping, for every layer.
        raster_crs: the true CRS of a layer's file, as in {"road": "EPSG:32632"}; or without the mapping, of all
            files that state none.
        overwrite: replace a finished grid at `out`.
    """
    wanted = Rasters(rasters, cell_size, crs, Declared.of(nodata, raster_crs))
    return ingest_rasters(wanted, out, [classes] if isinstance(classes, str) else classes, overwrite)


def ingest_rasters(wanted: Rasters, out: storage.Address, classes: Collection[str], overwrite: bool) -> str:
    address = storage.absolute(out)
    earlier = storage.claim(address, "grid", FORMAT)
    if earlier and earlier["complete"] and not overwrite:
        raise InputError(f"{storage.shown(out)} already holds a grid. Choose another --out, or give --overwrite.")
    with wanted.opened() as layers:
        for name in set(classes) - {layer.name for layer in layers}:
            raise InputError(
                f"--classes names the unknown layer {name!r}. {choices_hint(name, [each.name for each in layers])}"
            )
        geometry = as_asked(own_geometry(layers[0]), wanted.cell_size, wanted.crs)
        infos = write_grid(layers, geometry, layers[0].crs, classes, address, earlier)
    lost = [name for name, info in infos.items() if info.is_coarsened and (info.has_classes or name in classes)]
    if lost and wanted.cell_size is None:
        warn(
            f"The classes of {listing(lost)} are finer than the grid, so small patches are lost. The first raster sets "
            "the grid: put the finest first, or give --cell-size."
        )
    return address


def write_grid(
    layers: Sequence[Layer],
    geometry: Geometry,
    source_crs: Any,
    classes: Collection[str],
    address: str,
    earlier: dict[str, Any] | None = None,
) -> dict[str, LayerInfo]:
    """An `earlier` grid at the address stays whole until the new layers are all written."""
    if geometry.window.size > MOST_CELLS:
        raise InputError(
            f"The grid would have {geometry.rows:,} by {geometry.columns:,} cells; the limit is {MOST_CELLS:.0e}. "
            "Give a larger --cell-size."
        )
    label = {"kind": "grid", "format": FORMAT, "version": __version__, "complete": False}
    storage.start_store(address, earlier or label)
    old_keys = [info["key"] for info in (earlier or {}).get("layers", {}).values()]
    keys = _keys([layer.name for layer in layers], old_keys)
    try:
        infos = _write_layers(address, dict(zip(keys, layers, strict=True)), geometry, classes)
    except BaseException:
        for doomed in [f"{address}/{key}" for key in keys] if earlier else [address]:
            storage.remove(doomed)
        raise
    write_coordinates(address, geometry)
    label |= {"complete": True, "geometry": asdict(geometry), "source_wkt": wkt_of(source_crs)}
    storage.patient(storage.write_label)(
        address, label | {"layers": {name: asdict(info) for name, info in infos.items()}}
    )
    for key in old_keys:
        storage.remove(f"{address}/{key}")
    return infos


def _keys(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Names are users' text, so keys are their plain letters, distinct even where case does not count."""
    keys: list[str] = []
    for name in names:
        key = re.sub(r"\W", "_", name, flags=re.ASCII).strip("_")[:60] or "layer"
        while key.lower() in {each.lower() for each in [*taken, *keys, "x", "y", "c", "spatial_ref"]}:
            key += "_"
        keys.append(key)
    return keys


def _write_layers(
    address: str, layers: dict[str, Layer], geometry: Geometry, classes: Collection[str]
) -> dict[str, LayerInfo]:
    for key in layers:
        storage.remove(f"{address}/{key}")  # An interrupted ingest may have left part of it.
    writers = [_LayerWriter(address, key, layer, geometry, layer.name in classes) for key, layer in layers.items()]
    blocks = list(geometry.window.blocks(*WRITE_BLOCK))
    with Progress() as progress:
        for done, block in enumerate(blocks, 1):
            for writer in writers:
                writer.write(block)
            progress.update("Writing the grid, blocks", done, len(blocks))
    return {writer.layer.name: writer.finish() for writer in writers}


class _LayerWriter:
    def __init__(self, address: str, key: str, layer: Layer, geometry: Geometry, is_classes: bool) -> None:
        self._source, self._key, self._survey = layer, key, Survey.of(layer)
        self.layer = layer = layer.on_grid(layer, geometry) if layer.on_grid else layer
        self._extremes = Extremes(self._survey)
        self._aligner = Aligner.choose(
            replace(layer, read=self._watched_read), geometry, self._survey.methods(is_classes)
        )
        self._array = ArrayWriter(
            address, key, geometry, layer.dtype.name, {"layer": layer.name}, self._survey.is_whole
        )
        self._hash, self._has_data = hashlib.sha256(), False

    def _watched_read(self, window: Window) -> np.ndarray:
        values = self.layer.read(window)
        if not self._source.on_grid:
            self._extremes.add(values)
        return values

    def write(self, block: Window) -> None:
        values = self._aligner.read(block)
        self._array.write(block, values)
        self._hash.update(np.ascontiguousarray(values).data)
        self._has_data = self._has_data or not np.isnan(values).all()

    def finish(self) -> LayerInfo:
        layer, method, survey = self.layer, self._aligner.method, self._survey
        if not self._has_data:
            raise InputError(
                f"The layer {layer.name!r} ({layer.origin}) has no data on the grid. Check that the rasters cover the "
                "same area. If one states the wrong CRS, give --raster-crs NAME=EPSG:CODE."
            )
        if method != "copy":
            why = "; its values look like angles, which must not be averaged" if survey.is_angle else ""
            cells = f"cells of {self._aligner.grid.cell_metres:,.0f} m"
            note(f"{layer.name} was resampled to the grid's {cells} ({method}{why}).")
        warnings = []
        if codes := [_code_text(each, layer.dtype) for each in self._extremes.likely_codes()]:
            warnings.append(
                f"The layer {layer.name!r} holds {listing(codes)}, which looks like a no-data code but is not declared "
                f"as one, so it counts as a real value. If it is a code, give --nodata {layer.name}={','.join(codes)}."
            )
            warn(warnings[0])
        return LayerInfo(
            self._key,
            layer.dtype.name,
            layer.origin,
            method,
            self._hash.hexdigest(),
            looks_like_classes=survey.has_few_values and len(survey.values) > 2,
            warnings=warnings,
            is_indicator=self._extremes.are_zero_and_one and method not in AS_NUMBERS,
            class_names=layer.class_names() if survey.is_whole else {},
            is_coarsened=self._aligner.covered > SAME_SIZE**2,
            files=list(layer.files),
            is_distance=self._source.on_grid is not None,
            has_own_crs=self._source.crs is not None,
        )


def _code_text(code: float, dtype: np.dtype) -> str:
    return str(dtype.type(code)).removesuffix(".0")
