"""Turn rasters into one grid, block by block."""

import hashlib
import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import rasterio

from dmove.common import units
from dmove.common.errors import InputError, choices_hint
from dmove.common.notices import note, warn
from dmove.common.progress import Progress
from dmove.common.version import __version__
from dmove.geography.crs import LON_LAT, centred_on, crs_name, parse_crs, transform, wkt_of
from dmove.geography.geometry import Geometry, Window
from dmove.store import storage

from .grid import CHUNK, FORMAT, ArrayWriter, LayerInfo, write_coordinates
from .layer_sources import open_layers
from .layers import Layer
from .warp import Aligner, layer_outline

MOST_CELLS = 2 * 10**11
WRITE_BLOCK = (CHUNK, 16 * CHUNK)
GDAL_CACHE_BYTES = 1 << 27
SENTINELS = (-9999.0, -99999.0, -999.0, -32768.0, -32767.0, 65535.0, -2147483648.0)


@dataclass(frozen=True)
class Rasters:
    """Rasters, and the grid wanted for them."""

    sources: Any
    cell_size: units.Distance | None = None
    crs: Any = None

    @contextmanager
    def opened(self) -> Iterator[list[Layer]]:
        with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES), ExitStack() as files:
            yield _with_assumed_crs(open_layers(self.sources, files))

    def geometry(self, first: Layer) -> Geometry:
        """The first layer's own cells, unless they are rotated or others were asked for."""
        affine, (rows, columns) = first.transform, first.window.shape
        if self.cell_size is not None or self.crs is not None or affine.b or affine.d:
            return self._new_geometry(first)
        left, top = min(affine.c, affine.c + affine.a * columns), max(affine.f, affine.f + affine.e * rows)
        return Geometry(wkt_of(first.crs), left, top, abs(affine.a), abs(affine.e), rows, columns)

    def _new_geometry(self, first: Layer) -> Geometry:
        size = None if self.cell_size is None else units.metres(self.cell_size, "--cell-size")
        crs, outline = first.crs, layer_outline(first)
        if self.crs is not None:
            crs = parse_crs(self.crs, "--grid-crs")
            if first.crs is None:
                raise InputError(
                    f"{first.origin} has no CRS, so it cannot be moved to --grid-crs. Give it one in a GIS."
                )
        elif size is not None and crs is not None and crs.is_geographic:
            crs = centred_on(*transform(*outline, crs, LON_LAT), "laea")
        if size == 0 or (size is not None and crs is not None and crs.is_geographic):
            raise InputError("--cell-size must be above zero, and needs a projected --grid-crs.")
        x, y = transform(*outline, first.crs, crs)
        known = np.isfinite(x) & np.isfinite(y)
        if not known[19:22, 19:22].all():
            raise InputError(f"{first.origin} lies outside the area of {crs_name(crs)}. Choose another --grid-crs.")
        unit = Geometry(wkt_of(crs), 0, 0, 1, 1, 1, 1)
        if size is None:  # Keep the area of a cell at the raster's middle.
            across, down = np.array(
                [[x[20, 21] - x[20, 20], y[20, 21] - y[20, 20]], [x[21, 20] - x[20, 20], y[21, 20] - y[20, 20]]]
            )
            side = float(f"{math.sqrt(abs(np.linalg.det([across, down])) * 40**2 / first.window.size):.3g}")
        else:
            side = size / unit.unit_metres
        return spanning(unit.wkt, side, (x[known].min(), y[known].min(), x[known].max(), y[known].max()))


def own_geometry(layer: Layer) -> Geometry:
    return Rasters(None).geometry(layer)


def spanning(wkt: str | None, side: float, bounds: Sequence[float]) -> Geometry:
    """Square cells from the top left corner of `bounds`."""
    west, south, east, north = map(float, bounds)
    rows, columns = (max(1, math.ceil(length / side - 1e-6)) for length in (north - south, east - west))
    return Geometry(wkt, west, north, side, side, rows, columns)


def _with_assumed_crs(layers: list[Layer]) -> list[Layer]:
    known = next((layer for layer in layers if layer.crs is not None), None)
    if known is None:
        return layers
    for origin in dict.fromkeys(layer.origin for layer in layers if layer.crs is None and not layer.on_grid):
        warn(f"{origin} has no CRS. It is taken to be that of {known.origin}, {crs_name(known.crs)}.")
    return [replace(layer, crs=known.crs) if layer.crs is None else layer for layer in layers]


def ingest(
    rasters: Any,
    out: storage.Address,
    *,
    cell_size: units.Distance | None = None,
    crs: Any = None,
    classes: Collection[str] = (),
    overwrite: bool = False,
) -> str:
    """Align rasters on one chunked Zarr grid that many runs can share, and return its address.

    Args:
        rasters: a path or URL, an xarray object, a mapping from names to those or to a `Distance`, or a list.
        out: where to write the grid.
        cell_size, crs: the grid's cells; by default those of the first raster.
        classes: layers that must never be interpolated. Those with few whole values are found unasked.
        overwrite: replace a finished grid at `out`.
    """
    address, wanted = storage.absolute(out), Rasters(rasters, cell_size, crs)
    classes = [classes] if isinstance(classes, str) else classes
    earlier = storage.claim(address, "grid", FORMAT)
    if earlier and earlier["complete"] and not overwrite:
        raise InputError(f"{storage.shown(out)} already holds a grid. Choose another --out, or give --overwrite.")
    with wanted.opened() as layers:
        for name in set(classes) - {layer.name for layer in layers}:
            raise InputError(
                f"--classes names the unknown layer {name!r}. {choices_hint(name, [each.name for each in layers])}"
            )
        write_grid(layers, wanted.geometry(layers[0]), layers[0].crs, classes, address, earlier)
    return address


def write_grid(
    layers: Sequence[Layer],
    geometry: Geometry,
    source_crs: Any,
    classes: Collection[str],
    address: str,
    earlier: dict[str, Any] | None = None,
) -> None:
    """An `earlier` grid at the address stays whole until the new layers are all written."""
    if geometry.window.size > MOST_CELLS:
        raise InputError(
            f"The grid would have {geometry.rows:,} by {geometry.columns:,} cells; the limit is {MOST_CELLS:.0e}. "
            "Give a larger --cell-size, or crop the first raster."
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
        values = np.empty(0) if layer.on_grid else _glimpse(layer)
        layer = layer.on_grid(layer, geometry) if layer.on_grid else layer
        self.layer, self._key = layer, key
        whole_values = len(values) > 0
        self._looks_like_classes = whole_values and 2 < len(values) <= 50 and not _is_long_run(values)
        watched = replace(layer, read=self._watched_read)
        self._aligner = Aligner.choose(watched, geometry, is_classes or (whole_values and len(values) <= 256))
        self._array = ArrayWriter(address, key, geometry, layer.dtype.name, {"layer": layer.name}, whole_values)
        self._hash, self._has_data = hashlib.sha256(), False
        self._extremes = [math.inf, -math.inf]

    def _watched_read(self, window: Window) -> np.ndarray:
        values = self.layer.read(window)
        finite = np.isfinite(values)
        known = values if finite.all() else values[finite]
        self._extremes = [float(known.min(initial=self._extremes[0])), float(known.max(initial=self._extremes[1]))]
        return values

    def write(self, block: Window) -> None:
        values = self._aligner.read(block)
        self._array.write(block, values)
        self._hash.update(np.ascontiguousarray(values).data)
        self._has_data = self._has_data or not np.isnan(values).all()

    def finish(self) -> LayerInfo:
        layer, method = self.layer, self._aligner.method
        if not self._has_data:
            raise InputError(
                f"The layer {layer.name!r} ({layer.origin}) has no data on the grid, which the first raster sets. "
                "Check that the rasters cover the same area, and that each has the right CRS."
            )
        if method != "copy":
            note(f"{layer.name} was resampled to the grid ({method}).")
        warnings = [
            f"The layer {layer.name!r} holds {value:g}, which looks like a no-data code but is not declared as one, "
            f"so it counts as a real value. To declare it: rio edit-info --nodata {value!r} FILE"
            for value in self._extremes
            if value in SENTINELS or abs(value) > 1e30
        ]
        for message in warnings:
            warn(message)
        return LayerInfo(
            self._key,
            layer.dtype.name,
            layer.origin,
            method,
            self._hash.hexdigest(),
            self._looks_like_classes,
            warnings,
        )


def _glimpse(layer: Layer) -> np.ndarray:
    """The distinct values in some patches spread over the layer, or an empty array if any is not a whole number."""
    rows, columns = layer.window.shape
    found = []
    for top, left in itertools.product(*(range(0, size, max(128, size // 6)) for size in (rows, columns))):
        values = np.unique(layer.read(Window(top, top + 128, left, left + 128) & layer.window))
        found.append(values[np.isfinite(values)])
        if (found[-1] != np.round(found[-1])).any():
            return np.empty(0)
    return np.unique(np.concatenate(found))


def _is_long_run(values: np.ndarray) -> bool:
    """Many whole numbers without a gap are a measurement, such as slope in degrees."""
    return len(values) > 25 and np.ptp(values) < 1.1 * len(values)
