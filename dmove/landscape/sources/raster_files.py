"""The layers of one raster file, wherever it lies: through xarray or GDAL, or from one of dmove's own grids."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import pandas as pd
import rasterio
import shapely

from dmove.common.errors import InputError
from dmove.geography.vectors import Vectors
from dmove.landscape.layout import FEATURES, FORMAT, LayerInfo
from dmove.store import inputs, storage
from dmove.store.addresses import GdalName, address_to_record, has_query, is_web
from dmove.store.faults import explaining_read_errors, web_page_error
from dmove.store.ranged_files import RangedFiles
from dmove.store.records import record_from_json

from .gdal_layers import gdal_layers
from .layers import IN_MEMORY, ClassNames, Layer
from .legends import DECLARED_LEGEND
from .xarray_layers import open_netcdf, open_zarr, xarray_layers

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


def raster_layers(source: Any, files: ExitStack) -> list[Layer]:
    """Return the layers of a path, a URL or an xarray object. They can be read until `files` is closed."""
    if not isinstance(source, str | os.PathLike):
        return xarray_layers(source, IN_MEMORY, "")
    address = address_to_record(source)
    layers = _layers_in_file(source, files)
    return [replace(layer, files=((address, index),)) for index, layer in enumerate(layers)]


def _layers_in_file(source: storage.Address, files: ExitStack) -> list[Layer]:
    address = storage.absolute(source)
    name = GdalName.of(address)
    origin = storage.redacted(address)
    zarr_format = inputs.zarr_format(address)
    if zarr_format is not None:
        dataset = files.enter_context(open_zarr(address, zarr_format))
        layers = xarray_layers(dataset, origin, _stem(name))
        layers = [replace(layer, is_zarr=True) for layer in layers]
        if zarr_format == 3 and _is_dmove_grid(address):
            return _layers_of_grid(layers, address)
        return layers
    if has_query(address) and origin.lower().rstrip("/").endswith(".zarr"):
        raise InputError(
            f"{origin} is a folder of files, and a link with a query leads to one. Give its store's URL.",
            code="zarr-link-with-query",
        )
    if not inputs.exists(address):
        raise InputError(f"There is no raster {storage.redacted(source)}. Check the path.", code="missing-raster")
    if storage.is_remote(name.file):
        return _remote_layers(name, files)
    return _netcdf_or_gdal_layers(name, None, files)


def _remote_layers(name: GdalName, files: ExitStack) -> list[Layer]:
    """Return layers that raise the errors of the remote file, which GDAL would hide, whenever they are read."""
    remote = RangedFiles(name.file, files)
    with remote.checked():
        if is_web(name.file) and not remote.isfile(remote.name):
            raise web_page_error(name.file)
        layers = _netcdf_or_gdal_layers(name, remote, files)

    def with_checks(layer: Layer) -> Layer:
        return replace(
            layer,
            read=remote.checked()(layer.read),
            legends=remote.checked()(layer.legends),
        )

    return [layer.changed(with_checks) for layer in layers]


def _stem(name: GdalName) -> str:
    """Return the name, without folder or suffix, of the part of a file that is read, or else of the file."""
    part = re.split(r'[:"}]', name.after)[-1]
    path = part or storage.redacted(name.file)
    return PurePosixPath(path.replace("\\", "/")).stem


def _netcdf_or_gdal_layers(name: GdalName, remote: RangedFiles | None, files: ExitStack) -> list[Layer]:
    origin = storage.redacted(name.around(name.file))
    variable = _netcdf_variable(name)
    is_netcdf_file = not name.before and origin.lower().endswith(NETCDF_SUFFIXES)
    # GDAL would lose the dates of a NetCDF variable, and its CRS if that is only implied by lon and lat.
    if variable or is_netcdf_file:
        file = files.enter_context(remote.open(remote.name)) if remote else name.file
        dataset = files.enter_context(open_netcdf(file, origin, variable))
        return xarray_layers(dataset, origin, _stem(name))
    dataset = _open_with_gdal(name, remote, origin, files)
    return gdal_layers(dataset, origin, _stem(name))


def _netcdf_variable(name: GdalName) -> str | None:
    """Return the variable in a name like NETCDF:"file.nc":variable."""
    if not name.before.startswith("NETCDF:"):
        return None
    match = re.fullmatch(r'"?:([^/:]+)', name.after)
    return match[1] if match else None


def _open_with_gdal(name: GdalName, remote: RangedFiles | None, origin: str, files: ExitStack) -> Any:
    """Return an open rasterio dataset. A remote file is copied first if only a part of it is named."""
    path = name.around(name.file)
    options: dict[str, Any] = {}
    if remote and name.before:
        with explaining_read_errors(name.file):
            path = name.around(remote.local_copy(remote.name))
    elif remote:
        path = remote.name
        options["opener"] = remote
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # Entering the dataset would tie it to this thread's GDAL environment, and another may close it.
            dataset = files.enter_context(closing(rasterio.open(path, **options)))
            _ = dataset.mask_flag_enums  # A mask beside a remote file is found only from this thread.
    except rasterio.errors.RasterioIOError as error:
        raise InputError(
            f"{origin} cannot be read as a raster ({error}). Export it as GeoTIFF.",
            code="unreadable-raster",
        ) from error
    return dataset


def require_whole_grid(address: str, is_partial: bool) -> None:
    """Refuse to take a run's partial grid as a source of layers."""
    if is_partial:
        raise InputError(
            f"The grid {storage.redacted(address)} holds only what one run needed. Give the rasters, or a grid from "
            "`dmove ingest`.",
            code="partial-grid",
        )


def _is_dmove_grid(address: str) -> bool:
    label = storage.read_label(address) or {}
    return label.get("kind") == "grid"


def _layers_of_grid(arrays: Sequence[Layer], address: str) -> list[Layer]:
    """Return those of a grid's arrays that are its layers, with what the grid has stored about them.

    A grid is read like any raster when a study needs other cells, or derived layers that the grid lacks.
    """
    label = storage.require_label(address, "grid", FORMAT)
    require_whole_grid(address, label.get("is_partial", False) or not label["complete"])
    stored: Mapping[str, Any] = label["layers"]
    layers = []
    for array in arrays:
        if array.name not in stored:
            continue
        info = record_from_json(stored[array.name], LayerInfo)
        features = partial(_stored_features, address, info, array) if info.has_features else None
        legends = partial(_stored_legends, info, array.name)
        layers.append(replace(array, timeline=info.timeline, ingested=info, legends=legends, features=features))
    return layers


def _stored_legends(info: LayerInfo, name: str) -> dict[str, ClassNames]:
    column = DECLARED_LEGEND if name in info.declared_legends else "names"
    return {column: info.class_names}


def _stored_features(address: str, info: LayerInfo, layer: Layer) -> Vectors:
    (content,) = storage.retry(storage.get)(address, [f"{info.key}/{FEATURES}"])
    collection = None if content is None else shapely.from_wkb(content, on_invalid="ignore")
    if collection is None:
        raise InputError(
            f"The grid {storage.redacted(address)} has lost the features of {layer.name}. Ingest it again.",
            code="grid-damaged",
        )
    shapes = shapely.get_parts(collection)
    attributes = pd.DataFrame(index=range(len(shapes)))
    return Vectors(info.origin, shapes, attributes, layer.crs)
