"""Layers from the files that GDAL reads."""

import re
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

from .layers import ClassNames, Layer, float_type
from .legends import by_name

HEADER_PROJECTIONS = {".grd": r"(?m)^projection=(.*)", ".hdr": r"coordinate system string *= *\{(.*)\}", ".prj": "(.+)"}
MOST_CLASS_NAMES = 5000  # A longer table lists patches or parcels, and the names are stored with the grid.


def gdal_layers(dataset: Any, origin: str, stem: str) -> list[Layer]:
    if dataset.count == 0 or dataset.transform.is_identity:
        raise InputError(f"{origin} has no georeferenced bands. Export it from a GIS as GeoTIFF, with its extent.")
    crs = parse_crs(dataset.crs.to_wkt(), origin) if dataset.crs else None
    stated = None if crs else _stated_projection(dataset)
    bands = [band for band in dataset.indexes if dataset.colorinterp[band - 1].name != "alpha" or dataset.count == 1]
    descriptions = [(dataset.descriptions[band - 1] or "").strip() for band in bands]
    if not all(descriptions) or len(set(descriptions)) < len(bands):
        stem = re.sub(r"\W+", "_", stem)
        descriptions = [stem if len(bands) == 1 else f"{stem}_{band}" for band in bands]

    def layer(band: int, name: str) -> Layer:
        scale, offset = dataset.scales[band - 1], dataset.offsets[band - 1]
        dtype = float_type(dataset.dtypes[band - 1], (scale, offset) != (1, 0))

        def read(window: Window) -> np.ndarray:
            try:
                stored = dataset.read(band, window=rasterio.windows.Window.from_slices(*window.slices), masked=True)
            except rasterio.errors.RasterioIOError as error:
                raise InputError(f"{origin} is damaged or cut short ({error.__cause__}). Copy it again.") from error
            values = stored.astype(dtype).filled(np.nan)
            return values if (scale, offset) == (1, 0) else values * scale + offset

        window, names = Window(0, dataset.height, 0, dataset.width), partial(_legends, dataset, band)
        return Layer(name, origin, crs, dataset.transform, window, dtype, read, legends=names, unreadable_crs=stated)

    return [layer(band, name) for band, name in zip(bands, descriptions, strict=True)]


def _stated_projection(dataset: Any) -> str | None:
    """GDAL drops a projection that it cannot read, without a word. This finds it in a header or .prj on a disk."""
    for suffix, pattern in HEADER_PROJECTIONS.items():
        header = Path(dataset.name).with_suffix(suffix)
        if header.is_file():
            with header.open(errors="replace") as text:
                found = re.search(pattern, text.read(1 << 16))
            if found and found[1].strip() not in ("", "NA"):
                return found[1].strip()
    return None


def _legends(dataset: Any, band: int) -> dict[str, ClassNames]:
    """From every column of text in the band's attribute table, and from its category names."""
    # rasterio cannot read either, but GDAL writes both into a virtual copy, whichever format they came from.
    with rasterio.MemoryFile(ext="vrt") as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        described = ElementTree.fromstring(copy.read()).findall("VRTRasterBand")[band - 1]
    fields = [each.findtext("Name", "") for each in described.iterfind("GDALRasterAttributeTable/FieldDefn")]
    rows = [[each.text or "" for each in row] for row in described.iterfind("GDALRasterAttributeTable/Row")]
    tables = [pd.DataFrame(rows, columns=unique_names(fields))]
    tables.append(pd.DataFrame({"name": [each.text or "" for each in described.iterfind("CategoryNames/Category")]}))
    if Path(arcgis := f"{dataset.name}.vat.dbf").is_file():
        import pyogrio

        meta, _, _, columns = pyogrio.raw.read(arcgis, read_geometry=False)
        tables.append(pd.DataFrame(dict(zip(meta["fields"], columns, strict=True))))
    legends = {}
    for table in tables:
        # Without a column of values, a row's number is its value.
        value_column = next((name for name in table if name.lower() in ("value", "id", "code")), None)
        values = as_numbers(table[value_column])[0] if value_column else table.index.to_series()
        values = values * dataset.scales[band - 1] + dataset.offsets[band - 1]
        for column in table:
            if len(as_numbers(table[column])[1]):
                legends[column] = by_name(values, as_text(table[column]))
    return legends if sum(map(len, legends.values())) <= MOST_CLASS_NAMES else {}
