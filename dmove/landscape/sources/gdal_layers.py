"""Layers from the files that GDAL reads."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import rasterio.shutil

from dmove.common.errors import InputError
from dmove.geography.crs import parse_crs
from dmove.geography.geometry import Window
from dmove.tables.table import as_numbers, as_text, unique_names

from .layers import ClassNames, Layer, ReadWindow, float_type
from .legends import group_by_name, is_numeric

# Where each kind of header states the projection.
HEADER_PROJECTIONS = {
    ".grd": r"(?m)^projection=(.*)",
    ".hdr": r"coordinate system string *= *\{(.*)\}",
    ".prj": "(.+)",
}
MAX_HEADER_CHARACTERS = 1 << 16
MAX_CLASS_NAMES = 5000  # A longer table lists patches or parcels, and the names are stored with the grid.


def gdal_layers(dataset: Any, origin: str, stem: str) -> list[Layer]:
    """Return a layer for each band of an open rasterio dataset. Bands without names are named after `stem`."""
    if dataset.count == 0 or dataset.transform.is_identity:
        raise InputError(
            f"{origin} has no georeferenced bands. Export it from a GIS as GeoTIFF, with its extent.",
            code="raster-not-georeferenced",
        )
    crs = parse_crs(dataset.crs.to_wkt(), origin) if dataset.crs else None
    unreadable_crs = None if crs else _projection_in_header(dataset)
    bands = _data_bands(dataset)
    layers = []
    for band, name in zip(bands, _band_names(dataset, bands, stem), strict=True):
        read, dtype = _band_reader(dataset, band, origin)
        layer = Layer(
            name=name,
            origin=origin,
            crs=crs,
            transform=dataset.transform,
            window=Window(0, dataset.height, 0, dataset.width),
            dtype=dtype,
            read=read,
            legends=partial(_read_legends, dataset, band),
            unreadable_crs=unreadable_crs,
        )
        layers.append(layer)
    return layers


def _data_bands(dataset: Any) -> list[int]:
    """Return the numbers, from 1, of the bands other than one for transparency."""
    if dataset.count == 1:
        return [1]
    return [band for band in dataset.indexes if dataset.colorinterp[band - 1].name != "alpha"]


def _band_names(dataset: Any, bands: Sequence[int], stem: str) -> list[str]:
    """Return the bands' descriptions if each has its own, and otherwise names made from the file's."""
    descriptions = [(dataset.descriptions[band - 1] or "").strip() for band in bands]
    if all(descriptions) and len(set(descriptions)) == len(bands):
        return descriptions
    stem = re.sub(r"\W+", "_", stem)
    if len(bands) == 1:
        return [stem]
    return [f"{stem}_{band}" for band in bands]


def _band_reader(dataset: Any, band: int, origin: str) -> tuple[ReadWindow, np.dtype]:
    """Return the function that reads a band, and the type of its values."""
    scale = dataset.scales[band - 1]
    offset = dataset.offsets[band - 1]
    is_scaled = (scale, offset) != (1, 0)
    dtype = float_type(dataset.dtypes[band - 1], is_scaled)

    def read(window: Window) -> np.ndarray:
        gdal_window = rasterio.windows.Window.from_slices(*window.slices)
        try:
            stored = dataset.read(band, window=gdal_window, masked=True)
        except rasterio.errors.RasterioIOError as error:
            raise InputError(
                f"{origin} is damaged or cut short ({error.__cause__}). Copy it again.",
                code="damaged-raster",
            ) from error
        values = stored.astype(dtype).filled(np.nan)
        return values * scale + offset if is_scaled else values

    return read, dtype


def _projection_in_header(dataset: Any) -> str | None:
    """Return the projection in a header or .prj on a disk. GDAL drops one that it cannot read, without a word."""
    for suffix, pattern in HEADER_PROJECTIONS.items():
        header = Path(dataset.name).with_suffix(suffix)
        if not header.is_file():
            continue
        with header.open(errors="replace") as text:
            match = re.search(pattern, text.read(MAX_HEADER_CHARACTERS))
        projection = match[1].strip() if match else ""
        if projection not in ("", "NA"):
            return projection
    return None


def _read_legends(dataset: Any, band: int) -> dict[str, ClassNames]:
    """Return a legend for every column of text in the band's tables."""
    legends = {}
    for table in _attribute_tables(dataset, band):
        values = _stored_values(table) * dataset.scales[band - 1] + dataset.offsets[band - 1]
        for column in table:
            if not is_numeric(table[column]):
                legends[column] = group_by_name(values, as_text(table[column]))
    name_count = sum(map(len, legends.values()))
    return legends if name_count <= MAX_CLASS_NAMES else {}


def _stored_values(table: pd.DataFrame) -> pd.Series:
    """Return the value that each row of an attribute table describes. Without a column for it, that is its number."""
    for column in table:
        if column.lower() in ("value", "id", "code"):
            values, _ = as_numbers(table[column])
            return values
    return table.index.to_series()


def _attribute_tables(dataset: Any, band: int) -> Iterator[pd.DataFrame]:
    """Yield a band's attribute table, its category names, and any table that ArcGIS has put beside the file."""
    # rasterio can read neither of the first two, but GDAL writes both into a virtual copy, from any format.
    with rasterio.MemoryFile(ext="vrt") as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        description = ElementTree.fromstring(copy.read())
    element = description.findall("VRTRasterBand")[band - 1]

    headings = [field.findtext("Name", "") for field in element.iterfind("GDALRasterAttributeTable/FieldDefn")]
    rows = [_texts(row) for row in element.iterfind("GDALRasterAttributeTable/Row")]
    yield pd.DataFrame(rows, columns=unique_names(headings))
    yield pd.DataFrame({"name": _texts(element.iterfind("CategoryNames/Category"))})

    arcgis_table = f"{dataset.name}.vat.dbf"
    if Path(arcgis_table).is_file():
        import pyogrio  # It is slow to import, and seldom needed.

        meta, _, _, columns = pyogrio.raw.read(arcgis_table, read_geometry=False)
        yield pd.DataFrame(dict(zip(meta["fields"], columns, strict=True)))


def _texts(elements: Any) -> list[str]:
    return [element.text or "" for element in elements]
